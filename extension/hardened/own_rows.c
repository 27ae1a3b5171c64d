/*-------------------------------------------------------------------------
 *
 * own_rows.c
 *		A statement that meets a row which it is inserting, or has evicted.
 *
 *-------------------------------------------------------------------------
 */
#include "postgres.h"

#include "access/htup_details.h"
#include "access/xact.h"
#include "hardened/hardened.h"
#include "miscadmin.h"
#include "utils/snapmgr.h"

/*
 * An index expression can reach a speculative row, which has not competed yet.
 * Even a lock on it would erase the mark by which we know it.
 */
void
refuse_if_speculative(HeapTuple row)
{
	if (HeapTupleHeaderIsSpeculative(row->t_data) && written_by_us(row))
		ereport(ERROR,
				errcode(ERRCODE_CHECK_VIOLATION),
				errmsg("epistemic update: the row is still being inserted"));
}

/* Is the row's latest version a closed one?  Others may have corrected it on the way there. */
static bool
ends_closed(Relation rel, ItemPointerData tid)
{
	TableScanDesc scan = table_beginscan_tid(rel, SnapshotSelf);
	HeapTuple	latest;
	Period		sys_time;
	Datum		range;
	bool		isnull;

	heap_get_latest_tid(scan, &tid);
	table_endscan(scan);

	check_column_types(rel);
	latest = fetch_stored_tuple(rel, tid);
	range = heap_getattr(latest, COL_SYS_TIME + 1, RelationGetDescr(rel), &isnull);
	sys_time = period_from_datum(range, isnull);
	heap_freetuple(latest);
	return !period_is_open(&sys_time);
}

/*
 * A statement can evict a row before it gets round to updating or locking it.
 * We close rows under a later command ID, which the executor would take for a
 * trigger's interference.  Report it as the statement's own doing, so that the
 * row is passed over like any that the statement has already changed.
 */
TM_Result
own_up_to_eviction(Relation rel, ItemPointer tid, TM_Result result, CommandId cid, TM_FailureData *tmfd)
{
	if (result == TM_SelfModified && tmfd->cmax != cid && ends_closed(rel, *tid))
		tmfd->cmax = cid;
	return result;
}

TM_Result
hardened_lock(Relation rel, ItemPointer tid, Snapshot snapshot, TupleTableSlot *slot,
			  CommandId cid, LockTupleMode mode, LockWaitPolicy wait_policy,
			  uint8 flags, TM_FailureData *tmfd)
{
	HeapTupleData row = {.t_self = *tid};
	Buffer		buffer;
	TM_Result	result;

	if (TransactionIdIsValid(GetTopTransactionIdIfAny()) && heap_fetch(rel, SnapshotAny, &row, &buffer, false))
	{
		refuse_if_speculative(&row);
		ReleaseBuffer(buffer);
	}
	result = heap_am->tuple_lock(rel, tid, snapshot, slot, cid, mode, wait_policy, flags, tmfd);
	return own_up_to_eviction(rel, &row.t_self, result, cid, tmfd);
}
