/*-------------------------------------------------------------------------
 *
 * structure.c
 *		What must be true of an epistemic table when a command ends.
 *
 *-------------------------------------------------------------------------
 */
#include "postgres.h"

#include "access/htup_details.h"
#include "access/relation.h"
#include "access/xact.h"
#include "catalog/namespace.h"
#include "catalog/pg_inherits.h"
#include "catalog/pg_type.h"
#include "hardened/hardened.h"
#include "optimizer/optimizer.h"
#include "rewrite/rewriteHandler.h"
#include "utils/fmgroids.h"
#include "utils/inval.h"
#include "utils/lsyscache.h"
#include "utils/snapmgr.h"
#include "utils/syscache.h"

void
check_table_shape(Relation rel)
{
	check_column_types(rel);
	check_column_names(rel);

	/* Closing a row would have to run the expression under the slot lock. */
	for (int column = FACT_COLUMNS; column < RelationGetNumberOfAttributes(rel); column++)
	{
		Form_pg_attribute attr = TupleDescAttr(RelationGetDescr(rel), column);
		Bitmapset  *inputs = NULL;

		if (attr->attisdropped || attr->attgenerated != ATTRIBUTE_GENERATED_STORED)
			continue;
		pull_varattnos(build_column_default(rel, column + 1), 1, &inputs);
		if (bms_is_member(COL_SYS_TIME + 1 - FirstLowInvalidHeapAttributeNumber, inputs))
			ereport(ERROR,
					errcode(ERRCODE_INVALID_TABLE_DEFINITION),
					errmsg("stored generated column \"%s\" of an epistemic table cannot depend on sys_time",
						   NameStr(attr->attname)),
					errhint("Make it a virtual generated column."));
	}
}

static List *
parents_of(Oid relid)
{
	Relation	catalog = table_open(InheritsRelationId, AccessShareLock);
	List	   *parents = NIL;
	ScanKeyData key;
	SysScanDesc scan;
	HeapTuple	tuple;

	ScanKeyInit(&key, Anum_pg_inherits_inhrelid, BTEqualStrategyNumber, F_OIDEQ, ObjectIdGetDatum(relid));
	scan = systable_beginscan(catalog, InheritsRelidSeqnoIndexId, true, NULL, 1, &key);
	while ((tuple = systable_getnext(scan)) != NULL)
		parents = lappend_oid(parents, ((Form_pg_inherits) GETSTRUCT(tuple))->inhparent);
	systable_endscan(scan);
	table_close(catalog, AccessShareLock);
	return parents;
}

/* A tree of partitions is epistemic throughout or not at all. */
static void
check_link(Oid child, Oid parent)
{
	if (!table_is_epistemic(child) && !table_is_epistemic(parent))
		return;

	if (get_rel_relkind(parent) != RELKIND_PARTITIONED_TABLE)
		ereport(ERROR,
				errcode(ERRCODE_FEATURE_NOT_SUPPORTED),
				errmsg("\"%s\" cannot inherit from \"%s\"", get_rel_name(child), get_rel_name(parent)),
				errdetail("An epistemic table can have no inheritance parent or child."));
	if (table_is_epistemic(child) != table_is_epistemic(parent))
		ereport(ERROR,
				errcode(ERRCODE_INVALID_TABLE_DEFINITION),
				errmsg("partition \"%s\" and its parent \"%s\" must both be epistemic",
					   get_rel_name(child), get_rel_name(parent)));
}

/* A parent that names no access method takes ours from its new partition. */
static void
adopt_parents(Command *command, Oid relid)
{
	foreach_oid(parent, parents_of(relid))
	{
		if (get_rel_relkind(parent) != RELKIND_PARTITIONED_TABLE || OidIsValid(get_rel_relam(parent)))
			continue;
		adopt_parent(parent);
		command_note(&command->adopted, parent);
		command_note(&command->touched, parent);
		adopt_parents(command, parent);
	}
}

/* It would take the table along when its session ends, and the partitions would refuse to go. */
static void
check_type_is_lasting(Relation rel)
{
	if (!RelationUsesLocalBuffers(rel) &&
		isAnyTempNamespace(GetSysCacheOid1(TYPEOID, Anum_pg_type_typnamespace, ObjectIdGetDatum(rel->rd_rel->reloftype))))
		ereport(ERROR,
				errcode(ERRCODE_INVALID_TABLE_DEFINITION),
				errmsg("partitioned epistemic table \"%s\" cannot be of a temporary type", RelationGetRelationName(rel)));
}

/* Any table that is or was linked to an epistemic one. */
void
check_table_structure(Relation rel)
{
	Oid			relid = RelationGetRelid(rel);

	stress_caches();
	if (GUARD(shape) && table_is_epistemic(relid))
		check_table_shape(rel);
	if (!GUARD(inheritance))
		return;

	if (table_is_epistemic(relid) && rel->rd_rel->relkind == RELKIND_PARTITIONED_TABLE)
	{
		check_partition_key(rel);
		check_type_is_lasting(rel);
	}
	foreach_oid(parent, parents_of(relid))
		check_link(relid, parent);

	/* A partition that is being detached can still be written to. */
	foreach_oid(child, find_inheritance_children_extended(relid, false, NoLock, NULL, NULL))
		check_link(child, relid);
}

/* Rows enter a partitioned table only by being written, and never leave it. */
void
check_may_relink(Oid relid)
{
	if (GUARD(inheritance) && table_is_epistemic(relid) && table_holds_rows(relid))
		ereport(ERROR,
				errcode(ERRCODE_FEATURE_NOT_SUPPORTED),
				errmsg("epistemic table \"%s\" cannot be attached or detached once it has rows", get_rel_name(relid)));
}

/*
 * A statement that is about to fill the table would go by what it found when
 * it began: other indexes, other constraints, no bounds.
 */
static void
check_not_being_filled(Oid relid)
{
	foreach_oid(member, find_all_inheritors(relid, NoLock, NULL))
	{
		Relation	rel = table_open(member, AccessShareLock);

		if (rel->rd_refcnt > 1 || OidIsValid(rel->rd_rel->relrewrite))
			ereport(ERROR,
					errcode(ERRCODE_OBJECT_IN_USE),
					errmsg("epistemic table \"%s\" cannot be attached or detached from within a statement that uses it",
						   RelationGetRelationName(rel)));
		table_close(rel, NoLock);
	}
}

static void
check_relinked(Oid relid)
{
	check_may_relink(relid);
	if (!GUARD(placement) || !table_is_epistemic(relid))
		return;
	check_not_being_filled(relid);
	foreach_oid(parent, parents_of(relid))
	{
		if (get_rel_relkind(parent) == RELKIND_PARTITIONED_TABLE)
			check_default_partition(parent);
	}

	/* Each partition below keeps a list of its ancestors. */
	foreach_oid(member, find_all_inheritors(relid, NoLock, NULL))
		CacheInvalidateRelcacheByRelid(member);
}

static void
check_tables(Command *command)
{
	foreach_oid(relid, command->relinked)
	{
		if (GUARD(inheritance) && table_is_epistemic(relid))
			adopt_parents(command, relid);
	}
	foreach_oid(relid, command->touched)
	{
		Relation	rel = try_relation_open(relid, AccessShareLock);

		if (rel == NULL)
			continue;
		check_table_structure(rel);
		relation_close(rel, NoLock);
	}
	foreach_oid(relid, command->relinked)
		check_relinked(relid);
	foreach_oid(relid, command->doomed)
	{
		if (SearchSysCacheExists1(RELOID, ObjectIdGetDatum(relid)))
			ereport(ERROR,
					errcode(ERRCODE_FEATURE_NOT_SUPPORTED),
					errmsg("a partition of epistemic table \"%s\" cannot be dropped once it has rows",
						   get_rel_name(relid)),
					errhint("Only the whole table can be dropped."));
	}
}

/* The lists can grow as we go, since setting a table up alters it. */
static void
set_tables_up(Command *command)
{
	bool		restoring = session_is_restoring();

	/* Parents first: they were noted last, and their changes reach their partitions. */
	for (int i = list_length(command->adopted) - 1; i >= 0; i--)
	{
		Oid			relid = list_nth_oid(command->adopted, i);

		if (!table_is_epistemic(relid))
			continue;
		check_not_in_extension(relid);
		if (!restoring)
			apply_table_defaults(relid);
		command_note(&command->rekeyed, relid);
	}
	foreach_oid(relid, command->rekeyed)
	{
		if (!restoring && !command->sets_replica_identity && table_is_epistemic(relid))
			adjust_replica_identity(relid, command->adds_key_or_generated);
	}
	foreach_oid(relid, command->touched)
	{
		if (table_is_epistemic(relid))
			ensure_slot_index(relid);
	}
}

void
check_command_outcome(Command *command)
{
	if (command->touched == NIL && command->dropped == NIL && command->doomed == NIL && command->rekeyed == NIL)
		return;

	CommandCounterIncrement();
	PushActiveSnapshot(GetTransactionSnapshot());
	check_tables(command);
	set_tables_up(command);
	if (command->dropped != NIL)
		disown_records(command->dropped);
	PopActiveSnapshot();
}
