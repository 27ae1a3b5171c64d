/*-------------------------------------------------------------------------
 *
 * adopt.c
 *		The conveniences that a table gets when it becomes epistemic.
 *
 * The owner may undo them, and no guard relies on them.  A restore gets none,
 * since the dump says what the table had.
 *
 *-------------------------------------------------------------------------
 */
#include "postgres.h"

#include "access/htup_details.h"
#include "access/xact.h"
#include "catalog/pg_authid_d.h"
#include "catalog/pg_constraint.h"
#include "commands/event_trigger.h"
#include "commands/tablecmds.h"
#include "hardened/hardened.h"
#include "miscadmin.h"
#include "nodes/makefuncs.h"
#include "utils/lsyscache.h"

/*
 * As part of the current command.  An event trigger may have given the table
 * away by now, so the user's own rights will not do.  No action that comes
 * here runs user code.
 */
static void
alter_table(Oid relid, AlterTableType subtype, const char *name, Node *definition)
{
	AlterTableCmd *action = makeNode(AlterTableCmd);
	Oid			user;
	int			context;

	action->subtype = subtype;
	action->name = name ? pstrdup(name) : NULL;
	action->def = definition;

	GetUserIdAndSecContext(&user, &context);
	SetUserIdAndSecContext(BOOTSTRAP_SUPERUSERID, context | SECURITY_LOCAL_USERID_CHANGE);
	EventTriggerInhibitCommandCollection();
	PG_TRY();
	{
		AlterTableInternal(relid, list_make1(action), true);
	}
	PG_FINALLY();
	{
		EventTriggerUndoInhibitCommandCollection();
		SetUserIdAndSecContext(user, context);
	}
	PG_END_TRY();
	CommandCounterIncrement();
}

/* A partitioned table that names no access method takes ours from its partition. */
void
adopt_parent(Oid relid)
{
	alter_table(relid, AT_SetAccessMethod, EPISTEMIC_NAME, NULL);
}

static bool
kind_can_be_made_nullable(Relation rel)
{
	HeapTuple	constraint = findNotNullConstraintAttnum(RelationGetRelid(rel), COL_KIND + 1);
	Oid			key;
	Bitmapset  *key_columns = get_primary_key_attnos(RelationGetRelid(rel), true, &key);

	return constraint != NULL && ((Form_pg_constraint) GETSTRUCT(constraint))->coninhcount == 0 &&
		rel->rd_rel->relreplident != REPLICA_IDENTITY_INDEX &&
		!bms_is_member(COL_KIND + 1 - FirstLowInvalidHeapAttributeNumber, key_columns);
}

/* The executor checks NOT NULL before we can replace a null kind by the writer's, so the constraint goes. */
void
apply_table_defaults(Oid relid)
{
	Relation	rel = table_open(relid, AccessShareLock);
	const char *kind = fact_column_name(COL_KIND);
	bool		make_nullable;
	bool		has_default;

	check_column_types(rel);
	make_nullable = kind_can_be_made_nullable(rel);
	has_default = TupleDescAttr(RelationGetDescr(rel), COL_KIND)->atthasdef;
	table_close(rel, NoLock);

	if (make_nullable)
		alter_table(relid, AT_DropNotNull, kind, NULL);
	if (!has_default)
		alter_table(relid, AT_ColumnDefault, kind,
					(Node *) makeFuncCall(list_make2(makeString(EPISTEMIC_NAME), makeString("writer_kind")),
										  NIL, COERCE_EXPLICIT_CALL, -1));
}

static void
set_replica_identity(Oid relid, char identity)
{
	ReplicaIdentityStmt *choice = makeNode(ReplicaIdentityStmt);

	choice->identity_type = identity;
	alter_table(relid, AT_ReplicaIdentity, NULL, (Node *) choice);
}

/*
 * An eviction is an UPDATE to a subscriber, so a table with no key gets the
 * identity FULL.  But PostgreSQL refuses updates of a published table whose
 * identity has a generated column, so a table that has come to have both such
 * a column and a primary key goes back to the key.
 */
void
adjust_replica_identity(Oid relid, bool key_or_generated_added)
{
	Relation	rel = table_open(relid, AccessShareLock);
	TupleConstr *constraints = RelationGetDescr(rel)->constr;
	bool		generates = constraints && (constraints->has_generated_stored || constraints->has_generated_virtual);
	char		identity = rel->rd_rel->relreplident;
	bool		keyed = OidIsValid(RelationGetPrimaryKeyIndex(rel, false));
	bool		identified = identity == REPLICA_IDENTITY_DEFAULT ? keyed : has_replica_identity(rel);

	table_close(rel, NoLock);
	if (!identified && identity != REPLICA_IDENTITY_NOTHING)
		set_replica_identity(relid, REPLICA_IDENTITY_FULL);
	else if (identity == REPLICA_IDENTITY_FULL && keyed && generates && key_or_generated_added)
	{
		ereport(NOTICE,
				errmsg("the replica identity of epistemic table \"%s\" is now its primary key", get_rel_name(relid)),
				errdetail("With FULL and a generated column, it could not be updated while it is published."));
		set_replica_identity(relid, REPLICA_IDENTITY_DEFAULT);
	}
}
