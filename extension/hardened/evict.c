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

/* Room for one more.  The others may move. */
Eviction *
add_eviction(Write *write)
{
	if (write->evictions == NULL)
	{
		write->eviction_room = 8;
		write->evictions = MemoryContextAlloc(write->context, write->eviction_room * sizeof(Eviction));
	}
	else if (write->eviction_count == write->eviction_room)
	{
		write->eviction_room *= 2;
		write->evictions = repalloc_huge(write->evictions, write->eviction_room * sizeof(Eviction));
	}
	return &write->evictions[write->eviction_count++];
}

/*
 * If the loser started no earlier than it is to end, it keeps one microsecond:
 * an empty range would forget when it was written.
 */
static Period
closed_sys_time(const Fact *loser, TimestampTz end)
{
	Period		closed = loser->sys_time;

	if (!TIMESTAMP_NOT_FINITE(closed.lower.time))
		end = Max(end, closed.lower.time + 1);
	if (TIMESTAMP_NOT_FINITE(end))
		end = GetCurrentTransactionStartTimestamp();
	closed.upper = (Bound) {end, NUDGE_JUST_BEFORE};
	return closed;
}

/* Heap will not update a row on behalf of the command that inserted it. */
static CommandId
command_that_sees(HeapTuple row)
{
	if (written_by_us(row) && HeapTupleHeaderGetCmin(row->t_data) >= GetCurrentCommandId(true))
		CommandCounterIncrement();
	return GetCurrentCommandId(true);
}

/*
 * Take the row lock that closing the row needs, so that evict() cannot wait.
 * Returns false if the row has been replaced, or if the policy is not to wait.
 */
bool
lock_loser(Write *write, const Eviction *eviction, LockWaitPolicy policy)
{
	HeapTupleData row = {.t_self = eviction->loser};
	LockTupleMode mode = LockTupleNoKeyExclusive;
	CommandId	command = GetCurrentCommandId(true);
	Buffer		buffer;
	TM_FailureData failure;
	TM_Result	result;

	if (!eviction->needs_lock)
		return true;

	fresh_scratch(write);
	if (eviction->ours)
		command = command_that_sees(fetch_stored_tuple(write->rel, eviction->loser));
	if (write->has_other_indexes &&
		bms_is_member(COL_SYS_TIME + 1 - FirstLowInvalidHeapAttributeNumber,
					  RelationGetIndexAttrBitmap(write->rel, INDEX_ATTR_BITMAP_KEY)))
		mode = LockTupleExclusive;

	result = heap_lock_tuple(write->rel, &row, command, mode, policy, false, &buffer, &failure);
	ReleaseBuffer(buffer);
	MemoryContextSwitchTo(write->context);
	return result == TM_Ok;
}

/* Close a locked loser.  The rest of its eviction is left to end_write(). */
void
evict(Write *write, Eviction *eviction, TimestampTz end)
{
	StoredRow  *row;
	HeapTuple	closed;
	SlotKey		key;
	TM_FailureData failure;
	LockTupleMode mode;
	TU_UpdateIndexes update_indexes;

	fresh_scratch(write);
	row = fetch_stored_row(write->rel, eviction->loser);
	if (eviction->ours)
		note_vacated(write->rel, &row->fact);

	row->fact.sys_time = closed_sys_time(&row->fact, end);
	row->values[COL_SYS_TIME] = period_to_datum(&row->fact.sys_time);
	row->isnull[COL_SYS_TIME] = false;
	closed = heap_form_tuple(RelationGetDescr(write->rel), row->values, row->isnull);
	if (heap_update(write->rel, &eviction->loser, closed, command_that_sees(row->tuple),
					InvalidSnapshot, true, &failure, &mode, &update_indexes) != TM_Ok)
		elog(ERROR, "could not close a locked row of \"%s\"", RelationGetRelationName(write->rel));
	eviction->closed = closed->t_self;

	/* sys_time is in the slot index, so the update is never heap-only. */
	Assert(update_indexes == TU_All);
	key = slot_key_of(&row->fact);
	slot_index_add(write, &key, &eviction->closed);
	MemoryContextSwitchTo(write->context);
}
