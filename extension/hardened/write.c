/*-------------------------------------------------------------------------
 *
 * write.c
 *		What every write does first and last.
 *
 *-------------------------------------------------------------------------
 */
#include "postgres.h"

#include "catalog/index.h"
#include "hardened/hardened.h"
#include "utils/inval.h"
#include "utils/memutils.h"

/* Kept in rd_amcache, which the relcache frees whenever the table changes. */
typedef struct TableInfo
{
	bool		last_writer_wins;
	bool		has_other_indexes;
	int			slot_index_count;
	Oid			slot_indexes[FLEXIBLE_ARRAY_MEMBER];	/* a valid one first */
} TableInfo;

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

static TableInfo *
describe_table(Relation rel)
{
	Oid			relid = RelationGetRelid(rel);
	Oid			searchable;
	List	   *indexes;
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
		refuse_while_busy(rel);

	indexes = RelationGetIndexList(rel);
	info = palloc0(offsetof(TableInfo, slot_indexes) + list_length(indexes) * sizeof(Oid));
	info->last_writer_wins = ties_go_to_last_writer(relid);
	info->slot_indexes[info->slot_index_count++] = searchable;

	/* There is a second slot index during REINDEX CONCURRENTLY. */
	foreach_oid(oid, list_delete_oid(indexes, searchable))
	{
		Relation	index = index_open(oid, RowExclusiveLock);

		if (!is_slot_index(index))
			info->has_other_indexes = true;
		else if (index->rd_index->indisready)
			info->slot_indexes[info->slot_index_count++] = oid;
		index_close(index, RowExclusiveLock);
	}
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
		Size		size = offsetof(TableInfo, slot_indexes) + info->slot_index_count * sizeof(Oid);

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

	if (OidIsValid(rel->rd_rel->relrewrite) || table_is_busy(RelationGetRelid(rel)))
		refuse_while_busy(rel);

	*write = (Write) {.rel = rel, .cid = cid};
	write->caller_context = MemoryContextSwitchTo(AllocSetContextCreate(CurrentMemoryContext, "epistemic write",
																		ALLOCSET_DEFAULT_SIZES));

	/* A transaction that already holds its locks would not look otherwise. */
	AcceptInvalidationMessages();
	stress_caches();
	write->writer = current_writer();

	info = table_info(rel);
	write->last_writer_wins = info->last_writer_wins;
	write->has_other_indexes = info->has_other_indexes;
	for (int i = 0; i < info->slot_index_count; i++)
		indexes = lappend_oid(indexes, info->slot_indexes[i]);

	foreach_oid(oid, indexes)
	{
		if (ReindexIsProcessingIndex(oid))
			refuse_while_busy(rel);
		write->slot_indexes = lappend(write->slot_indexes, index_open(oid, RowExclusiveLock));
	}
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

	foreach_ptr(Eviction, eviction, write->evictions)
	{
		stress_caches();
		record_eviction(write, eviction);
		if (eviction->left_to_copy)
			continue;
		if (write->has_other_indexes || rel->rd_rel->relchecks > 0 || rel->trigdesc != NULL ||
			(rel->rd_att->constr != NULL && rel->rd_att->constr->has_generated_virtual))
			maintain_dependents(rel, eviction->closed, &eviction->loser->tuple->t_self);
	}
	foreach_ptr(RelationData, index, write->slot_indexes)
		index_close(index, NoLock);

	MemoryContextDelete(MemoryContextSwitchTo(write->caller_context));
}
