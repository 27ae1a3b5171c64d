/*-------------------------------------------------------------------------
 *
 * confine.c
 *		Keeps code that an erasure sets off from changing the eraser's session.
 *
 * A foreign key acts as the owner of the table that has it, and so do that
 * table's triggers.  But they run in the eraser's session.  They could set its
 * search_path, replace a prepared statement or a cursor, or leave a temporary
 * view, and the eraser's next statement would run their code.
 *
 * So each of their functions runs as a security-restricted operation, and its
 * settings are undone.  We cannot treat the whole erasure that way, because
 * PostgreSQL would then refuse to defer a constraint.  Deferred triggers fire
 * at the commit, so this lasts until the transaction ends.  For the same reason
 * the restriction is lifted while a statement of theirs fires its triggers,
 * which are then confined one by one.
 *
 *-------------------------------------------------------------------------
 */
#include "postgres.h"

#include "access/htup_details.h"
#include "access/xact.h"
#include "catalog/pg_proc.h"
#include "catalog/pg_range.h"
#include "catalog/pg_type_d.h"
#include "executor/executor.h"
#include "hardened/hardened.h"
#include "miscadmin.h"
#include "utils/fmgrprotos.h"
#include "utils/guc.h"
#include "utils/syscache.h"

static needs_fmgr_hook_type needs_hook_before_confining;
static fmgr_hook_type hook_before_confining;
static ExecutorFinish_hook_type finish_before_confining;

/* From an erasure that queued work for a foreign key, until the transaction ends. */
static bool has_erased;

/* Whose code is left alone.  InvalidOid once two roles have erased, since one may be the other's trigger. */
static Oid	eraser;

static int	confined_calls;		/* that are running */

/* The function that call_confined() stands in for, until it is entered. */
static PGFunction confined_function;

void
confine_triggered_code(void)
{
	eraser = !has_erased || eraser == GetUserId() ? GetUserId() : InvalidOid;
	has_erased = true;
}

/* After an error, the abort puts back the user and the settings. */
static Datum
call_confined(PG_FUNCTION_ARGS)
{
	PGFunction	function = confined_function;
	int			settings_level = NewGUCNestLevel();
	List	   *cursors = shield_cursors();
	Oid			user;
	int			context;
	Datum		result;

	GetUserIdAndSecContext(&user, &context);
	SetUserIdAndSecContext(user, context | SECURITY_RESTRICTED_OPERATION);

	fcinfo->flinfo->fn_addr = function;
	confined_calls++;
	PG_TRY();
	{
		result = FunctionCallInvoke(fcinfo);
	}
	PG_FINALLY();
	{
		confined_calls--;
		release_cursors(cursors);
	}
	PG_END_TRY();

	AtEOXact_GUC(false, settings_level);
	SetUserIdAndSecContext(user, context);
	return result;
}

static bool
trigger_is_running(void)
{
	LOCAL_FCINFO(call, 0);

	InitFunctionCallInfoData(*call, NULL, 0, InvalidOid, NULL, NULL);
	return DatumGetInt32(pg_trigger_depth(call)) > 0;
}

static bool
user_is_distrusted(void)
{
	return InLocalUserIdChange() && GetUserId() != eraser && !superuser();
}

static bool
must_confine(void)
{
	return has_erased && !InSecurityRestrictedOperation() && trigger_is_running() && user_is_distrusted();
}

/* This is where a statement defers its triggers.  After an error, the abort puts back the restriction. */
static void
finish_unrestricted(QueryDesc *query)
{
	ExecutorFinish_hook_type finish = finish_before_confining ? finish_before_confining : standard_ExecutorFinish;
	Oid			user;
	int			context;

	if (confined_calls == 0 || !user_is_distrusted())
	{
		finish(query);
		return;
	}
	GetUserIdAndSecContext(&user, &context);
	SetUserIdAndSecContext(user, context & ~SECURITY_RESTRICTED_OPERATION);
	finish(query);
	SetUserIdAndSecContext(user, context);
}

static bool
is_subtype_diff(Form_pg_proc function)
{
	Relation	catalog;
	SysScanDesc scan;
	HeapTuple	row;
	bool		found = false;

	if (function->prorettype != FLOAT8OID || function->pronargs != 2 ||
		function->proargtypes.values[0] != function->proargtypes.values[1])
		return false;

	catalog = table_open(RangeRelationId, AccessShareLock);
	scan = systable_beginscan(catalog, InvalidOid, false, NULL, 0, NULL);
	while (!found && (row = systable_getnext(scan)) != NULL)
		found = ((Form_pg_range) GETSTRUCT(row))->rngsubdiff == function->oid;
	systable_endscan(scan);
	table_close(catalog, AccessShareLock);
	return found;
}

/*
 * This is asked when a call is set up, and a yes keeps the function from being
 * inlined.  A trigger's own call is set up just before it counts as running.
 * That of a range type's function is set up once for the whole session.
 */
static bool
may_need_confining(Oid function)
{
	HeapTuple	row = SearchSysCache1(PROCOID, ObjectIdGetDatum(function));
	bool		needed = false;

	if (HeapTupleIsValid(row))
	{
		Form_pg_proc form = (Form_pg_proc) GETSTRUCT(row);

		needed = (has_erased && (form->prorettype == TRIGGEROID || trigger_is_running())) || is_subtype_diff(form);
		ReleaseSysCache(row);
	}
	return needed || (needs_hook_before_confining && needs_hook_before_confining(function));
}

static void
confine_call(FmgrHookEventType event, FmgrInfo *function, Datum *private)
{
	if (hook_before_confining)
		hook_before_confining(event, function, private);
	if (event == FHET_START && function->fn_addr != call_confined && must_confine())
	{
		confined_function = function->fn_addr;
		function->fn_addr = call_confined;
	}
}

static void
forget_eraser(XactEvent event, void *argument)
{
	if (event == XACT_EVENT_COMMIT || event == XACT_EVENT_ABORT || event == XACT_EVENT_PREPARE)
		has_erased = false;
}

void
confine_initialize(void)
{
	needs_hook_before_confining = needs_fmgr_hook;
	needs_fmgr_hook = may_need_confining;
	hook_before_confining = fmgr_hook;
	fmgr_hook = confine_call;
	finish_before_confining = ExecutorFinish_hook;
	ExecutorFinish_hook = finish_unrestricted;
	RegisterXactCallback(forget_eraser, NULL);
}
