/*-------------------------------------------------------------------------
 *
 * dependents.c
 *		Does the executor's part for rows that the executor did not produce.
 *
 * Whatever runs here, runs as the current user, as it would for their own row.
 *
 *-------------------------------------------------------------------------
 */
#include "postgres.h"

#include "catalog/pg_trigger.h"
#include "commands/trigger.h"
#include "executor/executor.h"
#include "executor/nodeModifyTable.h"
#include "hardened/hardened.h"
#include "parser/parse_relation.h"

static ResultRelInfo *
open_target(Relation rel, EState *estate)
{
	RangeTblEntry *entry = makeNode(RangeTblEntry);
	ResultRelInfo *target = makeNode(ResultRelInfo);
	List	   *permissions = NIL;

	entry->rtekind = RTE_RELATION;
	entry->relid = RelationGetRelid(rel);
	entry->relkind = rel->rd_rel->relkind;
	entry->rellockmode = RowExclusiveLock;
	addRTEPermissionInfo(&permissions, entry);
	ExecInitRangeTable(estate, list_make1(entry), permissions, bms_make_singleton(1));
	InitResultRelInfo(target, rel, 1, NULL, 0);
	return target;
}

static void
free_executor(EState *estate)
{
	ExecResetTupleTable(estate->es_tupleTable, false);
	FreeExecutorState(estate);
}

/* We changed the row after the executor had computed from it and checked it. */
void
recheck_adjusted_row(Relation rel, TupleTableSlot *slot)
{
	TupleConstr *constraints = RelationGetDescr(rel)->constr;
	bool		generates = constraints != NULL && constraints->has_generated_stored;
	EState	   *estate;
	ResultRelInfo *target;

	if (constraints == NULL || !(generates || constraints->has_generated_virtual || constraints->num_check > 0))
		return;

	estate = CreateExecutorState();
	target = open_target(rel, estate);
	if (generates)
		ExecComputeStoredGenerated(target, estate, slot, CMD_INSERT);
	ExecConstraints(target, slot, estate);
	free_executor(estate);
}

/* Foreign keys and deferred unique checks are triggers; the user's do not fire. */
static void
keep_constraint_triggers(ResultRelInfo *target)
{
	TriggerDesc *triggers = target->ri_TrigDesc;	/* our own copy */

	for (int i = 0; i < triggers->numtriggers; i++)
		if (!triggers->triggers[i].tgisinternal)
			triggers->triggers[i].tgenabled = TRIGGER_DISABLED;
}

/*
 * Index a tuple that is already in the heap.  If it replaces an older version,
 * also hold it to the table's constraints.
 */
void
maintain_dependents(Relation rel, HeapTuple tuple, ItemPointer replaces)
{
	EState	   *estate = CreateExecutorState();
	MemoryContext caller = MemoryContextSwitchTo(estate->es_query_cxt);
	ResultRelInfo *target = open_target(rel, estate);
	TupleTableSlot *slot = ExecInitExtraTupleSlot(estate, RelationGetDescr(rel), &TTSOpsHeapTuple);
	List	   *recheck_indexes = NIL;

	tuple->t_tableOid = RelationGetRelid(rel);
	ExecStoreHeapTuple(tuple, slot, false);
	if (replaces != NULL && RelationGetDescr(rel)->constr != NULL)
		ExecConstraints(target, slot, estate);

	ExecOpenIndices(target, false);
	if (target->ri_NumIndices > 0)
		recheck_indexes = ExecInsertIndexTuples(target, slot, estate, false, false, NULL, NIL, false);
	if (replaces != NULL && target->ri_TrigDesc != NULL)
	{
		keep_constraint_triggers(target);
		ExecARUpdateTriggers(estate, target, NULL, NULL, replaces, NULL, slot, recheck_indexes, NULL, false);
	}
	ExecCloseIndices(target);

	MemoryContextSwitchTo(caller);
	free_executor(estate);
}

/* Have the foreign keys that point at the table act on a row that we have deleted. */
void
queue_delete_checks(Relation rel, ItemPointer tid)
{
	EState	   *estate;
	MemoryContext caller;
	ResultRelInfo *target;

	if (rel->trigdesc == NULL || !rel->trigdesc->trig_delete_after_row)
		return;
	confine_triggered_code();
	estate = CreateExecutorState();
	caller = MemoryContextSwitchTo(estate->es_query_cxt);
	target = open_target(rel, estate);
	keep_constraint_triggers(target);
	ExecARDeleteTriggers(estate, target, tid, NULL, NULL, false);
	MemoryContextSwitchTo(caller);
	free_executor(estate);
}

bool
has_replica_identity(Relation rel)
{
	return rel->rd_rel->relreplident == REPLICA_IDENTITY_FULL || OidIsValid(RelationGetReplicaIndex(rel));
}

bool
is_published_without_identity(Relation rel)
{
	PublicationDesc publications;

	if (!RelationIsLogicallyLogged(rel) || has_replica_identity(rel))
		return false;
	RelationBuildPublicationDesc(rel, &publications);
	return publications.pubactions.pubupdate;
}

/*
 * A published change that does not say which row it means would stop every
 * subscriber for good, or silently pass it by.  For an eviction, a row filter
 * matters only if the key changes: the filter then sees no more than the key.
 */
void
require_replica_identity(Relation rel, CmdType change)
{
	if (RelationIsLogicallyLogged(rel) &&
		(change == CMD_DELETE || !has_replica_identity(rel) ||
		 (rel->rd_rel->relreplident != REPLICA_IDENTITY_FULL &&
		  bms_is_member(COL_SYS_TIME + 1 - FirstLowInvalidHeapAttributeNumber,
						RelationGetIndexAttrBitmap(rel, INDEX_ATTR_BITMAP_IDENTITY_KEY)))))
		CheckCmdReplicaIdentity(rel, change);
}
