/*-------------------------------------------------------------------------
 *
 * rows.c
 *		Reading the rows that a table holds.
 *
 *-------------------------------------------------------------------------
 */
#include "postgres.h"

#include "access/htup_details.h"
#include "access/xact.h"
#include "hardened/hardened.h"
#include "miscadmin.h"
#include "utils/memutils.h"
#include "utils/snapmgr.h"

StoredRow *
read_stored_row(Relation rel, HeapTuple tuple)
{
	TupleDesc	desc = RelationGetDescr(rel);
	StoredRow  *row = palloc_object(StoredRow);

	row->tuple = tuple;
	row->values = palloc_array(Datum, desc->natts);
	row->isnull = palloc_array(bool, desc->natts);
	heap_deform_tuple(tuple, desc, row->values, row->isnull);
	fact_from_values(&row->fact, row->values, row->isnull);
	return row;
}

/* A copy of a version that cannot have been pruned, such as one that we replaced. */
HeapTuple
fetch_stored_tuple(Relation rel, ItemPointerData tid)
{
	HeapTupleData version = {.t_self = tid};
	Buffer		buffer;
	HeapTuple	copy;

	if (!heap_fetch(rel, SnapshotAny, &version, &buffer, false))
		elog(ERROR, "could not fetch a row of \"%s\"", RelationGetRelationName(rel));
	copy = heap_copytuple(&version);
	ReleaseBuffer(buffer);
	return copy;
}

StoredRow *
fetch_stored_row(Relation rel, ItemPointerData tid)
{
	return read_stored_row(rel, fetch_stored_tuple(rel, tid));
}

/*
 * The version that the snapshot sees under an index entry, or NULL.  It is in
 * the write's scratch memory.  The page stays pinned in *buffer for next time.
 */
StoredRow *
fetch_indexed_row(Write *write, Buffer *buffer, ItemPointerData tid, Snapshot snapshot, bool *all_dead)
{
	HeapTupleData version;
	HeapTuple	copy = NULL;
	StoredRow  *row;

	*buffer = ReleaseAndReadBuffer(*buffer, write->rel, ItemPointerGetBlockNumber(&tid));
	fresh_scratch(write);
	LockBuffer(*buffer, BUFFER_LOCK_SHARE);
	if (heap_hot_search_buffer(&tid, write->rel, *buffer, snapshot, &version, all_dead, true))
		copy = heap_copytuple(&version);
	LockBuffer(*buffer, BUFFER_LOCK_UNLOCK);
	row = copy ? read_stored_row(write->rel, copy) : NULL;
	MemoryContextSwitchTo(write->context);
	return row;
}

/* Likewise, a version under the entry that this transaction has replaced. */
StoredRow *
fetch_row_we_replaced(Write *write, Buffer *buffer, ItemPointerData tid)
{
	HeapTupleData version;
	HeapTuple	copy = NULL;
	StoredRow  *row;
	bool		first = true;

	*buffer = ReleaseAndReadBuffer(*buffer, write->rel, ItemPointerGetBlockNumber(&tid));
	fresh_scratch(write);
	LockBuffer(*buffer, BUFFER_LOCK_SHARE);
	while (copy == NULL && heap_hot_search_buffer(&tid, write->rel, *buffer, SnapshotAny, &version, NULL, first))
	{
		if (replaced_by_us(&version))
			copy = heap_copytuple(&version);
		first = false;
	}
	LockBuffer(*buffer, BUFFER_LOCK_UNLOCK);
	row = copy ? read_stored_row(write->rel, copy) : NULL;
	MemoryContextSwitchTo(write->context);
	return row;
}

bool
written_by_us(HeapTuple tuple)
{
	return TransactionIdIsCurrentTransactionId(HeapTupleHeaderGetXmin(tuple->t_data));
}

/* Has this transaction updated or deleted it? */
bool
replaced_by_us(HeapTuple tuple)
{
	HeapTupleHeader header = tuple->t_data;

	if ((header->t_infomask & HEAP_XMAX_INVALID) || HEAP_XMAX_IS_LOCKED_ONLY(header->t_infomask))
		return false;
	return TransactionIdIsCurrentTransactionId(HeapTupleHeaderGetUpdateXid(header));
}

bool
facts_conflict(const Fact *a, const Fact *b)
{
	return same_slot(a, b) && periods_overlap(&a->valid_time, &b->valid_time);
}

/*
 * Call a function for each row, with the first nine columns deformed.  What it
 * allocates in the current memory context is freed after each call.
 */
void
visit_rows(Relation rel, Snapshot snapshot, RowVisitor visit, void *state)
{
	TupleTableSlot *slot;
	TableScanDesc scan;
	MemoryContext per_row;

	check_column_types(rel);
	slot = table_slot_create(rel, NULL);
	scan = table_beginscan_strat(rel, snapshot, 0, NULL, true, false);
	per_row = AllocSetContextCreate(CurrentMemoryContext, "epistemic row", ALLOCSET_DEFAULT_SIZES);
	while (table_scan_getnextslot(scan, ForwardScanDirection, slot))
	{
		MemoryContext caller = MemoryContextSwitchTo(per_row);

		CHECK_FOR_INTERRUPTS();
		slot_getsomeattrs(slot, FACT_COLUMNS);
		visit(rel, slot, state);
		MemoryContextSwitchTo(caller);
		MemoryContextReset(per_row);
	}
	MemoryContextDelete(per_row);
	table_endscan(scan);
	ExecDropSingleTupleTableSlot(slot);
}
