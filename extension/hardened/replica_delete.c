/*-------------------------------------------------------------------------
 *
 * replica_delete.c
 *		A subscriber gets the DELETEs of its publisher's erase() or prune().
 *
 * They are applied if the subscription's owner could have called that function
 * here.  Before the transaction commits, we check that they amount to one of
 * the two, remove our own records of those rows, and record the erasure.
 *
 *-------------------------------------------------------------------------
 */
#include "postgres.h"

#include "access/xact.h"
#include "catalog/partition.h"
#include "catalog/pg_inherits.h"
#include "hardened/hardened.h"
#include "miscadmin.h"
#include "replication/worker_internal.h"
#include "utils/hsearch.h"
#include "utils/lsyscache.h"
#include "utils/memutils.h"
#include "utils/snapmgr.h"

typedef struct Deleted
{
	Oid			root;
	Oid			relid;
	TransactionId deleter;		/* a streamed subtransaction can still roll back */
	ItemPointerData tid;
	bool		live;
	int32		entity;
	CommandId	command;
} Deleted;

/* An entity that lost a live row, which only erase() does. */
typedef struct Erased
{
	int32		entity;
	int64		rows;
	CommandId	command;
} Erased;

static List *deleted_rows;		/* in TopTransactionContext */

/* If so, the caller must delete the row or raise. */
bool
accept_replicated_delete(Relation rel, ItemPointer tid)
{
	Oid			relid = RelationGetRelid(rel);
	StoredRow  *row;
	Deleted		deleted;
	MemoryContext caller;

	if (!subscription_is_writing())
		return false;
	require_preload();
	check_column_types(rel);
	row = fetch_stored_row(rel, *tid);
	if (!may_erase(MySubscription->owner, period_is_open(&row->fact.sys_time)))
		return false;

	deleted = (Deleted) {
		rel->rd_rel->relispartition ? llast_oid(get_partition_ancestors(relid)) : relid, relid,
		GetCurrentTransactionId(), *tid, period_is_open(&row->fact.sys_time), row->fact.entity, GetCurrentCommandId(true),
	};
	caller = MemoryContextSwitchTo(TopTransactionContext);
	deleted_rows = lappend(deleted_rows, memcpy(palloc_object(Deleted), &deleted, sizeof(Deleted)));
	MemoryContextSwitchTo(caller);
	return true;
}

/* Rows that this transaction wrote can have come after the erasure. */
static void
check_row_not_left(Relation rel, TupleTableSlot *slot, void *erased)
{
	int32		entity = DatumGetInt32(slot->tts_values[COL_ENTITY]);

	if (hash_search(erased, &entity, HASH_FIND, NULL) != NULL &&
		!written_by_us(ExecFetchSlotHeapTuple(slot, false, NULL)))
		ereport(ERROR,
				errcode(ERRCODE_FEATURE_NOT_SUPPORTED),
				errmsg("epistemic delete: rows cannot be deleted from \"%s\"", RelationGetRelationName(rel)),
				errdetail("The publisher deleted a live row of entity %d, but not all the rows that it has here.",
						  entity),
				errhint("If the entity was erased there, call epistemic.erase() here too."));
}

/* Only in the partitions that lost a live row, which it returns: erase() may have been called on one. */
static List *
check_entities_gone(List *rows, HTAB *erased)
{
	List	   *relids = NIL;

	foreach_ptr(Deleted, row, rows)
	{
		if (row->live)
			relids = list_append_unique_oid(relids, row->relid);
	}
	foreach_oid(relid, relids)
	{
		Relation	rel = table_open(relid, NoLock);

		visit_rows(rel, SnapshotSelf, check_row_not_left, erased);
		table_close(rel, NoLock);
	}
	return relids;
}

static HTAB *
find_erased_entities(List *rows)
{
	HASHCTL		options = {.keysize = sizeof(int32), .entrysize = sizeof(Erased), .hcxt = CurrentMemoryContext};
	HTAB	   *erased = hash_create("erased entities", 16, &options, HASH_ELEM | HASH_BLOBS | HASH_CONTEXT);

	foreach_ptr(Deleted, row, rows)
	{
		if (row->live)
			*(Erased *) hash_search(erased, &row->entity, HASH_ENTER, NULL) = (Erased) {row->entity};
	}
	return erased;
}

/* The rows are those of one table and its partitions. */
static void
finish_deletes(Oid root, List *rows)
{
	const NullableDatum none = {.isnull = true};
	char	   *reason = psprintf("removed on the publisher of subscription \"%s\"", MySubscription->name);
	List	   *relids = find_all_inheritors(root, AccessShareLock, NULL);
	MemoryContext per_row = AllocSetContextCreate(CurrentMemoryContext, "epistemic row", ALLOCSET_DEFAULT_SIZES);
	HTAB	   *erased = find_erased_entities(rows);
	Removal    *pruning = begin_removal();
	int64		pruned = 0;
	HASH_SEQ_STATUS each;
	Erased	   *entity;

	renew_statistics(check_entities_gone(rows, erased));
	foreach_ptr(Deleted, row, rows)
	{
		if ((entity = hash_search(erased, &row->entity, HASH_FIND, NULL)) != NULL)
			*entity = (Erased) {row->entity, entity->rows + 1, row->command};
		else
		{
			Relation	rel = table_open(row->relid, NoLock);
			MemoryContext caller = MemoryContextSwitchTo(per_row);
			StoredRow  *stored = fetch_stored_row(rel, row->tid);

			removal_add_row(pruning, RelationGetDescr(rel), stored->values, stored->isnull);
			pruned++;
			MemoryContextSwitchTo(caller);
			MemoryContextReset(per_row);
			table_close(rel, NoLock);
		}
	}

	if (pruned > 0)
		record_erasure(root, reason, none, none, pruned, remove_records(pruning, relids));
	hash_seq_init(&each, erased);
	while ((entity = hash_seq_search(&each)) != NULL)
	{
		Removal    *erasure = begin_removal();

		removal_add_entity(erasure, entity->entity, entity->command);
		record_erasure(root, reason, (NullableDatum) {Int32GetDatum(entity->entity)}, none,
					   entity->rows, remove_records(erasure, relids));
	}
}

static void
finish_at_commit(XactEvent event, void *argument)
{
	List	   *rows = deleted_rows;
	List	   *roots = NIL;

	deleted_rows = NIL;
	if (rows == NIL || (event != XACT_EVENT_PRE_COMMIT && event != XACT_EVENT_PRE_PREPARE))
		return;

	PushActiveSnapshot(GetTransactionSnapshot());
	foreach_ptr(Deleted, row, rows)
	{
		if (TransactionIdIsCurrentTransactionId(row->deleter))
			roots = list_append_unique_oid(roots, row->root);
	}
	foreach_oid(root, roots)
	{
		List	   *of_root = NIL;

		foreach_ptr(Deleted, row, rows)
		{
			if (row->root == root && TransactionIdIsCurrentTransactionId(row->deleter))
				of_root = lappend(of_root, row);
		}
		finish_deletes(root, of_root);
	}
	PopActiveSnapshot();
}

void
replica_delete_initialize(void)
{
	RegisterXactCallback(finish_at_commit, NULL);
}
