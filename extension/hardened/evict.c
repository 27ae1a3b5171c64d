/*-------------------------------------------------------------------------
 *
 * evict.c
 *		Closing a row that has lost.
 *
 *-------------------------------------------------------------------------
 */
#include "postgres.h"

#include "access/htup_details.h"
#include "access/xact.h"
#include "hardened/hardened.h"

/*
 * The loser ends where the winner starts, which a subscriber can work out for
 * itself.  If the loser started no earlier, it keeps one microsecond: an empty
 * range would forget when it was written.
 */
static Period
closed_sys_time(const Fact *loser, const Fact *winner)
{
	Period		closed = loser->sys_time;
	TimestampTz end = winner->sys_time.lower.time;

	if (!TIMESTAMP_NOT_FINITE(closed.lower.time))
		end = Max(end, closed.lower.time + 1);
	if (TIMESTAMP_NOT_FINITE(end))
		end = GetCurrentTransactionStartTimestamp();
	closed.upper = (Bound) {end, NUDGE_JUST_BEFORE};
	return closed;
}

/* Heap will not update a row on behalf of the command that inserted it. */
static CommandId
command_that_sees(HeapTupleHeader row)
{
	if (!HeapTupleHeaderXminCommitted(row) &&
		TransactionIdIsCurrentTransactionId(HeapTupleHeaderGetRawXmin(row)) &&
		HeapTupleHeaderGetCmin(row) >= GetCurrentCommandId(true))
		CommandCounterIncrement();
	return GetCurrentCommandId(true);
}

/*
 * Take the row lock that closing the row needs, so that evict() cannot wait.
 * Returns false if the row has been replaced, or if the policy is not to wait.
 */
bool
lock_incumbent(Write *write, Incumbent *incumbent, LockWaitPolicy policy)
{
	HeapTupleHeader header = incumbent->tuple->t_data;
	HeapTupleData row = {.t_self = incumbent->tuple->t_self};
	LockTupleMode mode = LockTupleNoKeyExclusive;
	Buffer		buffer;
	TM_FailureData failure;
	TM_Result	result;

	/* Nobody else can lock a row that is not committed. */
	if ((header->t_infomask & HEAP_XMAX_INVALID) && !(header->t_infomask & HEAP_UPDATED) &&
		TransactionIdIsCurrentTransactionId(HeapTupleHeaderGetXmin(header)))
		return true;

	if (write->has_other_indexes &&
		bms_is_member(COL_SYS_TIME + 1 - FirstLowInvalidHeapAttributeNumber,
					  RelationGetIndexAttrBitmap(write->rel, INDEX_ATTR_BITMAP_KEY)))
		mode = LockTupleExclusive;

	result = heap_lock_tuple(write->rel, &row, command_that_sees(header), mode, policy, false, &buffer, &failure);
	ReleaseBuffer(buffer);
	return result == TM_Ok;
}

/* Close a locked loser, and queue the rest of its eviction for end_write(). */
void
evict(Write *write, Incumbent *loser, const Candidate *winner)
{
	TupleDesc	desc = RelationGetDescr(write->rel);
	Datum	   *values = memcpy(palloc_array(Datum, desc->natts), loser->values, desc->natts * sizeof(Datum));
	bool	   *isnull = memcpy(palloc_array(bool, desc->natts), loser->isnull, desc->natts * sizeof(bool));
	Eviction   *eviction = palloc_object(Eviction);
	Fact		closed = loser->fact;
	SlotKey		key;
	TM_FailureData failure;
	LockTupleMode mode;
	TU_UpdateIndexes update_indexes;

	closed.sys_time = closed_sys_time(&loser->fact, &winner->fact);
	values[COL_SYS_TIME] = period_to_datum(&closed.sys_time);
	isnull[COL_SYS_TIME] = false;
	*eviction = (Eviction) {loser, heap_form_tuple(desc, values, isnull), winner->slot->tts_tid};

	if (heap_update(write->rel, &loser->tuple->t_self, eviction->closed, command_that_sees(loser->tuple->t_data),
					InvalidSnapshot, true, &failure, &mode, &update_indexes) != TM_Ok)
		elog(ERROR, "could not close a locked row of \"%s\"", RelationGetRelationName(write->rel));

	/* sys_time is in the slot index, so the update is never heap-only. */
	Assert(update_indexes == TU_All);
	key = slot_key_of(&closed);
	slot_index_add(write, &key, &eviction->closed->t_self);
	write->evictions = lappend(write->evictions, eviction);
}
