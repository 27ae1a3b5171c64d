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
#include "miscadmin.h"
#include "utils/acl.h"
#include "utils/datum.h"
#include "utils/snapmgr.h"

/* Both slots must be deformed that far. */
bool
column_changed(TupleTableSlot *before, TupleTableSlot *after, int column)
{
	CompactAttribute *attr = TupleDescCompactAttr(before->tts_tupleDescriptor, column);

	if (attr->attisdropped)
		return false;
	if (before->tts_isnull[column] || after->tts_isnull[column])
		return before->tts_isnull[column] != after->tts_isnull[column];
	return !datum_image_eq(before->tts_values[column], after->tts_values[column], attr->attbyval, attr->attlen);
}

/*
 * May one of the table's own columns change in a closed row?  A migration adds
 * a column, fills it and makes it NOT NULL, so the owner may replace a null:
 * ALTER TABLE would let them do as much.  A subscription passes that on, and
 * repeats the close of a row that we have just evicted; on both occasions a
 * trigger of the owner's can set more.
 */
static bool
may_touch_closed_row(Write *write, TupleTableSlot *before, int column)
{
	bool		unset = before->tts_isnull[column] || TupleDescAttr(before->tts_tupleDescriptor, column)->attgenerated;
	bool		owner = object_ownercheck(RelationRelationId, RelationGetRelid(write->rel), GetUserId());

	if (column < FACT_COLUMNS)
		return false;
	if (write->writer.replicating)
		return owner || unset || written_by_us(ExecFetchSlotHeapTuple(before, false, NULL));
	return owner && unset;
}

static void
check_history_unchanged(Write *write, TupleTableSlot *before, TupleTableSlot *after, bool live)
{
	for (int column = 0; column < before->tts_tupleDescriptor->natts; column++)
	{
		bool		frozen = column == COL_ENTITY || column == COL_ATTRIBUTE || column == COL_SYS_TIME;

		if (frozen && column_changed(before, after, column))
			ereport(ERROR,
					errcode(ERRCODE_CHECK_VIOLATION),
					errmsg("epistemic update: %s cannot change", fact_column_name(column)));
		if (!live && column_changed(before, after, column) && !may_touch_closed_row(write, before, column))
			ereport(ERROR,
					errcode(ERRCODE_CHECK_VIOLATION),
					errmsg("epistemic update: a closed row cannot change"),
					errhint("Limit the UPDATE to live rows."));
	}
}

/*
 * Raises if the change is refused, and returns whether it is a correction.  The
 * row must be locked or replaced, so that it is the one to compare with.
 */
static bool
review_update(Write *write, TupleTableSlot *before, const Candidate *candidate)
{
	TupleTableSlot *after = candidate->slot;
	Fact		old;

	fact_from_slot(&old, before);
	check_rank_unchanged(&old, &candidate->fact);
	if (GUARD(frozen_history))
		check_history_unchanged(write, before, after, period_is_open(&old.sys_time));

	if (!GUARD(corrections) ||
		!(column_changed(before, after, COL_VALID_TIME) || column_changed(before, after, COL_VALUE) ||
		  column_changed(before, after, COL_SOURCES)))
		return false;

	check_entitled(&write->writer, old.rank.kind);
	check_rules(&candidate->fact, true);
	return true;
}

TM_Result
replace_row(Write *write, const Replacement *replacement, TupleTableSlot *slot)
{
	return heap_am->tuple_update(write->rel, replacement->old, slot, write->cid, replacement->snapshot,
								 replacement->crosscheck, replacement->wait, replacement->failure,
								 replacement->lockmode, replacement->update_indexes);
}

/* A row that keeps its valid_time has no one new to beat. */
static TM_Result
update_in_place(Write *write, const Replacement *replacement, TupleTableSlot *before, Candidate *candidate)
{
	TM_Result	result = replace_row(write, replacement, candidate->slot);

	if (result != TM_Ok)
		return result;
	candidate->stored = true;
	if (GUARD(update) && review_update(write, before, candidate))
		record_correction(write, before, candidate->slot);
	if (*replacement->update_indexes == TU_All)
		admit_unopposed(write, candidate);
	return TM_Ok;
}

/* The lock that heap would take for this update. */
static LockTupleMode
update_lock_mode(Write *write, TupleTableSlot *before, TupleTableSlot *after)
{
	Bitmapset  *keys = write->has_other_indexes ? RelationGetIndexAttrBitmap(write->rel, INDEX_ATTR_BITMAP_KEY) : NULL;

	for (int member = -1; (member = bms_next_member(keys, member)) >= 0;)
		if (column_changed(before, after, member + FirstLowInvalidHeapAttributeNumber - 1))
			return LockTupleExclusive;
	return LockTupleNoKeyExclusive;
}

/* A row that moves is locked first, and replaced once it has won. */
static TM_Result
update_with_move(Write *write, const Replacement *replacement, TupleTableSlot *before, Candidate *candidate)
{
	HeapTupleData row = {.t_self = *replacement->old};
	Buffer		buffer;
	TM_Result	result;

	*replacement->update_indexes = TU_None;
	*replacement->lockmode = update_lock_mode(write, before, candidate->slot);
	result = heap_lock_tuple(write->rel, &row, write->cid, *replacement->lockmode,
							 replacement->wait ? LockWaitBlock : LockWaitSkip, true, &buffer, replacement->failure);
	ReleaseBuffer(buffer);
	if (result == TM_Invisible)
		ereport(ERROR,
				errcode(ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE),
				errmsg("attempted to update invisible tuple"));
	if (result != TM_Ok)
		return result;

	(void) review_update(write, before, candidate);
	candidate->replaces = replacement;
	arbitrate(write, candidate);
	record_correction(write, before, candidate->slot);
	return TM_Ok;
}

TM_Result
hardened_update(Relation rel, ItemPointer otid, TupleTableSlot *slot, CommandId cid,
				Snapshot snapshot, Snapshot crosscheck, bool wait, TM_FailureData *tmfd,
				LockTupleMode *lockmode, TU_UpdateIndexes *update_indexes)
{
	Replacement replacement = {otid, snapshot, crosscheck, wait, tmfd, lockmode, update_indexes};
	Write		write;
	Candidate	candidate;
	TupleTableSlot *before;
	TM_Result	result;

	begin_write(&write, rel, cid);
	before = MakeSingleTupleTableSlot(RelationGetDescr(rel), &TTSOpsBufferHeapTuple);
	if (!heap_am->tuple_fetch_row_version(rel, otid, SnapshotAny, before))
		elog(ERROR, "could not fetch the row being updated in \"%s\"", RelationGetRelationName(rel));
	refuse_if_speculative(ExecFetchSlotHeapTuple(before, false, NULL));

	/* After this, storing the row does not move the values that we point to. */
	ExecMaterializeSlot(slot);
	slot_getallattrs(slot);
	slot_getallattrs(before);
	read_candidate(&candidate, slot);

	if (is_replicated_close(&write, before, &candidate))
		result = apply_replicated_close(&write, &replacement, before, &candidate);
	else if (GUARD(update) && GUARD(corrections) && column_changed(before, slot, COL_VALID_TIME))
		result = update_with_move(&write, &replacement, before, &candidate);
	else
		result = update_in_place(&write, &replacement, before, &candidate);

	ExecDropSingleTupleTableSlot(before);
	end_write(&write);
	return own_up_to_eviction(rel, otid, result, cid, tmfd);
}
