/*-------------------------------------------------------------------------
 *
 * placement.c
 *		Every row lies in the partition that its slot is routed to.
 *
 * Each partition arbitrates alone, so that is what keeps a slot together.
 * PostgreSQL checks it too, but not in CREATE TABLE AS, not against bounds that
 * changed after the statement began, and not where the owner's constraints seem
 * to make a scan needless.  So we route each row as it is written, and each row
 * of a default partition when that gains a sibling.  Routing looks at nothing
 * but the bounds.
 *
 *-------------------------------------------------------------------------
 */
#include "postgres.h"

#include "access/htup_details.h"
#include "catalog/namespace.h"
#include "catalog/partition.h"
#include "catalog/pg_inherits.h"
#include "catalog/pg_opfamily.h"
#include "catalog/pg_partitioned_table.h"
#include "catalog/pg_type_d.h"
#include "hardened/hardened.h"
#include "partitioning/partbounds.h"
#include "partitioning/partdesc.h"
#include "utils/lsyscache.h"
#include "utils/partcache.h"
#include "utils/snapmgr.h"
#include "utils/syscache.h"

/* Is this part of a partition key the entity or the attribute? */
static bool
is_part_of_slot(PartitionKey key, int part)
{
	return (key->partattrs[part] == COL_ENTITY + 1 && key->parttypid[part] == INT4OID) ||
		(key->partattrs[part] == COL_ATTRIBUTE + 1 && key->parttypid[part] == TEXTOID);
}

static bool
family_is_temporary(Oid family)
{
	return isAnyTempNamespace(GetSysCacheOid1(OPFAMILYOID, Anum_pg_opfamily_opfnamespace, ObjectIdGetDatum(family)));
}

/* Ask this before loading a key.  That would evaluate what is constant in the owner's expression, as the current user. */
static bool
key_has_expression(Relation rel)
{
	HeapTuple	tuple = SearchSysCache1(PARTRELID, ObjectIdGetDatum(RelationGetRelid(rel)));
	bool		found;

	if (!HeapTupleIsValid(tuple))
		return false;
	found = !heap_attisnull(tuple, Anum_pg_partitioned_table_partexprs, NULL);
	ReleaseSysCache(tuple);
	return found;
}

pg_noreturn static void
refuse_key(Relation rel, const char *part)
{
	ereport(ERROR,
			errcode(ERRCODE_INVALID_TABLE_DEFINITION),
			errmsg("epistemic table \"%s\" cannot be partitioned by %s", RelationGetRelationName(rel), part),
			errdetail("That could split a slot between partitions."),
			errhint("Partition by entity_id, attribute or both."));
}

void
check_partition_key(Relation rel)
{
	PartitionKey key;

	if (key_has_expression(rel))
		refuse_key(rel, "an expression");
	key = RelationGetPartitionKey(rel);
	for (int part = 0; part < key->partnatts; part++)
	{
		if (!is_part_of_slot(key, part))
			refuse_key(rel, get_attname(RelationGetRelid(rel), key->partattrs[part], false));
		if (collation_is_temporary(key->partcollation[part]) || family_is_temporary(key->partopfamily[part]))
			ereport(ERROR,
					errcode(ERRCODE_INVALID_TABLE_DEFINITION),
					errmsg("epistemic table \"%s\" cannot be partitioned under a temporary %s",
						   RelationGetRelationName(rel),
						   collation_is_temporary(key->partcollation[part]) ? "collation" : "operator class"));
	}
}

/* The number of the partition that these values go to, or -1. */
static int
search_bounds(PartitionKey key, PartitionBoundInfo bounds, Datum *values)
{
	bool		isnull[PARTITION_MAX_KEYS] = {0};
	bool		equal = false;
	int			found;

	if (key->strategy == PARTITION_STRATEGY_HASH)
		return bounds->indexes[compute_partition_hash_value(key->partnatts, key->partsupfunc, key->partcollation,
															values, isnull) % bounds->nindexes];
	if (key->strategy == PARTITION_STRATEGY_LIST)
	{
		found = partition_list_bsearch(key->partsupfunc, key->partcollation, bounds, values[0], &equal);
		found = found >= 0 && equal ? bounds->indexes[found] : -1;
	}
	else
		found = bounds->indexes[partition_range_datum_bsearch(key->partsupfunc, key->partcollation, bounds,
															  key->partnatts, values, &equal) + 1];
	return found >= 0 ? found : bounds->default_index;
}

static bool
routes_to(Relation parent, Oid child, Datum entity, Datum attribute)
{
	PartitionKey key;
	PartitionDesc partitions;
	Datum		values[PARTITION_MAX_KEYS];
	int			found;

	/* A key that is not the slot's is refused when the command that made it ends. */
	if (key_has_expression(parent))
		return !GUARD(inheritance);
	key = RelationGetPartitionKey(parent);
	for (int part = 0; part < key->partnatts; part++)
	{
		if (!is_part_of_slot(key, part))
			return !GUARD(inheritance);
		values[part] = key->partattrs[part] == COL_ENTITY + 1 ? entity : attribute;
	}
	partitions = RelationGetPartitionDesc(parent, false);
	found = partitions->nparts > 0 ? search_bounds(key, partitions->boundinfo, values) : -1;
	return found >= 0 && partitions->oids[found] == child;
}

/* The ancestors come parent first. */
bool
slot_belongs_in(Oid relid, List *ancestors, Datum entity, Datum attribute)
{
	bool		belongs = true;

	foreach_oid(ancestor, ancestors)
	{
		Relation	parent = table_open(ancestor, AccessShareLock);

		belongs = belongs && routes_to(parent, relid, entity, attribute);
		table_close(parent, NoLock);
		relid = ancestor;
	}
	return belongs;
}

/* No user code may run between this and the row's entry in the slot index. */
void
check_placement(Write *write, const Fact *fact)
{
	if (GUARD(placement) &&
		!slot_belongs_in(RelationGetRelid(write->rel), write->ancestors,
						 Int32GetDatum(fact->entity), PointerGetDatum(fact->attribute)))
		ereport(ERROR,
				errcode(ERRCODE_CHECK_VIOLATION),
				errmsg("new row for relation \"%s\" violates partition constraint",
					   RelationGetRelationName(write->rel)),
				errdetail("Its slot belongs in another partition."));
}

static void
check_row_stays(Relation rel, TupleTableSlot *slot, void *ancestors)
{
	if (!slot->tts_isnull[COL_ENTITY] && !slot->tts_isnull[COL_ATTRIBUTE] &&
		!slot_belongs_in(RelationGetRelid(rel), ancestors,
						 slot->tts_values[COL_ENTITY], slot->tts_values[COL_ATTRIBUTE]))
		ereport(ERROR,
				errcode(ERRCODE_CHECK_VIOLATION),
				errmsg("a row of default partition \"%s\" belongs in the new partition",
					   RelationGetRelationName(rel)),
				errdetail("That would split a slot between partitions."));
}

/* The parent has gained a partition, which its default partition must have no rows for. */
void
check_default_partition(Oid parent)
{
	Oid			fallback = get_default_partition_oid(parent);

	if (!OidIsValid(fallback))
		return;
	foreach_oid(relid, find_all_inheritors(fallback, ShareLock, NULL))
	{
		Relation	rel = table_open(relid, NoLock);

		if (relation_is_epistemic(rel))
			visit_rows(rel, SnapshotSelf, check_row_stays, get_partition_ancestors(relid));
		table_close(rel, NoLock);
	}
}
