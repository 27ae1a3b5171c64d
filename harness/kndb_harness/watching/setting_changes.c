/*
 * setting_changes.c
 *		Tells a session's client of each new value that some settings take,
 *		even one that is gone again by the end of the statement.
 *
 * The client names the settings as it connects.  Their values are compared
 * with the last ones seen whenever a query or a utility statement starts or
 * ends, at any depth.  A custom setting is also looked at just before it is
 * overwritten, so none of its values is missed.  Each change is sent as an
 * INFO message, which no setting can silence; setting_changes.py reads them.
 *
 * The client also names the routines that give one of the settings a value of
 * their own.  A change that is made while one of those runs is marked so.
 */
#include "postgres.h"

#include "access/parallel.h"
#include "access/xact.h"
#include "executor/executor.h"
#include "fmgr.h"
#include "miscadmin.h"
#include "tcop/tcopprot.h"
#include "tcop/utility.h"
#include "utils/guc.h"
#include "utils/guc_tables.h"
#include "utils/memutils.h"

PG_MODULE_MAGIC;

PGDLLEXPORT void _PG_init(void);

typedef struct Watched
{
	char	   *name;
	char	   *value;			/* as last seen; NULL while it is undefined */
	bool		seen;
} Watched;

static char *setting_names;		/* separated by commas */
static char *routine_oids;		/* likewise */

static bool lists_parsed;
static List *watched;
static List *routines;
static int	routines_running;
static int	argumentless_running;	/* of those */
static bool restoring;			/* a transaction has ended since the last look */

static ExecutorStart_hook_type next_start;
static ExecutorEnd_hook_type next_end;
static ProcessUtility_hook_type next_utility;
static needs_fmgr_hook_type next_needs_hook;
static fmgr_hook_type next_fmgr_hook;

static void look(bool entering);

static void
parse_lists(void)
{
	MemoryContext outer;

	if (lists_parsed || MyBackendType != B_BACKEND || IsParallelWorker())
		return;
	lists_parsed = true;
	outer = MemoryContextSwitchTo(TopMemoryContext);
	for (char *name = strtok(pstrdup(setting_names), ","); name; name = strtok(NULL, ","))
	{
		Watched    *setting = palloc0(sizeof(Watched));

		setting->name = name;
		watched = lappend(watched, setting);
	}
	for (char *oid = strtok(pstrdup(routine_oids), ","); oid; oid = strtok(NULL, ","))
		routines = lappend_oid(routines, atooid(oid));
	MemoryContextSwitchTo(outer);
}

static struct config_generic *
record_of(const char *name)
{
#if PG_VERSION_NUM >= 160000
	return find_option(name, false, true, ERROR);
#else
	struct config_generic **records = get_guc_variables();

	for (int i = 0; i < GetNumConfigOptions(); i++)
		if (pg_strcasecmp(records[i]->name, name) == 0)
			return records[i];
	return NULL;
#endif
}

static void
before_overwriting(const char *value pg_attribute_unused(), void *extra pg_attribute_unused())
{
	look(false);
}

/* Says how a setting came by its new value.  setting_changes.py has the words too. */
static const char *
cause_of(const Watched *setting, const char *value, const struct config_generic *record, bool entering)
{
	bool		by_clause = record != NULL && record->stack != NULL && record->stack->state == GUC_SAVE;

	if (!setting->seen)
		return "start";
	/* A setting that had no value is left empty by a rollback. */
	if (restoring && (setting->value != NULL || value[0] == '\0'))
		return "start";
	if (by_clause && (entering || routines_running > 0))
		return "clause";
	if (argumentless_running > 0)
		return "argumentless";
	if (routines_running > 0)
		return "routine";
	return setting->value == NULL ? "defined" : "session";
}

/*
 * Reports each setting that has changed since the last look.  `entering` says
 * that one of the routines is about to run, its SET clauses already in force.
 */
static void
look(bool entering)
{
	ListCell   *cell;

	if (!IsTransactionState())
		return;
	parse_lists();
	foreach(cell, watched)
	{
		Watched    *setting = lfirst(cell);
		const char *value = GetConfigOption(setting->name, true, false);
		struct config_generic *record;
		const char *cause;

		/* The client cannot hear what is sent before its first query. */
		if (!setting->seen && debug_query_string == NULL)
			continue;
		if (setting->seen && (value == NULL || (setting->value && strcmp(value, setting->value) == 0)))
			continue;
		record = record_of(setting->name);
		if (record != NULL && (record->flags & GUC_CUSTOM_PLACEHOLDER))
			((struct config_string *) record)->assign_hook = before_overwriting;
		cause = cause_of(setting, value, record, entering);
		if (setting->value != NULL)
			pfree(setting->value);
		setting->value = value ? MemoryContextStrdup(TopMemoryContext, value) : NULL;
		setting->seen = true;
		ereport(INFO,
				errmsg_internal("%s", setting->name),
				errdetail_internal("=%s", setting->value ? setting->value : ""),
				errhint("%s", cause));
	}
	restoring = false;
}

static void
on_query_start(QueryDesc *query, int flags)
{
	look(false);
	(next_start ? next_start : standard_ExecutorStart) (query, flags);
}

static void
on_query_end(QueryDesc *query)
{
	look(false);
	(next_end ? next_end : standard_ExecutorEnd) (query);
}

static void
on_utility(PlannedStmt *statement, const char *text, bool read_only, ProcessUtilityContext context,
		   ParamListInfo params, QueryEnvironment *environment, DestReceiver *receiver,
		   QueryCompletion *completion)
{
	look(false);
	(next_utility ? next_utility : standard_ProcessUtility)
		(statement, text, read_only, context, params, environment, receiver, completion);
	look(false);
}

/* This also keeps the planner from inlining the routine, after which nothing would show that it ran. */
static bool
needs_hook(Oid routine)
{
	parse_lists();
	return list_member_oid(routines, routine) || (next_needs_hook && next_needs_hook(routine));
}

static void
on_routine(FmgrHookEventType event, FmgrInfo *routine, Datum *private)
{
	if (list_member_oid(routines, routine->fn_oid))
	{
		int			change = event == FHET_START ? 1 : -1;

		if (event != FHET_ABORT)
			look(event == FHET_START);
		routines_running += change;
		if (routine->fn_nargs == 0)
			argumentless_running += change;
	}
	if (next_fmgr_hook)
		next_fmgr_hook(event, routine, private);
}

/* The values that the end of a transaction puts back have all been seen before. */
static void
on_transaction(XactEvent event, void *arg pg_attribute_unused())
{
	if (event == XACT_EVENT_PRE_COMMIT || event == XACT_EVENT_PRE_PREPARE)
		look(false);
	else
		restoring = true;
}

static void
on_subtransaction(SubXactEvent event, SubTransactionId own pg_attribute_unused(),
				  SubTransactionId parent pg_attribute_unused(), void *arg pg_attribute_unused())
{
	if (event == SUBXACT_EVENT_START_SUB)
		look(false);
	else if (event == SUBXACT_EVENT_ABORT_SUB)
		restoring = true;
}

void
_PG_init(void)
{
	DefineCustomStringVariable("kndb_fuzz.watched_settings", "Settings whose changes are reported.", NULL,
							   &setting_names, "", PGC_BACKEND, 0, NULL, NULL, NULL);
	DefineCustomStringVariable("kndb_fuzz.setting_routines", "Routines that choose such a value.", NULL,
							   &routine_oids, "", PGC_BACKEND, 0, NULL, NULL, NULL);
	next_start = ExecutorStart_hook;
	ExecutorStart_hook = on_query_start;
	next_end = ExecutorEnd_hook;
	ExecutorEnd_hook = on_query_end;
	next_utility = ProcessUtility_hook;
	ProcessUtility_hook = on_utility;
	next_needs_hook = needs_fmgr_hook;
	needs_fmgr_hook = needs_hook;
	next_fmgr_hook = fmgr_hook;
	fmgr_hook = on_routine;
	RegisterXactCallback(on_transaction, NULL);
	RegisterSubXactCallback(on_subtransaction, NULL);
}
