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
 * at the commit, so this lasts until the transaction ends.
 *
 *-------------------------------------------------------------------------
 */
#include "postgres.h"

#include "access/xact.h"
#include "hardened/hardened.h"
#include "miscadmin.h"
#include "utils/fmgrprotos.h"
#include "utils/guc.h"

static needs_fmgr_hook_type needs_hook_before_confining;
static fmgr_hook_type hook_before_confining;

/* Valid from an erasure that queued work for a foreign key, until the transaction ends. */
static Oid	eraser;

/* The function that call_confined() stands in for, until it is entered. */
static PGFunction confined_function;

void
confine_triggered_code(void)
{
	eraser = GetUserId();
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
	PG_TRY();
	{
		result = FunctionCallInvoke(fcinfo);
	}
	PG_FINALLY();
	{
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
must_confine(void)
{
	if (!OidIsValid(eraser) || InSecurityRestrictedOperation() || !trigger_is_running())
		return false;
	return InLocalUserIdChange() && GetUserId() != eraser && !superuser();
}

static bool
may_need_confining(Oid function)
{
	return OidIsValid(eraser) || (needs_hook_before_confining && needs_hook_before_confining(function));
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
		eraser = InvalidOid;
}

void
confine_initialize(void)
{
	needs_hook_before_confining = needs_fmgr_hook;
	needs_fmgr_hook = may_need_confining;
	hook_before_confining = fmgr_hook;
	fmgr_hook = confine_call;
	RegisterXactCallback(forget_eraser, NULL);
}
