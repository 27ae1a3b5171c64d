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
 *-------------------------------------------------------------------------
 */
#include "postgres.h"

#include "access/htup_details.h"
#include "access/nbtree.h"
#include "access/xact.h"
#include "hardened/hardened.h"
#include "miscadmin.h"
#include "utils/fmgroids.h"
#include "utils/snapmgr.h"

typedef struct Search
{
	Write	   *write;
	const Fact *candidate;
	SnapshotData dirty;
	Snapshot	snapshot;		/* the transaction's, if it has only one */
	Buffer		buffer;			/* the heap page last looked at */
	List	   *incumbents;
	TransactionId wait_for;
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

/* A copy of the version that the snapshot sees under an index entry, or NULL. */
static HeapTuple
fetch_version(Search *search, ItemPointerData tid, Snapshot snapshot, bool *all_dead)
{
	Relation	rel = search->write->rel;
	HeapTupleData version;
	HeapTuple	copy = NULL;

	search->buffer = ReleaseAndReadBuffer(search->buffer, rel, ItemPointerGetBlockNumber(&tid));
	LockBuffer(search->buffer, BUFFER_LOCK_SHARE);
	if (heap_hot_search_buffer(&tid, rel, search->buffer, snapshot, &version, all_dead, true))
		copy = heap_copytuple(&version);
	LockBuffer(search->buffer, BUFFER_LOCK_UNLOCK);
	return copy;
}

static Incumbent *
read_incumbent(Search *search, HeapTuple tuple)
{
	TupleDesc	desc = RelationGetDescr(search->write->rel);
	Incumbent  *row = palloc_object(Incumbent);

	row->tuple = tuple;
	row->values = palloc_array(Datum, desc->natts);
	row->isnull = palloc_array(bool, desc->natts);
	heap_deform_tuple(tuple, desc, row->values, row->isnull);
	fact_from_values(&row->fact, row->values, row->isnull);
	return row;
}

static bool
conflicts(const Fact *a, const Fact *b)
{
	return same_slot(a, b) && periods_overlap(&a->valid_time, &b->valid_time);
}

/*
 * Can no entry before this live row's lead to a conflict?  The index orders by
 * instant alone, so a row that is a single instant may share its key with a
 * later one.
 */
static bool
ends_search(const Fact *row, const Fact *candidate)
{
	const Period *held = &row->valid_time;
	const Period *wanted = &candidate->valid_time;

	return !held->empty && same_slot(row, candidate) && bound_compare(held->lower, wanted->lower) <= 0 &&
		(slot_key_position(held->upper.time) > slot_key_position(held->lower.time) ||
		 bound_compare(held->upper, wanted->upper) >= 0);
}

/* Consider a version that is live, or will be depending on a transaction in progress. */
static void
consider_current(Search *search, HeapTuple tuple)
{
	Snapshot	dirty = &search->dirty;
	TransactionId xmin = HeapTupleHeaderGetXmin(tuple->t_data);
	TransactionId undecided = TransactionIdIsValid(dirty->xmin) ? dirty->xmin : dirty->xmax;
	bool		ours = TransactionIdIsCurrentTransactionId(xmin);
	bool		too_new = search->snapshot != NULL && !ours && XidInMVCCSnapshot(xmin, search->snapshot);
	Incumbent  *row;

	if (!GUARD(slot_lock) && TransactionIdIsValid(dirty->xmin))
		return;
	if (!GUARD(all_incumbents) && ours && HeapTupleHeaderGetCmin(tuple->t_data) >= search->write->cid)
		return;

	row = read_incumbent(search, tuple);
	if (conflicts(&row->fact, search->candidate))
	{
		if (GUARD(slot_lock) && TransactionIdIsValid(undecided))
		{
			search->wait_for = undecided;
			search->done = true;
			return;
		}
		if (too_new)
			refuse_to_serialize();
		search->incumbents = lappend(search->incumbents, row);
		search->done = !GUARD(all_incumbents);
	}
	if (!TransactionIdIsValid(undecided) && !too_new && ends_search(&row->fact, search->candidate))
		search->done = true;
}

/* Under one snapshot, a rival that someone else has since replaced still shows. */
static void
check_replaced_since_snapshot(Search *search, ItemPointerData tid)
{
	HeapTuple	tuple = fetch_version(search, tid, search->snapshot, NULL);

	if (tuple != NULL && !TransactionIdIsCurrentTransactionId(HeapTupleHeaderGetUpdateXid(tuple->t_data)) &&
		conflicts(&read_incumbent(search, tuple)->fact, search->candidate))
		refuse_to_serialize();
}

static bool
give_up_if_leftover(Search *search, ItemPointerData tid)
{
	HeapTuple	tuple;
	bool		leftover;

	if (!TransactionIdIsValid(GetTopTransactionIdIfAny()) ||
		(tuple = fetch_version(search, tid, SnapshotAny, NULL)) == NULL)
		return false;
	leftover = give_up_leftover(tuple->t_data);
	heap_freetuple(tuple);
	return leftover;
}

static IndexScanDesc
begin_backward_scan(Search *search, const SlotKey *last)
{
	IndexScanDesc scan = btbeginscan(linitial(search->write->slot_indexes), KEY_COLUMNS, 0);
	ScanKeyData keys[KEY_COLUMNS];

	for (int column = 0; column < KEY_VALID_TIME; column++)
		ScanKeyInit(&keys[column], column + 1, BTEqualStrategyNumber,
					column < KEY_SYS_TIME ? F_INT4EQ : F_INT8EQ, last->column[column]);
	ScanKeyInit(&keys[KEY_VALID_TIME], KEY_VALID_TIME + 1, BTLessEqualStrategyNumber,
				F_INT8LE, last->column[KEY_VALID_TIME]);

	/* index_beginscan() would go through slot_scan.c, which knows only equality. */
	scan->heapRelation = search->write->rel;
	scan->xs_snapshot = &search->dirty;
	scan->parallel_scan = NULL;
	btrescan(scan, keys, KEY_COLUMNS, NULL, 0);
	return scan;
}

static void
search_every_entry(Search *search, const SlotKey *last)
{
	IndexScanDesc scan = begin_backward_scan(search, last);

	search->incumbents = NIL;
	while (!search->done && btgettuple(scan, BackwardScanDirection))
	{
		bool		all_dead;
		HeapTuple	tuple = fetch_version(search, scan->xs_heaptid, &search->dirty, &all_dead);

		CHECK_FOR_INTERRUPTS();
		scan->kill_prior_tuple = tuple == NULL && (all_dead || give_up_if_leftover(search, scan->xs_heaptid));
		if (tuple != NULL)
			consider_current(search, tuple);
		else if (search->snapshot != NULL && !scan->kill_prior_tuple)
			check_replaced_since_snapshot(search, scan->xs_heaptid);
	}
	btendscan(scan);
	IndexScanEnd(scan);
}

/* Usually there is no entry, or the first one settles it. */
static void
search_first_entry(Search *search, const SlotKey *last)
{
	ItemPointerData tid;
	LeafAnswer	answer = leaf_find_last(linitial(search->write->slot_indexes), last, &tid);
	HeapTuple	tuple;

	if (answer == LEAF_NO_ENTRY)
		search->done = true;
	else if (answer == LEAF_FOUND && (tuple = fetch_version(search, tid, &search->dirty, NULL)) != NULL)
		consider_current(search, tuple);
}

/*
 * The caller holds the slot lock.  If the answer depends on a transaction in
 * progress, *wait_for is set to it and the list is incomplete.
 */
List *
find_incumbents(Write *write, const Candidate *candidate, TransactionId *wait_for)
{
	Search		search = {.write = write, .candidate = &candidate->fact};
	SlotKey		last = candidate->key;

	if (IsolationUsesXactSnapshot())
		search.snapshot = GetTransactionSnapshot();
	InitDirtySnapshot(search.dirty);
	last.column[KEY_VALID_TIME] = Int64GetDatum(slot_key_position(candidate->fact.valid_time.upper.time));

	search_first_entry(&search, &last);
	if (!search.done)
		search_every_entry(&search, &last);

	if (BufferIsValid(search.buffer))
		ReleaseBuffer(search.buffer);
	*wait_for = search.wait_for;
	return search.incumbents;
}
