/*-------------------------------------------------------------------------
 *
 * erase.c
 *		erase() and prune(), the only ways in which a row leaves its table.
 *
 * Rows are deleted from the heap directly, so that no trigger, rule or policy of
 * the table's owner runs with the caller's rights or hides a row from them.
 * Foreign keys and ANALYZE do run other roles' code, as those roles.  That code
 * can alter or drop the table, so it runs when all else is done.
 *
 *-------------------------------------------------------------------------
 */
#include "postgres.h"

#include "access/xact.h"
#include "catalog/pg_type_d.h"
#include "commands/trigger.h"
#include "executor/executor.h"
#include "hardened/hardened.h"
#include "tcop/utility.h"
#include "utils/builtins.h"
#include "utils/guc.h"
#include "utils/snapmgr.h"
#include "utils/timestamp.h"

/* One of the two is null. */
typedef struct Sweep
{
	NullableDatum entity;
	NullableDatum closed_before;
	Removal    *removal;
	int64		rows;
	List	   *shrunk;			/* the tables that lost one */
} Sweep;

static const NullableDatum not_given = {.isnull = true};

/* Could this role have removed such a row itself? */
bool
may_erase(Oid role, bool live_row)
{
	static const Oid erase_types[] = {REGCLASSOID, INT4OID, TEXTOID};
	static const Oid prune_types[] = {REGCLASSOID, TIMESTAMPTZOID, TEXTOID};

	return may_execute(role, "erase", lengthof(erase_types), erase_types) ||
		(!live_row && may_execute(role, "prune", lengthof(prune_types), prune_types));
}

static bool
is_swept(const Sweep *sweep, TupleTableSlot *slot)
{
	Period		sys_time;

	if (!sweep->entity.isnull)
		return !slot->tts_isnull[COL_ENTITY] &&
			DatumGetInt32(slot->tts_values[COL_ENTITY]) == DatumGetInt32(sweep->entity.value);
	sys_time = period_from_datum(slot->tts_values[COL_SYS_TIME], slot->tts_isnull[COL_SYS_TIME]);
	return !period_is_open(&sys_time) && sys_time.upper.time < DatumGetTimestampTz(sweep->closed_before.value);
}

static void
sweep_row(Relation rel, TupleTableSlot *slot, void *state)
{
	Sweep	   *sweep = state;

	if (!is_swept(sweep, slot))
		return;
	refuse_if_speculative(ExecFetchSlotHeapTuple(slot, false, NULL));
	require_replica_identity(rel, CMD_DELETE);
	if (sweep->entity.isnull)
		removal_add_row(sweep->removal, RelationGetDescr(rel), slot->tts_values, slot->tts_isnull);
	simple_heap_delete(rel, &slot->tts_tid);
	queue_delete_checks(rel, &slot->tts_tid);
	sweep->rows++;
}

/* Queues the work of foreign keys, which run_foreign_keys() does. */
static void
sweep_tables(Sweep *sweep, List *relids)
{
	CommandCounterIncrement();
	PushActiveSnapshot(GetLatestSnapshot());
	foreach_oid(relid, relids)
	{
		Relation	rel = table_open(relid, NoLock);
		int64		rows_before = sweep->rows;

		refuse_if_busy(rel);
		if (relation_is_epistemic(rel))
			visit_rows(rel, GetActiveSnapshot(), sweep_row, sweep);
		if (sweep->rows > rows_before)
			sweep->shrunk = lappend_oid(sweep->shrunk, relid);
		table_close(rel, NoLock);
	}
	PopActiveSnapshot();
}

/* See confine.c.  An expression needs no function of its own to change a setting or to read a cursor. */
static void
run_foreign_keys(void)
{
	EState	   *estate = CreateExecutorState();
	int			settings_level = NewGUCNestLevel();
	List	   *cursors;

	PushActiveSnapshot(GetLatestSnapshot());
	cursors = shield_cursors();
	PG_TRY();
	{
		AfterTriggerEndQuery(estate);
	}
	PG_FINALLY();
	{
		release_cursors(cursors);
	}
	PG_END_TRY();
	ExecCloseResultRelations(estate);
	ExecResetTupleTable(estate->es_tupleTable, false);
	FreeExecutorState(estate);
	PopActiveSnapshot();
	AtEOXact_GUC(false, settings_level);
}

/* Both functions take the table, what to remove, and the reason. */
static int64
run_sweep(FunctionCallInfo fcinfo, const char *name, Sweep sweep)
{
	Oid			relid = PG_GETARG_OID(0);
	List	   *relids = list_make1_oid(relid);
	List	   *analyzed = NIL;
	char	   *reason;
	int64		records;

	require_preload();
	PreventCommandIfReadOnly(name);
	PreventCommandIfParallelMode(name);
	if (PG_ARGISNULL(0) || PG_ARGISNULL(1) || PG_ARGISNULL(2))
		ereport(ERROR, errcode(ERRCODE_NULL_VALUE_NOT_ALLOWED), errmsg("no argument of %s can be null", name));
	reason = text_to_cstring(PG_GETARG_TEXT_PP(2));
	if (reason[strspn(reason, " \t\r\n")] == '\0')
		ereport(ERROR, errcode(ERRCODE_INVALID_PARAMETER_VALUE), errmsg("%s needs a reason", name));

	sweep.removal = begin_removal();
	if (!sweep.entity.isnull)
		removal_add_entity(sweep.removal, InvalidOid, DatumGetInt32(sweep.entity.value), InvalidCommandId);

	AfterTriggerBeginQuery();

	/* '-' stands for the tables that are gone, whose records may still be about the entity. */
	if (OidIsValid(relid) || sweep.entity.isnull)
	{
		relids = lock_table_tree(relid, ShareRowExclusiveLock);
		sweep_tables(&sweep, relids);
	}
	records = remove_records(sweep.removal, relids);
	record_erasure(relid, reason, sweep.entity, sweep.closed_before, sweep.rows, records);
	if (!sweep.entity.isnull)
		analyzed = discard_statistics(sweep.shrunk);

	run_foreign_keys();
	renew_statistics(analyzed);
	return sweep.rows;
}

PG_FUNCTION_INFO_V1(epistemic_erase);
Datum
epistemic_erase(PG_FUNCTION_ARGS)
{
	PG_RETURN_INT64(run_sweep(fcinfo, "erase()", (Sweep) {fcinfo->args[1], not_given}));
}

PG_FUNCTION_INFO_V1(epistemic_prune);
Datum
epistemic_prune(PG_FUNCTION_ARGS)
{
	PG_RETURN_INT64(run_sweep(fcinfo, "prune()", (Sweep) {not_given, fcinfo->args[1]}));
}
