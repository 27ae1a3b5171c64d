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
#include "catalog/pg_inherits.h"
#include "hardened/hardened.h"
#include "optimizer/optimizer.h"
#include "rewrite/rewriteHandler.h"
#include "utils/fmgroids.h"
#include "utils/lsyscache.h"
#include "utils/partcache.h"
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

/* Each partition arbitrates alone, so all rows of a slot must go to the same one. */
static void
check_partition_key(Relation rel)
{
	PartitionKey key = RelationGetPartitionKey(rel);

	for (int i = 0; i < key->partnatts; i++)
	{
		AttrNumber	number = key->partattrs[i];

		if (number != COL_ENTITY + 1 && number != COL_ATTRIBUTE + 1)
			ereport(ERROR,
					errcode(ERRCODE_INVALID_TABLE_DEFINITION),
					errmsg("epistemic table \"%s\" cannot be partitioned by %s", RelationGetRelationName(rel),
						   number ? get_attname(RelationGetRelid(rel), number, false) : "an expression"),
					errdetail("That could split a slot between partitions."),
					errhint("Partition by entity_id, attribute or both."));
		if (collation_is_temporary(key->partcollation[i]))
			ereport(ERROR,
					errcode(ERRCODE_INVALID_TABLE_DEFINITION),
					errmsg("epistemic table \"%s\" cannot be partitioned under a temporary collation",
						   RelationGetRelationName(rel)));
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

static void
check_family(Command *command, Oid relid)
{
	foreach_oid(parent, parents_of(relid))
	{
		/* A parent that names no access method takes ours from its partition. */
		if (table_is_epistemic(relid) && list_member_oid(command->relinked, relid) &&
			get_rel_relkind(parent) == RELKIND_PARTITIONED_TABLE && !OidIsValid(get_rel_relam(parent)))
		{
			run_alter_table(parent, "SET ACCESS METHOD " EPISTEMIC_NAME);
			command_note(&command->adopted, parent);
			command_note(&command->relinked, parent);
			check_family(command, parent);
		}
		check_link(relid, parent);
	}
	foreach_oid(child, find_inheritance_children(relid, NoLock))
		check_link(child, relid);
}

static void
check_table(Command *command, Oid relid)
{
	Relation	rel = try_relation_open(relid, AccessShareLock);

	if (rel == NULL)
		return;
	stress_caches();
	if (table_is_epistemic(relid))
	{
		if (GUARD(shape))
			check_table_shape(rel);
		if (GUARD(inheritance) && rel->rd_rel->relkind == RELKIND_PARTITIONED_TABLE)
			check_partition_key(rel);
	}
	relation_close(rel, NoLock);

	if (GUARD(inheritance))
		check_family(command, relid);
}

/* Rows enter a partitioned table only by being written, and never leave it. */
static void
check_rows_stayed(Command *command, List *relinked)
{
	foreach_oid(relid, relinked)
	{
		if (table_is_epistemic(relid) && !list_member_oid(command->adopted, relid) && table_holds_rows(relid))
			ereport(ERROR,
					errcode(ERRCODE_FEATURE_NOT_SUPPORTED),
					errmsg("epistemic table \"%s\" cannot be attached or detached once it has rows",
						   get_rel_name(relid)));
	}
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
void
check_command_outcome(Command *command)
{
	List	   *relinked;

	if (command->touched == NIL && command->doomed == NIL)
		return;

	CommandCounterIncrement();
	PushActiveSnapshot(GetTransactionSnapshot());

	relinked = list_copy(command->relinked);
	foreach_oid(relid, command->touched)
		check_table(command, relid);
	if (GUARD(inheritance))
		check_rows_stayed(command, relinked);

	/* Parents first: they were noted last, and their changes reach their partitions. */
	for (int i = list_length(command->adopted) - 1; i >= 0; i--)
		if (table_is_epistemic(list_nth_oid(command->adopted, i)))
			apply_table_defaults(list_nth_oid(command->adopted, i));
	foreach_oid(relid, command->touched)
	{
		if (table_is_epistemic(relid))
			ensure_slot_index(relid);
	}

	PopActiveSnapshot();
}
