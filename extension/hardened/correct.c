/*-------------------------------------------------------------------------
 *
 * correct.c
 *		UPDATE: what may change, who may change it, and what follows.
 *
 *-------------------------------------------------------------------------
 */
#include "postgres.h"

#include "access/htup_details.h"
#include "access/xact.h"
#include "hardened/hardened.h"
#include "utils/datum.h"
#include "utils/snapmgr.h"

static bool
column_changed(TupleTableSlot *before, TupleTableSlot *after, int column)
{
	CompactAttribute *attr = TupleDescCompactAttr(before->tts_tupleDescriptor, column);

	if (attr->attisdropped)
		return false;
	if (before->tts_isnull[column] || after->tts_isnull[column])
		return before->tts_isnull[column] != after->tts_isnull[column];
	return !datum_image_eq(before->tts_values[column], after->tts_values[column], attr->attbyval, attr->attlen);
}

static void
check_history_unchanged(TupleTableSlot *before, TupleTableSlot *after, bool live)
{
	for (int column = 0; column < before->tts_tupleDescriptor->natts; column++)
	{
		bool		frozen = column == COL_ENTITY || column == COL_ATTRIBUTE || column == COL_SYS_TIME;

		if (frozen && column_changed(before, after, column))
			ereport(ERROR,
					errcode(ERRCODE_CHECK_VIOLATION),
					errmsg("epistemic update: %s cannot change", fact_column_name(column)));
		if (!live && column_changed(before, after, column))
			ereport(ERROR,
					errcode(ERRCODE_CHECK_VIOLATION),
					errmsg("epistemic update: a closed row cannot change"),
					errhint("Limit the UPDATE to live rows."));
	}
}

/* Raises if the change is refused.  Returns whether the row must compete again. */
static bool
review_update(Write *write, TupleTableSlot *before, const Candidate *candidate)
{
	TupleTableSlot *after = candidate->slot;
	bool		moved = column_changed(before, after, COL_VALID_TIME);
	Fact		old;

	fact_from_slot(&old, before);
	check_rank_unchanged(&old, &candidate->fact);
	if (GUARD(frozen_history))
		check_history_unchanged(before, after, period_is_open(&old.sys_time));

	if (!GUARD(corrections) ||
		!(moved || column_changed(before, after, COL_VALUE) || column_changed(before, after, COL_SOURCES)))
		return false;

	check_entitled(&write->writer, old.rank.kind);
	check_rules(&candidate->fact, true);
	record_correction(write, before, after);
	return moved;
}

/*
 * A statement can evict a row before it gets round to updating or locking it.
 * We close rows under a later command ID, which the executor would take for a
 * trigger's interference.  Report it as the statement's own doing, so that the
 * row is passed over like any that the statement has already changed.
 */
static TM_Result
own_up_to_eviction(Relation rel, TM_Result result, CommandId cid, TM_FailureData *tmfd)
{
	HeapTupleData successor;
	Buffer		buffer;

	if (result != TM_SelfModified || tmfd->cmax == cid)
		return result;

	check_column_types(rel);
	successor.t_self = tmfd->ctid;
	if (!ItemPointerIndicatesMovedPartitions(&successor.t_self) &&
		heap_fetch(rel, SnapshotAny, &successor, &buffer, false))
	{
		bool		isnull;
		Datum		range = heap_getattr(&successor, COL_SYS_TIME + 1, RelationGetDescr(rel), &isnull);
		Period		sys_time = period_from_datum(range, isnull);

		if (!period_is_open(&sys_time))
			tmfd->cmax = cid;
		ReleaseBuffer(buffer);
	}
	return result;
}

/*
 * An index expression can reach a speculative row, which has not competed yet.
 * Even a lock on it would erase the mark by which we know it.
 */
static void
refuse_if_speculative(HeapTuple row)
{
	if (HeapTupleHeaderIsSpeculative(row->t_data) &&
		TransactionIdIsCurrentTransactionId(HeapTupleHeaderGetRawXmin(row->t_data)))
		ereport(ERROR,
				errcode(ERRCODE_CHECK_VIOLATION),
				errmsg("epistemic update: the row is still being inserted"));
}

/*
 * Heap goes first and the change is judged afterwards: only then is it known
 * that the version we compare with is the one that was replaced.
 */
TM_Result
hardened_update(Relation rel, ItemPointer otid, TupleTableSlot *slot, CommandId cid,
				Snapshot snapshot, Snapshot crosscheck, bool wait, TM_FailureData *tmfd,
				LockTupleMode *lockmode, TU_UpdateIndexes *update_indexes)
{
	Write		write;
	TupleTableSlot *before;
	TM_Result	result;

	begin_write(&write, rel, cid);
	before = MakeSingleTupleTableSlot(RelationGetDescr(rel), &TTSOpsBufferHeapTuple);
	if (!heap_am->tuple_fetch_row_version(rel, otid, SnapshotAny, before))
		elog(ERROR, "could not fetch the row being updated in \"%s\"", RelationGetRelationName(rel));

	refuse_if_speculative(ExecFetchSlotHeapTuple(before, false, NULL));

	result = heap_am->tuple_update(rel, otid, slot, cid, snapshot, crosscheck, wait,
								   tmfd, lockmode, update_indexes);
	if (result == TM_Ok)
	{
		Candidate	candidate = {.slot = slot, .stored = true};

		slot_getallattrs(before);
		slot_getallattrs(slot);
		fact_from_slot(&candidate.fact, slot);
		candidate.key = slot_key_of(&candidate.fact);

		/* valid_time is indexed, so a row that moves always needs a new entry. */
		if (GUARD(update) && review_update(&write, before, &candidate))
			arbitrate(&write, &candidate);
		else if (*update_indexes == TU_All)
			admit_unopposed(&write, &candidate);
	}
	ExecDropSingleTupleTableSlot(before);
	end_write(&write);
	return own_up_to_eviction(rel, result, cid, tmfd);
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
	return own_up_to_eviction(rel, result, cid, tmfd);
}
