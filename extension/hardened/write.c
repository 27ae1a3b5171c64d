/*-------------------------------------------------------------------------
 *
 * write.c
 *		What every write does first and last.
 *
 *-------------------------------------------------------------------------
 */
#include "postgres.h"

#include "catalog/index.h"
#include "catalog/partition.h"
#include "hardened/hardened.h"
#include "miscadmin.h"
#include "utils/inval.h"
#include "utils/memutils.h"

/* Kept in rd_amcache, which the relcache frees whenever the table changes. */
typedef struct TableInfo
{
	bool		last_writer_wins;
	bool		has_other_indexes;
	int			slot_index_count;
	int			oid_count;
	Oid			oids[FLEXIBLE_ARRAY_MEMBER];	/* slot indexes, a valid one first; then ancestors */
} TableInfo;

#define TABLE_INFO_SIZE(oid_count) (offsetof(TableInfo, oids) + (oid_count) * sizeof(Oid))

static uint64 table_changes;

static void
count_table_change(Datum argument, Oid relid)
{
	table_changes++;
}

void
write_initialize(void)
{
	CacheRegisterRelcacheCallback(count_table_change, 0);
}

pg_noreturn static void
refuse_while_busy(Relation rel)
{
	ereport(ERROR,
			errcode(ERRCODE_FEATURE_NOT_SUPPORTED),
			errmsg("cannot write to epistemic table \"%s\" from within a command that alters, rewrites or indexes it",
				   RelationGetRelationName(rel)));
}

void
refuse_if_busy(Relation rel)
{
	if (OidIsValid(rel->rd_rel->relrewrite) || table_is_busy(RelationGetRelid(rel)))
		refuse_while_busy(rel);
}

static TableInfo *
describe_table(Relation rel)
{
	Oid			relid = RelationGetRelid(rel);
	Oid			searchable;
	List	   *indexes;
	List	   *ancestors;
	TableInfo  *info;

	check_column_types(rel);
	if (GUARD(shape))
		check_table_shape(rel);

	/* CREATE TABLE AS writes before the command's end has brought the index. */
	if (current_command != NULL && list_member_oid(current_command->adopted, relid) && !IsInParallelMode())
		ensure_slot_index(relid);
	stress_caches();
	searchable = find_slot_index(rel);
	if (!OidIsValid(searchable))
		ereport(ERROR,
				errcode(ERRCODE_FEATURE_NOT_SUPPORTED),
				errmsg("cannot write to epistemic table \"%s\" while it has no slot index", RelationGetRelationName(rel)),
				errhint("It gets one when the command that creates or alters it ends."));

	indexes = RelationGetIndexList(rel);
	ancestors = rel->rd_rel->relispartition ? get_partition_ancestors(relid) : NIL;
	info = palloc0(TABLE_INFO_SIZE(list_length(indexes) + list_length(ancestors)));
	info->last_writer_wins = ties_go_to_last_writer(relid);
	info->oids[info->oid_count++] = searchable;

	/* There is a second slot index during REINDEX CONCURRENTLY. */
	foreach_oid(oid, list_delete_oid(indexes, searchable))
	{
		Relation	index = index_open(oid, RowExclusiveLock);

		if (is_slot_index(index))
			info->oids[info->oid_count++] = oid;
		else
			info->has_other_indexes = true;
		index_close(index, RowExclusiveLock);
	}
	info->slot_index_count = info->oid_count;
	foreach_oid(oid, ancestors)
		info->oids[info->oid_count++] = oid;
	return info;
}

/* The result may be freed by the next catalog access. */
static const TableInfo *
table_info(Relation rel)
{
	uint64		changes_before = table_changes;
	TableInfo  *info;

	if (rel->rd_amcache != NULL)
		return rel->rd_amcache;

	info = describe_table(rel);
	if (table_changes == changes_before)
	{
		Size		size = TABLE_INFO_SIZE(info->oid_count);

		rel->rd_amcache = memcpy(MemoryContextAlloc(CacheMemoryContext, size), info, size);
	}
	return info;
}

/* Also switches to a memory context that lasts until end_write(). */
void
begin_write(Write *write, Relation rel, CommandId cid)
{
	const TableInfo *info;
	List	   *indexes = NIL;

	require_preload();
	refuse_if_busy(rel);

	*write = (Write) {.rel = rel, .cid = cid};
	write->context = AllocSetContextCreate(CurrentMemoryContext, "epistemic write", ALLOCSET_DEFAULT_SIZES);
	write->caller_context = MemoryContextSwitchTo(write->context);

	/* A transaction that already holds its locks would not look otherwise. */
	AcceptInvalidationMessages();
	stress_caches();
	write->writer = current_writer();

	info = table_info(rel);
	write->last_writer_wins = info->last_writer_wins;
	write->has_other_indexes = info->has_other_indexes;
	for (int i = 0; i < info->slot_index_count; i++)
		indexes = lappend_oid(indexes, info->oids[i]);
	for (int i = info->slot_index_count; i < info->oid_count; i++)
		write->ancestors = lappend_oid(write->ancestors, info->oids[i]);

	foreach_oid(oid, indexes)
	{
		Relation	index;

		if (ReindexIsProcessingIndex(oid))
			refuse_while_busy(rel);
		index = index_open(oid, RowExclusiveLock);

		/* Not kept in TableInfo: an index becomes ready without invalidating its table. */
		if (index->rd_index->indisready)
			write->slot_indexes = lappend(write->slot_indexes, index);
		else if (write->slot_indexes == NIL)
			refuse_while_busy(rel);
		else
			index_close(index, NoLock);
	}
}

/* Switch to memory that the next call frees, so that a write's needs do not grow with the rows that it meets. */
void
fresh_scratch(Write *write)
{
	if (write->scratch == NULL)
		write->scratch = AllocSetContextCreate(write->context, "epistemic stored row", ALLOCSET_DEFAULT_SIZES);
	else
		MemoryContextReset(write->scratch);
	MemoryContextSwitchTo(write->scratch);
}

/*
 * Finish the evictions.  That can wait, and can run index expressions and
 * constraints that write to the table again, so it is left until no slot is
 * locked and every row of this call is in the slot index.
 */
void
end_write(Write *write)
{
	Relation	rel = write->rel;

	if (write->eviction_count > 0)
		require_replica_identity(rel, CMD_UPDATE);
	for (int64 i = 0; i < write->eviction_count; i++)
	{
		Eviction   *eviction = &write->evictions[i];

		CHECK_FOR_INTERRUPTS();
		stress_caches();
		fresh_scratch(write);
		record_eviction(write, eviction, fetch_stored_row(rel, eviction->loser));
		if (eviction->indexed)
			continue;
		if (write->has_other_indexes || rel->rd_rel->relchecks > 0 || rel->trigdesc != NULL ||
			(rel->rd_att->constr != NULL && rel->rd_att->constr->has_generated_virtual))
			maintain_dependents(rel, fetch_stored_tuple(rel, eviction->closed), &eviction->loser);
	}
	foreach_ptr(RelationData, index, write->slot_indexes)
		index_close(index, NoLock);

	MemoryContextSwitchTo(write->caller_context);
	MemoryContextDelete(write->context);
}
