/*-------------------------------------------------------------------------
 *
 * command.c
 *		Follows utility commands, so that their outcome can be checked.
 *
 * DDL is judged by what it does, not by how it is spelled: ddl.c notes which
 * tables a command touches, and structure.c examines them when it ends.  That
 * holds however the command was reached and whatever it cascaded to.
 *
 *-------------------------------------------------------------------------
 */
#include "postgres.h"

#include "hardened/hardened.h"
#include "miscadmin.h"
#include "tcop/utility.h"
#include "utils/guc.h"
#include "utils/memutils.h"

Command    *current_command;

static ProcessUtility_hook_type next_utility_hook;

/* Some commands commit as they go, so no transaction's memory will do. */
void
command_note(List **list, Oid relid)
{
	MemoryContext caller = MemoryContextSwitchTo(TopMemoryContext);

	*list = list_append_unique_oid(*list, relid);
	MemoryContextSwitchTo(caller);
}

bool
table_is_busy(Oid relid)
{
	for (Command *command = current_command; command != NULL; command = command->outer)
		if (list_member_oid(command->busy, relid))
			return true;
	return false;
}

static void
push_command(Command *command, Node *statement)
{
	*command = (Command) {.outer = current_command};
	if (IsA(statement, AlterTableStmt))
	{
		foreach_node(AlterTableCmd, action, ((AlterTableStmt *) statement)->cmds)
		{
			command->sets_access_method |= action->subtype == AT_SetAccessMethod;
			command->detaches_concurrently |= action->subtype == AT_DetachPartition &&
				castNode(PartitionCmd, action->def)->concurrent;
		}
	}
	current_command = command;
}

static void
pop_command(Command *command)
{
	current_command = command->outer;
	list_free(command->touched);
	list_free(command->adopted);
	list_free(command->busy);
	list_free(command->core_altered);
	list_free(command->rewrite_targets);
	list_free(command->relinked);
	list_free(command->doomed);
}

/* Arbitration cannot run in parallel mode, which CREATE TABLE AS alone would allow. */
static int
forbid_parallel_fill(Node *statement)
{
	const char *method;
	int			level;

	if (IsA(statement, ExplainStmt))
		statement = castNode(Query, ((ExplainStmt *) statement)->query)->utilityStmt;
	if (statement == NULL || !IsA(statement, CreateTableAsStmt))
		return 0;
	method = ((CreateTableAsStmt *) statement)->into->accessMethod;
	if (strcmp(method ? method : default_table_access_method, EPISTEMIC_NAME) != 0)
		return 0;

	level = NewGUCNestLevel();
	set_config_option("max_parallel_workers_per_gather", "0", PGC_USERSET, PGC_S_SESSION,
					  GUC_ACTION_SAVE, true, 0, false);
	return level;
}

static void
follow_utility(PlannedStmt *plan, const char *sql, bool read_only_tree, ProcessUtilityContext context,
			   ParamListInfo params, QueryEnvironment *environment, DestReceiver *dest, QueryCompletion *completion)
{
	ProcessUtility_hook_type run = next_utility_hook ? next_utility_hook : standard_ProcessUtility;
	Node	   *statement = plan->utilityStmt;
	Command    *command;

	/* pg_upgrade puts back exactly what was there, the slot index included. */
	if (context == PROCESS_UTILITY_SUBCOMMAND || IsA(statement, TransactionStmt) || IsBinaryUpgrade)
	{
		run(plan, sql, read_only_tree, context, params, environment, dest, completion);
		return;
	}
	if (IsA(statement, IndexStmt) && absorb_create_index((IndexStmt *) statement))
		return;

	command = MemoryContextAlloc(TopMemoryContext, sizeof(Command));
	push_command(command, statement);
	PG_TRY();
	{
		int			settings_level = forbid_parallel_fill(statement);

		run(plan, sql, read_only_tree, context, params, environment, dest, completion);
		if (settings_level != 0)
			AtEOXact_GUC(true, settings_level);
		check_command_outcome(command);
	}
	PG_FINALLY();
	{
		pop_command(command);
		pfree(command);
	}
	PG_END_TRY();
}

void
command_initialize(void)
{
	next_utility_hook = ProcessUtility_hook;
	ProcessUtility_hook = follow_utility;
}
