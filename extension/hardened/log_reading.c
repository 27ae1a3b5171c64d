/*-------------------------------------------------------------------------
 *
 * log_reading.c
 *		Hides the records of tables that are gone from the database's owner.
 *
 * That role reads the logs without a grant, for pg_dump, if it can read every
 * epistemic table.  But nothing says whether it could have read a table that
 * was dropped, or a temporary one.  To refuse it the logs would let any role
 * stop its dumps for good, and so would row-level security, which pg_dump turns
 * off.  So we add the condition that a policy would have added.
 *
 *-------------------------------------------------------------------------
 */
#include "postgres.h"

#include "catalog/namespace.h"
#include "catalog/pg_collation_d.h"
#include "catalog/pg_type_d.h"
#include "hardened/hardened.h"
#include "miscadmin.h"
#include "nodes/makefuncs.h"
#include "optimizer/plancat.h"
#include "parser/parse_relation.h"
#include "tcop/utility.h"
#include "utils/builtins.h"
#include "utils/fmgroids.h"
#include "utils/inval.h"
#include "utils/lsyscache.h"
#include "utils/plancache.h"
#include "utils/snapmgr.h"
#include "utils/syscache.h"

static get_relation_info_hook_type next_relation_info_hook;
static ProcessUtility_hook_type utility_hook_before_reading;

/* Is a COPY running that reads a table directly, with no query? */
static bool copying_table_out;

/* Has this session ever planned to read a log? */
static bool has_planned_reading;

bool
table_is_being_copied_out(void)
{
	return copying_table_out;
}

/* If the entry is a log that the query reads, what it asks of it.  Otherwise NULL. */
static RTEPermissionInfo *
log_read_by(Query *query, RangeTblEntry *entry)
{
	RTEPermissionInfo *wanted;

	if (entry->rtekind != RTE_RELATION || entry->perminfoindex == 0 || !MEMBER_IS_LOG(member_of(entry->relid)))
		return NULL;
	wanted = getRTEPermissionInfo(query->rteperminfos, entry);
	return (wanted->requiredPerms & ACL_SELECT) ? wanted : NULL;
}

/* has_table_privilege() is null for a table that does not exist now, whatever the query's snapshot shows. */
static Node *
table_is_readable(const RTEPermissionInfo *wanted, int entry_number)
{
	Var		   *relation = makeVar(entry_number, log_relation_column(member_of(wanted->relid)), REGCLASSOID,
								   -1, InvalidOid, 0);
	List	   *arguments = list_make3(makeConst(OIDOID, -1, InvalidOid, sizeof(Oid),
												 ObjectIdGetDatum(role_that_asks(wanted)), false, true),
									   makeRelabelType((Expr *) relation, OIDOID, -1, InvalidOid, COERCE_IMPLICIT_CAST),
									   makeConst(TEXTOID, -1, DEFAULT_COLLATION_OID, -1,
												 CStringGetTextDatum("SELECT"), false, false));

	return (Node *) makeFuncExpr(F_HAS_TABLE_PRIVILEGE_OID_OID_TEXT, BOOLOID, arguments, InvalidOid, DEFAULT_COLLATION_OID,
								 COERCE_EXPLICIT_CALL);
}

/*
 * A branch of a UNION ALL is planned after the query's own conditions have been
 * given their levels.  Raising those has ours tested first.  We do not follow
 * the conditions of a join, which the planner also derives from one another.
 */
static void
defer_conditions_on(RelOptInfo *parent, Oid log)
{
	for (; parent != NULL; parent = parent->parent)
	{
		if (parent->joininfo != NIL || parent->has_eclass_joins)
			refuse_access(log, "Without a grant, a UNION ALL of a log cannot be joined. Put it in a MATERIALIZED CTE.");
		foreach_node(RestrictInfo, condition, parent->baserestrictinfo)
			condition->security_level++;
	}
}

/* Every log that a plan reads comes by here. */
static void
add_condition(PlannerInfo *root, Oid relid, bool is_parent, RelOptInfo *rel)
{
	RangeTblEntry *entry = root->simple_rte_array[rel->relid];
	RTEPermissionInfo *wanted = log_read_by(root->parse, entry);

	if (next_relation_info_hook)
		next_relation_info_hook(root, relid, is_parent, rel);
	if (wanted == NULL)
		return;
	root->glob->dependsOnRole = has_planned_reading = true;
	if (!reads_log_without_grant(wanted))
		return;
	defer_conditions_on(rel->parent, relid);
	entry->securityQuals = lcons(list_make1(table_is_readable(wanted, rel->relid)), entry->securityQuals);
	root->qual_security_level++;
}

/* Whether a plan needs the condition depends on the role's memberships, which PostgreSQL 18.3 does not follow. */
static void
forget_plans(Datum argument, int cache, uint32 hash)
{
	if (has_planned_reading)
		ResetPlanCache();
}

static void
count_record(const Record *record, void *count)
{
	(*(int64 *) count)++;
}

/* The same COPY with a query for its table.  Since this is how pg_dump reads, it says what it leaves out. */
static CopyStmt *
copy_through_query(CopyStmt *original, Oid log)
{
	CopyStmt   *copy = copyObject(original);
	SelectStmt *query = makeNode(SelectStmt);
	int64		hidden = 0;

	foreach_ptr(Node, column, copy->attlist != NIL ? copy->attlist : list_make1(makeNode(A_Star)))
	{
		ResTarget  *target = makeNode(ResTarget);
		ColumnRef  *reference = makeNode(ColumnRef);

		reference->fields = list_make1(column);
		reference->location = target->location = -1;
		target->val = (Node *) reference;
		query->targetList = lappend(query->targetList, target);
	}
	copy->relation->inh = false;
	query->fromClause = list_make1(copy->relation);
	copy->query = (Node *) query;
	copy->relation = NULL;
	copy->attlist = NIL;

	visit_records(member_of(log), list_make1_oid(InvalidOid), GetActiveSnapshot(), AccessShareLock, count_record, &hidden);
	if (hidden > 0)
		ereport(WARNING,
				errmsg("records of dropped and temporary tables are left out of \"%s\"", get_rel_name(log)),
				errhint("To read them takes a grant of SELECT on the log, or pg_read_all_data."));
	return copy;
}

/* rights.c refuses the COPY if the name has come to mean a log by the time that PostgreSQL looks it up. */
static PlannedStmt *
prepare_copy_out(PlannedStmt *plan)
{
	CopyStmt   *copy = (CopyStmt *) plan->utilityStmt;
	RTEPermissionInfo wanted = {.type = T_RTEPermissionInfo, .requiredPerms = ACL_SELECT};

	if (!IsA(copy, CopyStmt) || copy->is_from || copy->relation == NULL)
		return plan;

	wanted.relid = RangeVarGetRelid(copy->relation, NoLock, true);
	wanted.selectedCols = bms_make_singleton(InvalidAttrNumber - FirstLowInvalidHeapAttributeNumber);
	if (!reads_log_without_grant(&wanted))
	{
		copying_table_out = true;
		return plan;
	}
	plan = copyObject(plan);
	plan->utilityStmt = (Node *) copy_through_query(copy, wanted.relid);
	return plan;
}

static void
follow_copy_out(PlannedStmt *plan, const char *sql, bool read_only_tree, ProcessUtilityContext context,
				ParamListInfo params, QueryEnvironment *environment, DestReceiver *dest, QueryCompletion *completion)
{
	bool		was_copying = copying_table_out;

	plan = prepare_copy_out(plan);
	PG_TRY();
	{
		(utility_hook_before_reading ? utility_hook_before_reading : standard_ProcessUtility)
			(plan, sql, read_only_tree, context, params, environment, dest, completion);
	}
	PG_FINALLY();
	{
		copying_table_out = was_copying;
	}
	PG_END_TRY();
}

void
log_reading_initialize(void)
{
	next_relation_info_hook = get_relation_info_hook;
	get_relation_info_hook = add_condition;
	utility_hook_before_reading = ProcessUtility_hook;
	ProcessUtility_hook = follow_copy_out;
	CacheRegisterSyscacheCallback(AUTHOID, forget_plans, 0);
	CacheRegisterSyscacheCallback(AUTHMEMROLEMEM, forget_plans, 0);
	CacheRegisterSyscacheCallback(DATABASEOID, forget_plans, 0);
}
