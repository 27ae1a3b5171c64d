/*-------------------------------------------------------------------------
 *
 * index_build.c
 *		Index builds on an epistemic table.
 *
 * Heap's build scans refuse a relation that is not under heap's own routine, so
 * they get a private copy of the relcache entry that is.  The real entry is
 * left alone: index expressions can reach it, and invalidation rebuilds it.
 *
 *-------------------------------------------------------------------------
 */
#include "postgres.h"

#include "hardened/hardened.h"
#include "pgstat.h"
#include "utils/memutils.h"

/*
 * A shallow copy of an open relation.  After an error the resource owner may
 * still hold a reference to it, hence the memory context.
 */
Relation
relation_stand_in(Relation rel)
{
	Relation	copy = MemoryContextAlloc(CurTransactionContext, sizeof(RelationData));

	/* Whatever is opened on first use must belong to the real entry. */
	(void) RelationGetSmgr(rel);
	(void) pgstat_should_count_relation(rel);
	*copy = *rel;

	/* An invalidation frees these. */
	copy->rd_amcache = NULL;
	if (rel->rd_options != NULL)
		copy->rd_options = memcpy(MemoryContextAlloc(CurTransactionContext, VARSIZE(rel->rd_options)),
								  rel->rd_options, VARSIZE(rel->rd_options));
	return copy;
}

/* Also refuses writes to the table, until the caller pops "build". */
static Relation
prepare_heap_scan(Relation rel, Command *build)
{
	Relation	as_heap = relation_stand_in(rel);

	as_heap->rd_tableam = heap_am;
	PinTupleDesc(as_heap->rd_att);
	stress_caches();
	*build = (Command) {.outer = current_command, .busy = list_make1_oid(RelationGetRelid(rel))};
	current_command = build;
	return as_heap;
}

double
hardened_index_build_scan(Relation rel, Relation index, struct IndexInfo *info,
						  bool allow_sync, bool anyvisible, bool progress,
						  BlockNumber start, BlockNumber count,
						  IndexBuildCallback callback, void *state, TableScanDesc scan)
{
	Command		build;
	Relation	as_heap = prepare_heap_scan(rel, &build);
	volatile double rows;

	PG_TRY();
	{
		/* A parallel build brings its own scan, which heap will end. */
		if (scan != NULL)
		{
			RelationIncrementReferenceCount(as_heap);
			RelationDecrementReferenceCount(scan->rs_rd);
			scan->rs_rd = as_heap;
		}
		rows = heap_am->index_build_range_scan(as_heap, index, info, allow_sync, anyvisible, progress,
											   start, count, callback, state, scan);
	}
	PG_FINALLY();
	{
		current_command = build.outer;
	}
	PG_END_TRY();
	ReleaseTupleDesc(as_heap->rd_att);
	return rows;
}

void
hardened_index_validate_scan(Relation rel, Relation index, struct IndexInfo *info,
							 Snapshot snapshot, struct ValidateIndexState *state)
{
	Command		build;
	Relation	as_heap = prepare_heap_scan(rel, &build);

	PG_TRY();
	{
		heap_am->index_validate_scan(as_heap, index, info, snapshot, state);
	}
	PG_FINALLY();
	{
		current_command = build.outer;
	}
	PG_END_TRY();
	ReleaseTupleDesc(as_heap->rd_att);
}
