/*-------------------------------------------------------------------------
 *
 * adopt.c
 *		Gives an epistemic table its slot index and its defaults.
 *
 *-------------------------------------------------------------------------
 */
#include "postgres.h"

#include "access/htup_details.h"
#include "access/xact.h"
#include "catalog/namespace.h"
#include "catalog/pg_constraint.h"
#include "commands/defrem.h"
#include "commands/tablecmds.h"
#include "commands/tablespace.h"
#include "hardened/hardened.h"
#include "miscadmin.h"
#include "nodes/makefuncs.h"
#include "parser/parser.h"
#include "tcop/utility.h"
#include "utils/acl.h"
#include "utils/builtins.h"
#include "utils/lsyscache.h"

/* As part of the current command, and with the current user's rights. */
void
run_alter_table(Oid relid, const char *action)
{
	char	   *sql = psprintf("ALTER TABLE %s %s",
							   quote_qualified_identifier(get_namespace_name(get_rel_namespace(relid)),
														  get_rel_name(relid)), action);
	PlannedStmt *plan = makeNode(PlannedStmt);

	plan->commandType = CMD_UTILITY;
	plan->utilityStmt = linitial_node(RawStmt, raw_parser(sql, RAW_PARSE_DEFAULT))->stmt;
	ProcessUtility(plan, sql, false, PROCESS_UTILITY_SUBCOMMAND, NULL, NULL, None_Receiver, NULL);
	CommandCounterIncrement();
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

/*
 * Conveniences, set once; the owner may undo them and no guard relies on them.
 *
 * The executor checks NOT NULL before we can replace a null kind by the
 * writer's, so the constraint goes.  An eviction is an UPDATE to a subscriber,
 * who stops if the table has no replica identity.
 */
void
apply_table_defaults(Oid relid)
{
	Relation	rel = table_open(relid, AccessShareLock);
	List	   *actions = NIL;

	check_column_types(rel);
	if (kind_can_be_made_nullable(rel))
		actions = lappend(actions, "ALTER ep_kind DROP NOT NULL");
	if (!TupleDescAttr(RelationGetDescr(rel), COL_KIND)->atthasdef)
		actions = lappend(actions, "ALTER ep_kind SET DEFAULT " EPISTEMIC_NAME ".writer_kind()");
	if (rel->rd_rel->relreplident == REPLICA_IDENTITY_DEFAULT)
		actions = lappend(actions, "REPLICA IDENTITY FULL");
	table_close(rel, NoLock);

	foreach_ptr(char, action, actions)
		run_alter_table(relid, action);
}

static char *
choose_slot_index_name(const char *prefix, Oid schema)
{
	return ChooseRelationName(prefix, NULL, SLOT_INDEX_METHOD, schema, false);
}

void
ensure_slot_index(Oid relid)
{
	Relation	rel = table_open(relid, AccessShareLock);

	if (relation_is_epistemic(rel) && !OidIsValid(rel->rd_rel->relrewrite) && !OidIsValid(find_slot_index(rel)))
	{
		IndexStmt  *stmt = makeNode(IndexStmt);
		Oid			tablespace = rel->rd_rel->reltablespace;

		check_column_types(rel);
		stmt->idxname = choose_slot_index_name(RelationGetRelationName(rel), RelationGetNamespace(rel));
		stmt->accessMethod = SLOT_INDEX_METHOD;
		stmt->tableSpace = get_tablespace_name(OidIsValid(tablespace) ? tablespace : MyDatabaseTableSpace);
		for (int column = 0; column < KEY_COLUMNS; column++)
		{
			IndexElem  *element = makeNode(IndexElem);

			element->name = get_attname(relid, slot_key_sources[column] + 1, false);
			stmt->indexParams = lappend(stmt->indexParams, element);
		}
		DefineIndex(relid, stmt, InvalidOid, InvalidOid, InvalidOid, -1, false, false, false, false, true);
		CommandCounterIncrement();
	}
	table_close(rel, NoLock);
}

static bool
is_plain_slot_index_definition(IndexStmt *stmt)
{
	if (strcmp(stmt->accessMethod, SLOT_INDEX_METHOD) != 0 || list_length(stmt->indexParams) != KEY_COLUMNS ||
		stmt->unique || stmt->whereClause != NULL || stmt->indexIncludingParams != NIL)
		return false;

	foreach_node(IndexElem, element, stmt->indexParams)
	{
		if (element->name == NULL ||
			strcmp(element->name, fact_column_name(slot_key_sources[foreach_current_index(element)])) != 0)
			return false;
	}
	return true;
}

static void
rename_slot_index(Oid index, const char *name)
{
	Oid			schema = get_rel_namespace(index);
	Oid			holder = get_relname_relid(name, schema);

	if (holder == index)
		return;

	/* If tables were renamed before the dump, we may have given the name to another. */
	if (OidIsValid(holder) && get_rel_relam(holder) == get_rel_relam(index) &&
		object_ownercheck(RelationRelationId, holder, GetUserId()))
	{
		RenameRelationInternal(holder, choose_slot_index_name(psprintf("%u", holder), schema), true, true);
		CommandCounterIncrement();
	}
	RenameRelationInternal(index, name, true, true);
}

/*
 * pg_dump lists the slot index like any other, but by the time that is
 * restored, the table has one.  That one then just takes the name.  Returns
 * whether the statement has been dealt with.
 */
bool
absorb_create_index(IndexStmt *stmt)
{
	Relation	rel;
	Oid			index;

	if (!is_plain_slot_index_definition(stmt) || XactReadOnly || IsInParallelMode())
		return false;

	rel = relation_open(RangeVarGetRelidExtended(stmt->relation, AccessShareLock, 0,
												 RangeVarCallbackOwnsRelation, NULL), NoLock);
	index = relation_is_epistemic(rel) ? find_slot_index(rel) : InvalidOid;
	relation_close(rel, NoLock);

	if (OidIsValid(index) && stmt->idxname != NULL && !stmt->if_not_exists)
		rename_slot_index(index, stmt->idxname);
	return OidIsValid(index);
}
