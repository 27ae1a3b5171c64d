/*-------------------------------------------------------------------------
 *
 * index_ddl.c
 *		Gives an epistemic table its slot index, and deals with CREATE INDEX for one.
 *
 * pg_dump lists the slot index like any other, after the rows, which cannot be
 * loaded without one.  So a restore gets a provisional index, under a name that
 * nothing in the dump can have, and the dump's own then takes its place.
 *
 *-------------------------------------------------------------------------
 */
#include "postgres.h"

#include "access/xact.h"
#include "catalog/dependency.h"
#include "catalog/namespace.h"
#include "commands/defrem.h"
#include "commands/tablecmds.h"
#include "commands/tablespace.h"
#include "common/pg_prng.h"
#include "hardened/hardened.h"
#include "miscadmin.h"
#include "utils/acl.h"
#include "utils/lsyscache.h"

#define PROVISIONAL_PREFIX SLOT_INDEX_METHOD "_provisional_"

static char *
provisional_name(void)
{
	return psprintf(PROVISIONAL_PREFIX "%016" PRIx64, pg_prng_uint64(&pg_global_prng_state));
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
		stmt->idxname = session_is_restoring() ? provisional_name() :
			choose_slot_index_name(RelationGetRelationName(rel), RelationGetNamespace(rel));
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
rename_index(Oid index, const char *name)
{
	RenameRelationInternal(index, name, true, true);
	CommandCounterIncrement();
}

/* If tables have been renamed, we may have given the name to another's slot index. */
static void
take_name(Oid index, const char *name)
{
	Oid			schema = get_rel_namespace(index);
	Oid			holder = get_relname_relid(name, schema);

	if (holder == index)
		return;
	if (OidIsValid(holder) && get_rel_relam(holder) == get_rel_relam(index) &&
		object_ownercheck(RelationRelationId, holder, GetUserId()))
		rename_index(holder, choose_slot_index_name(psprintf("%u", holder), schema));
	rename_index(index, name);
}

/*
 * A table needs only one slot index.  If the statement asks for nothing that
 * the present one lacks, that just takes the name, and we return true.
 * Otherwise the statement must run, and *superseded may be set to an index to
 * drop afterwards.
 */
bool
absorb_create_index(IndexStmt *stmt, Oid *superseded)
{
	bool		restoring = session_is_restoring();
	bool		builds = restoring || stmt->options != NIL || stmt->tableSpace != NULL;
	Relation	rel;
	Oid			index;
	char	   *name;
	bool		same_name;

	if (!is_plain_slot_index_definition(stmt) || XactReadOnly || IsInParallelMode() || (builds && stmt->concurrent))
		return false;

	/* The lock that dropping an index takes: to raise it later could deadlock a parallel restore. */
	rel = relation_open(RangeVarGetRelidExtended(stmt->relation, builds ? AccessExclusiveLock : AccessShareLock, 0,
												 RangeVarCallbackOwnsRelation, NULL), NoLock);
	index = relation_is_epistemic(rel) ? find_slot_index(rel) : InvalidOid;
	relation_close(rel, NoLock);
	if (!OidIsValid(index))
		return false;

	if (!builds)
	{
		if (stmt->idxname != NULL && !stmt->if_not_exists)
			take_name(index, stmt->idxname);
		return true;
	}

	/* A dump can list two for one table. */
	name = get_rel_name(index);
	same_name = stmt->idxname != NULL && strcmp(name, stmt->idxname) == 0;
	if (get_rel_relispartition(index) ||
		(restoring && !same_name && strncmp(name, PROVISIONAL_PREFIX, strlen(PROVISIONAL_PREFIX)) != 0))
		return false;
	if (stmt->if_not_exists && OidIsValid(get_relname_relid(stmt->idxname, get_rel_namespace(index))))
		return false;
	rename_index(index, provisional_name());
	*superseded = index;
	return false;
}

void
drop_superseded_index(Oid index)
{
	CommandCounterIncrement();
	performDeletion(&(ObjectAddress) {RelationRelationId, index, 0}, DROP_RESTRICT, PERFORM_DELETION_INTERNAL);
}
