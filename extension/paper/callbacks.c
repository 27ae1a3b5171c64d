/*-------------------------------------------------------------------------
 *
 * callbacks.c
 *		The write callbacks of the paper build.
 *
 *-------------------------------------------------------------------------
 */
#include "postgres.h"

#include "executor/tuptable.h"
#include "paper/paper.h"
#include "utils/memutils.h"
#include "utils/snapmgr.h"

/*
 * The eviction that a speculative insertion will cause if it is confirmed.
 * One entry is enough, as a backend runs one such insertion at a time.
 */
static struct
{
	uint32		token;
	Defeated	defeated;		/* its tuple is in TopMemoryContext */
}			pending;

static MemoryContext
enter_row_context(void)
{
	return MemoryContextSwitchTo(AllocSetContextCreate(CurrentMemoryContext, "epistemic row",
													   ALLOCSET_DEFAULT_SIZES));
}

static void
leave_row_context(MemoryContext caller)
{
	MemoryContextDelete(MemoryContextSwitchTo(caller));
}

static void
paper_insert(Relation rel, TupleTableSlot *slot, CommandId cid, int options,
			 struct BulkInsertStateData *bistate)
{
	MemoryContext caller = enter_row_context();
	Defeated	defeated = judge_candidate(rel, slot);

	heap_am->tuple_insert(rel, slot, cid, options, bistate);
	evict_defeated(rel, &defeated, &slot->tts_tid);
	annotate_insert(rel, &slot->tts_tid);
	leave_row_context(caller);
}

static void
paper_multi_insert(Relation rel, TupleTableSlot **slots, int nslots, CommandId cid,
				   int options, struct BulkInsertStateData *bistate)
{
	for (int i = 0; i < nslots; i++)
		paper_insert(rel, slots[i], cid, options, bistate);
}

static void
paper_insert_speculative(Relation rel, TupleTableSlot *slot, CommandId cid, int options,
						 struct BulkInsertStateData *bistate, uint32 token)
{
	MemoryContext caller = enter_row_context();
	Defeated	defeated = judge_candidate(rel, slot);
	HeapTuple	stale = pending.defeated.tuple;

	heap_am->tuple_insert_speculative(rel, slot, cid, options, bistate, token);

	if (defeated.tuple != NULL)
	{
		MemoryContext row_context = MemoryContextSwitchTo(TopMemoryContext);

		defeated.tuple = heap_copytuple(defeated.tuple);
		MemoryContextSwitchTo(row_context);
	}
	pending.token = token;
	pending.defeated = defeated;
	if (stale != NULL)
		heap_freetuple(stale);
	leave_row_context(caller);
}

static void
paper_complete_speculative(Relation rel, TupleTableSlot *slot, uint32 token, bool succeeded)
{
	heap_am->tuple_complete_speculative(rel, slot, token, succeeded);

	if (succeeded && pending.token == token)
	{
		MemoryContext caller = enter_row_context();
		Defeated	defeated = pending.defeated;

		defeated.tuple = heap_copytuple(defeated.tuple);
		evict_defeated(rel, &defeated, &slot->tts_tid);
		annotate_insert(rel, &slot->tts_tid);
		leave_row_context(caller);
	}
}

static TM_Result
paper_update(Relation rel, ItemPointer otid, TupleTableSlot *slot, CommandId cid,
			 Snapshot snapshot, Snapshot crosscheck, bool wait, TM_FailureData *tmfd,
			 LockTupleMode *lockmode, TU_UpdateIndexes *update_indexes)
{
	MemoryContext caller = enter_row_context();
	TupleTableSlot *old = MakeSingleTupleTableSlot(RelationGetDescr(rel), &TTSOpsBufferHeapTuple);

	check_column_types(rel);
	if (heap_am->tuple_fetch_row_version(rel, otid, SnapshotAny, old))
	{
		Fact		before;
		Fact		after;

		fact_from_slot(&before, old);
		fact_from_slot(&after, slot);
		check_rank_unchanged(&before, &after);
	}
	ExecDropSingleTupleTableSlot(old);
	leave_row_context(caller);

	return heap_am->tuple_update(rel, otid, slot, cid, snapshot, crosscheck, wait,
								 tmfd, lockmode, update_indexes);
}

static TM_Result
paper_delete(Relation rel, ItemPointer tid, CommandId cid, Snapshot snapshot,
			 Snapshot crosscheck, bool wait, TM_FailureData *tmfd, bool changing_partition)
{
	refuse_delete(rel);
}

void
build_override_callbacks(TableAmRoutine *routine)
{
	routine->tuple_insert = paper_insert;
	if (GUARD(multi_insert))
		routine->multi_insert = paper_multi_insert;
	if (GUARD(update))
		routine->tuple_update = paper_update;
	if (GUARD(delete))
		routine->tuple_delete = paper_delete;
	if (GUARD(speculative))
	{
		routine->tuple_insert_speculative = paper_insert_speculative;
		routine->tuple_complete_speculative = paper_complete_speculative;
	}
}
