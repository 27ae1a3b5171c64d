/*-------------------------------------------------------------------------
 *
 * conflict.c
 *		The paper's arbitration: an advisory lock and a sequential scan.
 *
 *-------------------------------------------------------------------------
 */
#include "postgres.h"

#include "access/heapam.h"
#include "common/hashfn.h"
#include "miscadmin.h"
#include "paper/paper.h"
#include "storage/lock.h"
#include "utils/snapmgr.h"
#include "utils/timestamp.h"

/* The same lock as pg_advisory_xact_lock(entity_id, hash of attribute). */
static void
lock_slot_until_commit(const Fact *fact)
{
	LOCKTAG		tag;
	uint32		hash = hash_bytes((unsigned char *) VARDATA_ANY(fact->attribute),
								  VARSIZE_ANY_EXHDR(fact->attribute));

	SET_LOCKTAG_ADVISORY(tag, MyDatabaseId, (uint32) fact->entity, hash, 2);
	(void) LockAcquire(&tag, ExclusiveLock, false, false);
}

/*
 * Contest the first live row that overlaps the candidate.  The snapshot is
 * taken after the lock, so it includes whoever held the lock before us.
 */
static Defeated
contest_first_overlap(Relation rel, const Fact *candidate)
{
	Defeated	defeated = {0};
	Snapshot	snapshot = RegisterSnapshot(GetLatestSnapshot());
	TupleTableSlot *slot = MakeSingleTupleTableSlot(RelationGetDescr(rel), &TTSOpsBufferHeapTuple);
	TableScanDesc scan = heap_beginscan(rel, snapshot, 0, NULL, NULL,
										SO_TYPE_SEQSCAN | SO_ALLOW_STRAT | SO_ALLOW_PAGEMODE);

	while (defeated.tuple == NULL && heap_getnextslot(scan, ForwardScanDirection, slot))
	{
		Fact		incumbent;
		bool		isnull;

		if (DatumGetInt32(slot_getattr(slot, COL_ENTITY + 1, &isnull)) != candidate->entity || isnull)
			continue;
		fact_from_slot(&incumbent, slot);
		if (!same_slot(&incumbent, candidate) || !period_is_open(&incumbent.sys_time) ||
			!periods_overlap(&incumbent.valid_time, &candidate->valid_time))
			continue;

		defeated.tuple = ExecCopySlotHeapTuple(slot);
		if (!challenger_wins(candidate, &incumbent, HeapTupleHeaderGetRawXmin(defeated.tuple->t_data),
							 false, &defeated.reason))
			refuse_loser(defeated.reason);
	}

	heap_endscan(scan);
	ExecDropSingleTupleTableSlot(slot);
	UnregisterSnapshot(snapshot);
	return defeated;
}

/* Everything that precedes the insertion.  Raises if the row is refused. */
Defeated
judge_candidate(Relation rel, TupleTableSlot *candidate)
{
	Fact		fact;

	check_column_types(rel);
	fact_from_slot(&fact, candidate);
	check_rules(&fact, true);
	if (GUARD(slot_lock))
		lock_slot_until_commit(&fact);
	stress_caches();
	return contest_first_overlap(rel, &fact);
}

/* Close the loser's sys_time and record the eviction. */
void
evict_defeated(Relation rel, const Defeated *defeated, ItemPointer winner)
{
	int			column = COL_SYS_TIME + 1;
	bool		isnull;
	Datum		range;
	Period		sys_time;
	TU_UpdateIndexes update_indexes;

	if (defeated->tuple == NULL)
		return;

	range = heap_getattr(defeated->tuple, column, RelationGetDescr(rel), &isnull);
	sys_time = period_from_datum(range, isnull);
	sys_time.upper = (Bound) {GetCurrentTimestamp(), NUDGE_JUST_BEFORE};
	range = period_to_datum(&sys_time);
	isnull = false;

	/* This build cannot create indexes, so there are none to maintain. */
	simple_heap_update(rel, &defeated->tuple->t_self,
					   heap_modify_tuple_by_cols(defeated->tuple, RelationGetDescr(rel),
												 1, &column, &range, &isnull),
					   &update_indexes);
	audit_as_caller(rel, defeated, winner);
}
