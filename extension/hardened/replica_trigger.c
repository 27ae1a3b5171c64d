/*-------------------------------------------------------------------------
 *
 * replica_trigger.c
 *		Keeps the table owner's triggers from writing in a subscription's name.
 *
 * A replicated row is stored with the entitlement of the subscription's owner.
 * A BEFORE trigger that fires in replica mode gets to change it first, and runs
 * as the table's owner so that it gains nothing by that.  It may set the
 * table's own columns, but the nine must stay as they were sent.
 *
 *-------------------------------------------------------------------------
 */
#include "postgres.h"

#include "catalog/pg_type_d.h"
#include "commands/trigger.h"
#include "hardened/hardened.h"
#include "miscadmin.h"
#include "replication/logicalworker.h"
#include "replication/worker_internal.h"
#include "utils/acl.h"
#include "utils/lsyscache.h"

static needs_fmgr_hook_type next_needs_fmgr_hook;
static fmgr_hook_type next_fmgr_hook;

/* The function that watch_trigger() stands in for, until it is entered. */
static PGFunction watched_function;

static void
check_same_facts(TriggerData *trigger, HeapTuple sent, HeapTuple returned)
{
	TupleDesc	desc = RelationGetDescr(trigger->tg_relation);
	TupleTableSlot *before = MakeSingleTupleTableSlot(desc, &TTSOpsHeapTuple);
	TupleTableSlot *after = MakeSingleTupleTableSlot(desc, &TTSOpsHeapTuple);

	check_column_types(trigger->tg_relation);
	slot_getsomeattrs(ExecStoreHeapTuple(sent, before, false), FACT_COLUMNS);
	slot_getsomeattrs(ExecStoreHeapTuple(returned, after, false), FACT_COLUMNS);
	for (int column = 0; column < FACT_COLUMNS; column++)
		if (column_changed(before, after, column))
			ereport(ERROR,
					errcode(ERRCODE_INSUFFICIENT_PRIVILEGE),
					errmsg("epistemic entitlement: trigger \"%s\" may not change %s of a replicated row",
						   trigger->tg_trigger->tgname, fact_column_name(column)),
					errdetail("The row is written with the entitlement of the subscription's owner."));
	ExecDropSingleTupleTableSlot(before);
	ExecDropSingleTupleTableSlot(after);
}

static Datum
watch_trigger(PG_FUNCTION_ARGS)
{
	TriggerData *trigger = CALLED_AS_TRIGGER(fcinfo) ? (TriggerData *) fcinfo->context : NULL;
	Datum		result;

	fcinfo->flinfo->fn_addr = watched_function;
	result = FunctionCallInvoke(fcinfo);

	if (trigger != NULL && relation_is_epistemic(trigger->tg_relation) && DatumGetPointer(result) != NULL &&
		TRIGGER_FIRED_BEFORE(trigger->tg_event) && TRIGGER_FIRED_FOR_ROW(trigger->tg_event) &&
		!TRIGGER_FIRED_BY_DELETE(trigger->tg_event))
		check_same_facts(trigger, TRIGGER_FIRED_BY_UPDATE(trigger->tg_event) ? trigger->tg_newtuple : trigger->tg_trigtuple,
						 (HeapTuple) DatumGetPointer(result));
	return result;
}

static bool
needs_watching(Oid function)
{
	return (IsLogicalWorker() && get_func_rettype(function) == TRIGGEROID) ||
		(next_needs_fmgr_hook && next_needs_fmgr_hook(function));
}

/* The hook is not shown the arguments, but it can say what is called with them. */
static void
watch_call(FmgrHookEventType event, FmgrInfo *function, Datum *private)
{
	if (next_fmgr_hook)
		next_fmgr_hook(event, function, private);
	if (event == FHET_START && subscription_is_writing() && function->fn_addr != watch_trigger &&
		!member_can_set_role(GetUserId(), MySubscription->owner))
	{
		watched_function = function->fn_addr;
		function->fn_addr = watch_trigger;
	}
}

void
replica_trigger_initialize(void)
{
	next_needs_fmgr_hook = needs_fmgr_hook;
	needs_fmgr_hook = needs_watching;
	next_fmgr_hook = fmgr_hook;
	fmgr_hook = watch_call;
}
