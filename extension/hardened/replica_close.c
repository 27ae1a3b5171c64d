/*-------------------------------------------------------------------------
 *
 * replica_close.c
 *		A subscriber gets an UPDATE that closes a row.
 *
 * If the winner came first, we have made that eviction ourselves.  The update
 * then finds no row, or the closed one, or the winner if that has taken over the
 * loser's key, and there is nothing to do.  We can take a real close for one of
 * those if an earlier loser looked the same.  Its winner then evicts the row, so
 * all that we need keep is the end that it was to have.
 *
 * If the winner is still to come, the row is closed on credit.  Unless a row
 * that beats it arrives before the transaction commits, the commit fails.
 *
 *-------------------------------------------------------------------------
 */
#include "postgres.h"

#include "access/nbtree.h"
#include "access/xact.h"
#include "hardened/hardened.h"
#include "miscadmin.h"
#include "utils/lsyscache.h"
#include "utils/memutils.h"
#include "utils/snapmgr.h"

typedef struct Unclaimed
{
	Oid			relid;
	TransactionId closer;		/* a streamed subtransaction can still roll back */
	TransactionId claimer;
	ItemPointerData loser;
	ItemPointerData closed;
} Unclaimed;

typedef struct PassedOver
{
	Oid			relid;
	ItemPointerData row;
	TimestampTz end;
} PassedOver;

/* Both in TopTransactionContext */
static List *unclaimed;
static List *passed_over;		/* since the last row became live */

static bool
still_owed(const Unclaimed *row)
{
	return TransactionIdIsCurrentTransactionId(row->closer) && !TransactionIdIsCurrentTransactionId(row->claimer);
}

static void
remember_close(List **list, const void *item, Size size)
{
	MemoryContext caller = MemoryContextSwitchTo(TopTransactionContext);

	*list = lappend(*list, memcpy(palloc(size), item, size));
	MemoryContextSwitchTo(caller);
}

static void
check_all_claimed(XactEvent event, void *argument)
{
	List	   *rows = unclaimed;

	unclaimed = passed_over = NIL;
	if (event != XACT_EVENT_PRE_COMMIT && event != XACT_EVENT_PRE_PREPARE)
		return;
	foreach_ptr(Unclaimed, row, rows)
	{
		if (still_owed(row))
			ereport(ERROR,
					errcode(ERRCODE_CHECK_VIOLATION),
					errmsg("epistemic update: sys_time cannot change"),
					errdetail("The publisher closed a row of \"%s\" and sent none that beats it.",
							  get_rel_name(row->relid)));
	}
}

void
replica_close_initialize(void)
{
	RegisterXactCallback(check_all_claimed, NULL);
}

static bool
same_period(const Period *a, const Period *b)
{
	return !a->empty && !b->empty && bound_compare(a->lower, b->lower) == 0 && bound_compare(a->upper, b->upper) == 0;
}

/* Value and sources are left out: the worker fills in a long one from whichever row it found. */
static bool
same_but_for_end(const Fact *a, const Fact *b)
{
	return same_slot(a, b) && same_period(&a->valid_time, &b->valid_time) &&
		!a->sys_time.empty && !b->sys_time.empty && bound_compare(a->sys_time.lower, b->sys_time.lower) == 0 &&
		a->rank.kind == b->rank.kind && a->rank.specificity == b->rank.specificity &&
		a->rank.confidence == b->rank.confidence;
}

bool
is_replicated_close(Write *write, TupleTableSlot *before, const Candidate *after)
{
	return write->writer.replicating && !period_is_open(&after->fact.sys_time) &&
		column_changed(before, after->slot, COL_SYS_TIME);
}

/* Has this transaction already made the closed version that the publisher sends? */
static bool
find_closed_version(Write *write, const Candidate *sent, ItemPointer found)
{
	IndexScanDesc scan = slot_index_begin_walk(write, SnapshotSelf);
	Buffer		buffer = InvalidBuffer;
	bool		match = false;

	slot_index_seek(scan, &sent->key);
	while (!match && btgettuple(scan, BackwardScanDirection) &&
		   ((LeafEntry *) scan->xs_itup)->position == DatumGetInt64(sent->key.column[KEY_VALID_TIME]))
	{
		StoredRow  *row = fetch_indexed_row(write, &buffer, scan->xs_heaptid, SnapshotSelf, NULL);

		CHECK_FOR_INTERRUPTS();
		match = row != NULL && written_by_us(row->tuple) && same_but_for_end(&row->fact, &sent->fact) &&
			same_period(&row->fact.sys_time, &sent->fact.sys_time);
		if (match)
			*found = row->tuple->t_self;
	}
	if (BufferIsValid(buffer))
		ReleaseBuffer(buffer);
	slot_index_end_walk(scan);
	return match;
}

static TM_Result
close_on_credit(Write *write, const Replacement *replacement, Candidate *after)
{
	TM_Result	result = replace_row(write, replacement, after->slot);

	if (result != TM_Ok)
		return result;
	after->stored = true;
	admit_unopposed(write, after);
	remember_close(&unclaimed, &(Unclaimed) {RelationGetRelid(write->rel), GetCurrentTransactionId(),
				   InvalidTransactionId, *replacement->old, after->slot->tts_tid}, sizeof(Unclaimed));
	return TM_Ok;
}

TM_Result
apply_replicated_close(Write *write, const Replacement *replacement, TupleTableSlot *before, Candidate *after)
{
	bool		ours = written_by_us(ExecFetchSlotHeapTuple(before, false, NULL));
	Fact		old;

	fact_from_slot(&old, before);
	*replacement->update_indexes = TU_None;
	after->slot->tts_tid = *replacement->old;
	after->slot->tts_tableOid = RelationGetRelid(write->rel);

	/* A publisher of version 1.0 sends an updated winner first, and its losers with another end than ours. */
	if (ours && !period_is_open(&old.sys_time) && same_but_for_end(&old, &after->fact))
		return TM_Ok;
	if (ours && find_closed_version(write, after, &after->slot->tts_tid))
	{
		remember_close(&passed_over, &(PassedOver) {RelationGetRelid(write->rel), *replacement->old,
					   after->fact.sys_time.upper.time}, sizeof(PassedOver));
		return TM_Ok;
	}

	if (!period_is_open(&old.sys_time) || !same_but_for_end(&old, &after->fact) ||
		column_changed(before, after->slot, COL_VALUE) || column_changed(before, after->slot, COL_SOURCES))
		ereport(ERROR,
				errcode(ERRCODE_CHECK_VIOLATION),
				errmsg("epistemic update: sys_time cannot change"));
	return close_on_credit(write, replacement, after);
}

/* For the loser of an updated row. */
TimestampTz
end_sent_for(Write *write, const Eviction *eviction, TimestampTz otherwise)
{
	foreach_ptr(PassedOver, close, passed_over)
	{
		if (close->relid == RelationGetRelid(write->rel) &&
			memcmp(&close->row, &eviction->loser, sizeof(ItemPointerData)) == 0)
			otherwise = close->end;
	}
	return otherwise;
}

static void
claim_if_beaten(Write *write, const Candidate *winner, Unclaimed *row)
{
	StoredRow  *loser;
	Reason		reason;

	fresh_scratch(write);
	loser = fetch_stored_row(write->rel, row->loser);
	if (facts_conflict(&loser->fact, &winner->fact) &&
		challenger_wins(&winner->fact, &loser->fact, HeapTupleHeaderGetRawXmin(loser->tuple->t_data),
						write->last_writer_wins, &reason))
	{
		row->claimer = GetCurrentTransactionId();
		*add_eviction(write) = (Eviction) {row->loser, row->closed, .reason = reason, .indexed = true};
	}
	MemoryContextSwitchTo(write->context);
}

/* The candidate has become live.  Rows that were closed on credit for it become its evictions. */
void
claim_closed_rows(Write *write, const Candidate *winner)
{
	int			kept = 0;

	foreach_ptr(Unclaimed, row, unclaimed)
	{
		if (still_owed(row) && row->relid == RelationGetRelid(write->rel))
			claim_if_beaten(write, winner, row);

		/* A claim from another subtransaction could be rolled back without the close. */
		if (row->claimer == row->closer || !TransactionIdIsCurrentTransactionId(row->closer))
			pfree(row);
		else
			lfirst(list_nth_cell(unclaimed, kept++)) = row;
	}
	unclaimed = list_truncate(unclaimed, kept);
	list_free_deep(passed_over);
	passed_over = NIL;
}
