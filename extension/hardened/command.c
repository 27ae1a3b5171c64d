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

#include "access/xact.h"
#include "catalog/namespace.h"
#include "hardened/hardened.h"
#include "miscadmin.h"
#include "storage/procnumber.h"
#include "tcop/utility.h"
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

static bool
is_key_or_generated(Node *definition)
{
	if (IsA(definition, Constraint))
		return ((Constraint *) definition)->contype == CONSTR_PRIMARY ||
			((Constraint *) definition)->contype == CONSTR_GENERATED;
	foreach_ptr(Node, constraint, castNode(ColumnDef, definition)->constraints)
	{
		if (is_key_or_generated(constraint))
			return true;
	}
	return false;
}

static void
push_command(Command *command, Node *statement)
{
	*command = (Command) {
		.outer = current_command,
		.changes_owner = IsA(statement, AlterOwnerStmt) || IsA(statement, ReassignOwnedStmt),
		.changes_members = IsA(statement, AlterExtensionContentsStmt),
	};
	if (IsA(statement, AlterTableStmt))
	{
		foreach_node(AlterTableCmd, action, ((AlterTableStmt *) statement)->cmds)
		{
			command->sets_access_method |= action->subtype == AT_SetAccessMethod;
			command->changes_owner |= action->subtype == AT_ChangeOwner;
			command->sets_replica_identity |= action->subtype == AT_ReplicaIdentity;
			command->adds_key_or_generated |= (action->subtype == AT_AddColumn || action->subtype == AT_AddConstraint) &&
				is_key_or_generated(action->def);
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
	list_free(command->rewrite_targets);
	list_free(command->relinked);
	list_free(command->doomed);
	list_free(command->dropped);
	list_free(command->rekeyed);
}

/*
 * A session's first temporary table makes it clear out what the last user of
 * its schema left.  That could be a link which two transactions made between
 * them, so that neither saw it.
 */
static void
prepare_temporary_schema(Node *statement)
{
	static bool prepared;
	Oid			schema;
	Oid			toast_schema;

	if (prepared || GetCommandLogLevel(statement) != LOGSTMT_DDL)
		return;
	GetTempNamespaceState(&schema, &toast_schema);
	prepared = OidIsValid(schema) ||
		!OidIsValid(schema = get_namespace_oid(psprintf("pg_temp_%d", MyProcNumber), true)) ||
		!loosen_temporary_extensions(schema);
}

static void
run_command(Command *command, PlannedStmt *plan, const char *sql, bool read_only_tree, ProcessUtilityContext context,
			ParamListInfo params, QueryEnvironment *environment, DestReceiver *dest, QueryCompletion *completion)
{
	Node	   *statement = plan->utilityStmt;
	bool		ties_to_extension = IsA(statement, AlterExtensionContentsStmt) || IsA(statement, AlterObjectDependsStmt) ||
		IsA(statement, AlterObjectSchemaStmt);
	Oid			superseded = InvalidOid;
	Update	   *update;

	if (IsA(statement, IndexStmt) && absorb_create_index((IndexStmt *) statement, &superseded))
		return;
	if (IsA(statement, CopyStmt))
		refuse_binary_records((CopyStmt *) statement);
	if (IsA(statement, CopyStmt) && restore_log((CopyStmt *) statement, sql, completion))
		return;
	prepare_temporary_schema(statement);
	update = begin_update(statement);

	(next_utility_hook ? next_utility_hook : standard_ProcessUtility)
		(plan, sql, read_only_tree, context, params, environment, dest, completion);

	if (update != NULL)
		end_update(update);
	if (OidIsValid(superseded))
		drop_superseded_index(superseded);
	check_command_outcome(command);
	if (ties_to_extension || command->touched != NIL)
	{
		CommandCounterIncrement();
		if (OidIsValid(command->enlarged_extension))
			check_new_members(command->enlarged_extension);
		(void) loosen_temporary_extensions(InvalidOid);
	}
}

static void
follow_utility(PlannedStmt *plan, const char *sql, bool read_only_tree, ProcessUtilityContext context,
			   ParamListInfo params, QueryEnvironment *environment, DestReceiver *dest, QueryCompletion *completion)
{
	Command    *command;

	/* pg_upgrade puts back exactly what was there, the slot index included. */
	if (context == PROCESS_UTILITY_SUBCOMMAND || IsA(plan->utilityStmt, TransactionStmt) || IsBinaryUpgrade)
	{
		(next_utility_hook ? next_utility_hook : standard_ProcessUtility)
			(plan, sql, read_only_tree, context, params, environment, dest, completion);
		return;
	}

	command = MemoryContextAlloc(TopMemoryContext, sizeof(Command));
	push_command(command, plan->utilityStmt);
	PG_TRY();
	{
		run_command(command, plan, sql, read_only_tree, context, params, environment, dest, completion);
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
