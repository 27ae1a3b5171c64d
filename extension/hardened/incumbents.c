/*-------------------------------------------------------------------------
 *
 * incumbents.c
 *		Searches the slot index for the live rows that a candidate overlaps.
 *
 * Live rows of one slot never overlap each other.  So the search starts at the
 * end of the candidate's valid_time, walks back, and stops at the first live
 * row that starts no later than the candidate.  It visits neither closed rows
 * nor the slot's other periods.
 *
 * A candidate also waits for a transaction whose row it overlaps when that
 * transaction has replaced the row again.  A subscriber replays transactions
 * in the order of their commits, and must meet the same rivals as we did.
 *
 * A row that we have replaced, and that starts no later than the candidate, is
 * a shelter.  A rival that starts before it would overlap it, so it can only be
 * a row that we wrote since.  Beyond a shelter, the search therefore steps over
 * the stretches in which an earlier search found none of ours.
 *
 *-------------------------------------------------------------------------
 */
#include "postgres.h"

#include "access/htup_details.h"
#include "access/nbtree.h"
#include "access/xact.h"
#include "hardened/hardened.h"
#include "miscadmin.h"
#include "storage/predicate.h"
#include "utils/snapmgr.h"

/* About half a leaf.  To pass so many entries costs what it does to descend again. */
#define ENTRIES_WORTH_A_DESCENT 100

typedef struct Search
{
	Write	   *write;
	const Candidate *candidate;
	SnapshotData dirty;
	Snapshot	snapshot;		/* the transaction's, if it has only one */
	Buffer		buffer;			/* the heap page last looked at */
	int64		floor;			/* no rival starts before this position */
	int64		taken;			/* the live row last seen has this position to itself */
	int			passed;			/* entries of replaced rows, until there is a shelter */
	int64		shelter;		/* its position */
	int64		clear_from;		/* no row of ours starts from here up to the shelter */
	bool		met_row;		/* beyond the shelter, so clear_from is final */
	Contest		contest;
	bool		done;
} Search;

pg_noreturn static void
refuse_to_serialize(void)
{
	ereport(ERROR,
			errcode(ERRCODE_T_R_SERIALIZATION_FAILURE),
			errmsg("could not serialize access due to concurrent update"),
			errdetail("Another transaction wrote a conflicting fact after this one took its snapshot."));
}

/*
 * Narrow the search by a row that is live for certain.  The index orders by
 * instant alone, so a row that ends at the instant where it starts can share
 * its position with one that starts just after.
 */
static void
narrow_search(Search *search, const Fact *row)
{
	const Period *held = &row->valid_time;
	const Period *wanted = &search->candidate->fact.valid_time;
	int64		position = slot_key_position(held->lower.time);
	bool		outlasts_position = slot_key_position(held->upper.time) > position;

	if (has_position_to_itself(search->write->rel, row))
		search->taken = position;
	if (bound_compare(held->lower, wanted->lower) <= 0)
	{
		search->floor = position;
		search->done |= outlasts_position || bound_compare(held->upper, wanted->upper) >= 0;
	}
}

static void
challenge(Search *search, const StoredRow *incumbent)
{
	Write	   *write = search->write;
	HeapTupleHeader header = incumbent->tuple->t_data;
	Reason		reason;

	if (challenger_wins(&search->candidate->fact, &incumbent->fact, HeapTupleHeaderGetRawXmin(header),
						write->last_writer_wins, &reason))
	{
		bool		ours = written_by_us(incumbent->tuple);

		/* Nobody else can lock a row that was never committed. */
		*add_eviction(write) = (Eviction) {
			.loser = incumbent->tuple->t_self, .reason = reason, .ours = ours,
			.needs_lock = !ours || !(header->t_infomask & HEAP_XMAX_INVALID) || (header->t_infomask & HEAP_UPDATED),
		};
		search->done = !GUARD(all_incumbents);
		return;
	}

	/* A writer that catches the refusal has read this row. */
	if (IsolationIsSerializable())
		PredicateLockTID(write->rel, &incumbent->tuple->t_self, search->snapshot, HeapTupleHeaderGetXmin(header));
	search->contest = (Contest) {.lost = true, .reason = reason};
	search->done = true;
}

/* The candidate itself, the version that it replaces, or a row of ours that has yet to compete. */
static bool
is_no_rival(const Candidate *candidate, HeapTuple tuple)
{
	return (candidate->stored && ItemPointerEquals(&tuple->t_self, &candidate->slot->tts_tid)) ||
		(candidate->replaces && ItemPointerEquals(&tuple->t_self, candidate->replaces->old)) ||
		(HeapTupleHeaderIsSpeculative(tuple->t_data) && written_by_us(tuple));
}

/* Consider a version that is live, or will be depending on a transaction in progress. */
static void
consider_current(Search *search, const StoredRow *row)
{
	const Fact *candidate = &search->candidate->fact;
	Snapshot	dirty = &search->dirty;
	TransactionId undecided = TransactionIdIsValid(dirty->xmin) ? dirty->xmin : dirty->xmax;
	bool		ours = written_by_us(row->tuple);
	bool		too_new = search->snapshot != NULL && !ours &&
		XidInMVCCSnapshot(HeapTupleHeaderGetXmin(row->tuple->t_data), search->snapshot);

	if (is_no_rival(search->candidate, row->tuple) || !same_slot(&row->fact, candidate) || row->fact.valid_time.empty)
		return;
	if (!GUARD(slot_lock) && TransactionIdIsValid(dirty->xmin))
		return;
	if (!GUARD(all_incumbents) && ours && HeapTupleHeaderGetCmin(row->tuple->t_data) >= search->write->cid)
		return;

	if (periods_overlap(&row->fact.valid_time, &candidate->valid_time))
	{
		if (GUARD(slot_lock) && TransactionIdIsValid(undecided))
		{
			search->contest = (Contest) {.wait_for = undecided, .wait_token = dirty->speculativeToken};
			search->done = true;
			return;
		}
		if (too_new)
			refuse_to_serialize();
		challenge(search, row);
	}
	if (!TransactionIdIsValid(undecided) && !too_new)
		narrow_search(search, &row->fact);
}

/* Under one snapshot, a rival that someone else has since replaced still shows. */
static void
check_replaced_since_snapshot(Search *search, ItemPointerData tid)
{
	StoredRow  *row = fetch_indexed_row(search->write, &search->buffer, tid, search->snapshot, NULL);

	if (row != NULL && !TransactionIdIsCurrentTransactionId(HeapTupleHeaderGetUpdateXid(row->tuple->t_data)) &&
		facts_conflict(&row->fact, &search->candidate->fact))
		refuse_to_serialize();
}

/* Is it known that no rival starts between *start and this position?  Many replaced rows may. */
static bool
can_skip(Search *search, int64 position, int64 *start)
{
	if (find_vacancy(search->write->rel, &search->candidate->fact, position, position < search->shelter, start))
		return true;
	if (position == search->taken)
		*start = position;
	return position == search->taken;
}

static bool
is_shelter(Search *search, ItemPointerData tid)
{
	const Fact *candidate = &search->candidate->fact;
	StoredRow  *row = fetch_row_we_replaced(search->write, &search->buffer, tid);

	return row != NULL && same_slot(&row->fact, candidate) && !row->fact.valid_time.empty &&
		bound_compare(row->fact.valid_time.lower, candidate->valid_time.lower) <= 0;
}

/* The search has dealt with an entry, and either has found a current row under it or has not. */
static void
follow_shelter(Search *search, int64 position, ItemPointerData tid, bool found_row)
{
	if (search->shelter != PG_INT64_MIN)
	{
		search->met_row |= found_row || position == search->taken;

		/* More entries may follow at this position. */
		if (!search->met_row)
			search->clear_from = position + 1;
	}
	else if (!found_row && position <= DatumGetInt64(search->candidate->key.column[KEY_VALID_TIME]) &&
			 ++search->passed > FEW_REPLACED_ROWS && is_shelter(search, tid))
		search->shelter = search->clear_from = position;
}

static void
search_every_entry(Search *search, SlotKey last)
{
	IndexScanDesc scan = slot_index_begin_walk(search->write, &search->dirty);
	int64		skip_from = PG_INT64_MAX;
	int			skipped = 0;

	slot_index_seek(scan, &last);
	while (!search->done && skip_from > search->floor && btgettuple(scan, BackwardScanDirection))
	{
		int64		position = ((LeafEntry *) scan->xs_itup)->position;
		ItemPointerData tid = scan->xs_heaptid;
		bool		all_dead = false;
		StoredRow  *row = NULL;

		CHECK_FOR_INTERRUPTS();
		if (position < search->floor)
			break;
		if (position >= skip_from)
		{
			last.column[KEY_VALID_TIME] = Int64GetDatum(skip_from - 1);
			if (++skipped == ENTRIES_WORTH_A_DESCENT)
				slot_index_seek(scan, &last);
		}
		else if (can_skip(search, position, &skip_from))
			skipped = 0;
		else if ((row = fetch_indexed_row(search->write, &search->buffer, tid, &search->dirty, &all_dead)) != NULL)
			consider_current(search, row);
		else if (search->snapshot != NULL && !all_dead)
			check_replaced_since_snapshot(search, tid);
		scan->kill_prior_tuple = row == NULL && all_dead;
		if (!all_dead)
			follow_shelter(search, position, tid, row != NULL);
	}
	slot_index_end_walk(scan);
	note_none_of_ours(search->write->rel, &search->candidate->fact, search->clear_from, search->shelter);
}

/* Usually there is no entry, or the first one settles it. */
static void
search_first_entry(Search *search, const SlotKey *last)
{
	ItemPointerData tid;
	LeafAnswer	answer = leaf_find_last(linitial(search->write->slot_indexes), last, &tid);
	StoredRow  *row = answer != LEAF_NO_ENTRY && answer != LEAF_CANNOT_TELL ?
		fetch_indexed_row(search->write, &search->buffer, tid, &search->dirty, NULL) : NULL;

	search->done = answer == LEAF_NO_ENTRY;
	if (row != NULL)
	{
		consider_current(search, row);
		search->done |= answer == LEAF_FOUND_FIRST || (answer == LEAF_FOUND_ALONE && search->floor != PG_INT64_MIN);
	}
}

/* The last position at which a rival can start. */
static int64
last_position(const Period *period)
{
	int64		end = slot_key_position(period->upper.time);

	return period->upper.nudge == NUDGE_JUST_BEFORE && end > PG_INT64_MIN ? end - 1 : end;
}

/*
 * Measure the candidate against every live row that it overlaps.  If it beats
 * them all, they are added to the write's evictions.  The caller holds the
 * slot lock.
 */
Contest
hold_contest(Write *write, const Candidate *candidate)
{
	Search		search = {.write = write, .candidate = candidate, .floor = PG_INT64_MIN, .taken = PG_INT64_MAX,
	.shelter = PG_INT64_MIN};
	SlotKey		last = candidate->key;
	int64		position = last_position(&candidate->fact.valid_time);
	int64		start;
	int64		earlier_evictions = write->eviction_count;

	if (IsolationUsesXactSnapshot())
		search.snapshot = GetTransactionSnapshot();
	InitDirtySnapshot(search.dirty);
	if (can_skip(&search, position, &start) && start > PG_INT64_MIN)
		position = start - 1;
	last.column[KEY_VALID_TIME] = Int64GetDatum(position);

	search_first_entry(&search, &last);
	if (!search.done)
	{
		write->eviction_count = earlier_evictions;
		search.taken = PG_INT64_MAX;
		search_every_entry(&search, last);
	}

	if (BufferIsValid(search.buffer))
		ReleaseBuffer(search.buffer);
	if (search.contest.lost || TransactionIdIsValid(search.contest.wait_for))
		write->eviction_count = earlier_evictions;
	return search.contest;
}
