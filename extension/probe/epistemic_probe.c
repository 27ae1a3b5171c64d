/*-------------------------------------------------------------------------
 *
 * epistemic_probe.c
 *		Drives the two speculative insertion callbacks from SQL.
 *
 * ON CONFLICT reaches them only on a table with a unique index, which the
 * paper build cannot create, and takes the "not confirmed" branch only when
 * it loses a race.  Triggers and constraints are not run.
 *
 *-------------------------------------------------------------------------
 */
#include "postgres.h"

#include "access/table.h"
#include "access/tableam.h"
#include "access/xact.h"
#include "commands/trigger.h"
#include "executor/executor.h"
#include "miscadmin.h"
#include "storage/lmgr.h"
#include "tcop/utility.h"
#include "utils/acl.h"
#include "utils/rel.h"

PG_MODULE_MAGIC;

static void
check_target(Relation rel, Oid candidate_type)
{
	AclResult	permission = pg_class_aclcheck(RelationGetRelid(rel), GetUserId(), ACL_INSERT);

	PreventCommandIfReadOnly("speculative_insert()");
	if (permission != ACLCHECK_OK)
		aclcheck_error(permission, OBJECT_TABLE, RelationGetRelationName(rel));
	if (rel->rd_rel->relkind != RELKIND_RELATION)
		ereport(ERROR,
				errcode(ERRCODE_WRONG_OBJECT_TYPE),
				errmsg("\"%s\" is not a plain table", RelationGetRelationName(rel)));
	if (candidate_type != rel->rd_rel->reltype)
		ereport(ERROR,
				errcode(ERRCODE_DATATYPE_MISMATCH),
				errmsg("the candidate is not a row of \"%s\"", RelationGetRelationName(rel)),
				errhint("Cast it to the table's row type."));
}

PG_FUNCTION_INFO_V1(epistemic_probe_speculative_insert);
Datum
epistemic_probe_speculative_insert(PG_FUNCTION_ARGS)
{
	Relation	rel = table_open(PG_GETARG_OID(0), RowExclusiveLock);
	EState	   *estate = CreateExecutorState();
	ResultRelInfo *target = makeNode(ResultRelInfo);
	TupleTableSlot *slot;
	TransactionId xid;
	uint32		token;

	check_target(rel, get_fn_expr_argtype(fcinfo->flinfo, 1));
	slot = table_slot_create(rel, NULL);
	ExecStoreHeapTupleDatum(PG_GETARG_DATUM(1), slot);
	InitResultRelInfo(target, rel, 0, NULL, 0);
	ExecOpenIndices(target, false);

	AfterTriggerBeginQuery();
	xid = GetCurrentTransactionId();
	token = SpeculativeInsertionLockAcquire(xid);
	table_tuple_insert_speculative(rel, slot, GetCurrentCommandId(true), 0, NULL, token);
	if (target->ri_NumIndices > 0)
		ExecInsertIndexTuples(target, slot, estate, false, false, NULL, NIL, false);
	table_tuple_complete_speculative(rel, slot, token, PG_GETARG_BOOL(2));
	SpeculativeInsertionLockRelease(xid);
	AfterTriggerEndQuery(estate);

	ExecCloseResultRelations(estate);
	ExecResetTupleTable(estate->es_tupleTable, false);
	ExecCloseIndices(target);
	ExecDropSingleTupleTableSlot(slot);
	FreeExecutorState(estate);
	table_close(rel, NoLock);
	PG_RETURN_VOID();
}
