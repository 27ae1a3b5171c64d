/*-------------------------------------------------------------------------
 *
 * running.c
 *		Follows the query that the executor is running.
 *
 *-------------------------------------------------------------------------
 */
#include "postgres.h"

#include "executor/executor.h"
#include "hardened/hardened.h"

static QueryDesc *running_query;	/* the innermost */
static ExecutorRun_hook_type next_executor_run;
static ExecutorFinish_hook_type next_executor_finish;

static void
follow_run(QueryDesc *query, ScanDirection direction, uint64 count)
{
	QueryDesc  *outer = running_query;

	running_query = query;
	PG_TRY();
	{
		(next_executor_run ? next_executor_run : standard_ExecutorRun) (query, direction, count);
	}
	PG_FINALLY();
	{
		running_query = outer;
	}
	PG_END_TRY();
}

/* A writable CTE that nothing reads runs here. */
static void
follow_finish(QueryDesc *query)
{
	QueryDesc  *outer = running_query;

	running_query = query;
	PG_TRY();
	{
		(next_executor_finish ? next_executor_finish : standard_ExecutorFinish) (query);
	}
	PG_FINALLY();
	{
		running_query = outer;
	}
	PG_END_TRY();
}

void
running_initialize(void)
{
	next_executor_run = ExecutorRun_hook;
	ExecutorRun_hook = follow_run;
	next_executor_finish = ExecutorFinish_hook;
	ExecutorFinish_hook = follow_finish;
}

bool
query_is_running(void)
{
	return running_query != NULL;
}

/*
 * Arbitration cannot run in parallel mode, which only CREATE TABLE AS would
 * allow.  It creates its table just before its plan starts, and the executor
 * takes no workers for a plan that it believes to have started already.
 */
void
keep_query_serial(void)
{
	if (running_query != NULL && running_query->dest->mydest == DestIntoRel)
		running_query->already_executed = true;
}

/*
 * We changed the row after the executor had held it to the policies.  Which of
 * the query's inserts it came from is not known, so it must satisfy them all.
 */
void
recheck_policies(Relation rel, TupleTableSlot *slot)
{
	EState	   *estate = running_query ? running_query->estate : NULL;

	if (estate == NULL)
		return;
	foreach_ptr(ResultRelInfo, target,
				list_concat_copy(estate->es_opened_result_relations, estate->es_tuple_routing_result_relations))
	{
		if (target->ri_RelationDesc == rel && target->ri_WithCheckOptions != NIL)
			ExecWithCheckOptions(WCO_RLS_INSERT_CHECK, target, slot, estate);
	}
}
