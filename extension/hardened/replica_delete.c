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
#include "utils/portal.h"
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

/*
 * What one partition lost of one entity.  erase() can be called on a single
 * partition, so the others may keep their rows of it, and the records of those.
 */
typedef struct Loss
{
	Oid			relid;			/* these two are the key */
	int32		entity;
	bool		live;			/* did it lose a live row? */
	bool		whole;			/* and all the others? */
	int64		rows;
	CommandId	command;		/* that deleted the last */
} Loss;

/* An entity that lost a live row, which only erase() does. */
typedef struct Erased
{
	int32		entity;
	List	   *losses;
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

static Loss *
find_loss(HTAB *losses, Oid relid, int32 entity)
{
	return hash_search(losses, &(Loss) {relid, entity}, HASH_FIND, NULL);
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

/* Of the erased entities only.  The partitions that have a loss are added to *relids. */
static HTAB *
count_losses(List *rows, HTAB *erased, List **relids)
{
	HASHCTL		options = {.keysize = offsetof(Loss, live), .entrysize = sizeof(Loss), .hcxt = CurrentMemoryContext};
	HTAB	   *losses = hash_create("losses of entities", 16, &options, HASH_ELEM | HASH_BLOBS | HASH_CONTEXT);

	foreach_ptr(Deleted, row, rows)
	{
		Erased	   *entity = hash_search(erased, &row->entity, HASH_FIND, NULL);
		Loss		first = {row->relid, row->entity, .whole = true};
		Loss	   *loss;
		bool		found;

		if (entity == NULL)
			continue;
		loss = hash_search(losses, &first, HASH_ENTER, &found);
		if (!found)
		{
			*loss = first;
			entity->losses = lappend(entity->losses, loss);
			*relids = list_append_unique_oid(*relids, row->relid);
		}
		loss->live |= row->live;
		loss->rows++;
		loss->command = row->command;
	}
	return losses;
}

/* Rows that this transaction wrote can have come after the erasure. */
static void
note_row_left(Relation rel, TupleTableSlot *slot, void *losses)
{
	Loss	   *loss = find_loss(losses, RelationGetRelid(rel), DatumGetInt32(slot->tts_values[COL_ENTITY]));

	if (loss == NULL || written_by_us(ExecFetchSlotHeapTuple(slot, false, NULL)))
		return;
	if (loss->live)
		ereport(ERROR,
				errcode(ERRCODE_FEATURE_NOT_SUPPORTED),
				errmsg("epistemic delete: rows cannot be deleted from \"%s\"", RelationGetRelationName(rel)),
				errdetail("The publisher deleted a live row of entity %d, but not all the rows that it has here.",
						  loss->entity),
				errhint("If the entity was erased there, call epistemic.erase() here too."));
	loss->whole = false;
}

/* If the subscription carries the log of erasures, the publisher's own entry arrives. */
static void
record_repeated_erasure(Oid root, NullableDatum entity, int64 rows, int64 records)
{
	Writer		writer = current_writer();

	if (!subscription_carries(&writer, MEMBER_ERASURE))
		record_erasure(root, psprintf("removed on the publisher of subscription \"%s\"", MySubscription->name),
					   entity, (NullableDatum) {.isnull = true}, rows, records);
}

/* Each row that did not go with the rest of its entity was pruned. */
static void
repeat_pruning(Oid root, List *rows, HTAB *losses)
{
	MemoryContext per_row = AllocSetContextCreate(CurrentMemoryContext, "epistemic row", ALLOCSET_DEFAULT_SIZES);
	Removal    *removal = begin_removal();
	int64		pruned = 0;

	foreach_ptr(Deleted, row, rows)
	{
		Loss	   *loss = find_loss(losses, row->relid, row->entity);
		Relation	rel;
		MemoryContext caller;
		StoredRow  *stored;

		if (loss != NULL && loss->whole)
			continue;
		rel = table_open(row->relid, NoLock);
		caller = MemoryContextSwitchTo(per_row);
		stored = fetch_stored_row(rel, row->tid);
		removal_add_row(removal, RelationGetDescr(rel), stored->values, stored->isnull);
		pruned++;
		MemoryContextSwitchTo(caller);
		MemoryContextReset(per_row);
		table_close(rel, NoLock);
	}
	if (pruned == 0)
		return;
	removal_follows_publisher(removal);
	record_repeated_erasure(root, (NullableDatum) {.isnull = true}, pruned,
							remove_records(removal, find_all_inheritors(root, AccessShareLock, NULL)));
}

static void
repeat_erasure(Oid root, const Erased *erased)
{
	Removal    *removal = begin_removal();
	List	   *relids = NIL;
	int64		rows = 0;

	foreach_ptr(Loss, loss, erased->losses)
	{
		if (!loss->whole)
			continue;
		removal_add_entity(removal, loss->relid, loss->entity, loss->command);
		relids = lappend_oid(relids, loss->relid);
		rows += loss->rows;
	}
	record_repeated_erasure(root, (NullableDatum) {Int32GetDatum(erased->entity)}, rows,
							remove_records(removal, relids));
}

/* The rows are those of one table and its partitions.  Returns the tables whose statistics are to be renewed. */
static List *
finish_deletes(Oid root, List *rows)
{
	List	   *shrunk = NIL;
	HTAB	   *erased = find_erased_entities(rows);
	HTAB	   *losses = count_losses(rows, erased, &shrunk);
	HASH_SEQ_STATUS each;
	Erased	   *entity;

	foreach_oid(relid, shrunk)
	{
		Relation	rel = table_open(relid, NoLock);

		visit_rows(rel, SnapshotSelf, note_row_left, losses);
		table_close(rel, NoLock);
	}

	repeat_pruning(root, rows, losses);
	hash_seq_init(&each, erased);
	while ((entity = hash_seq_search(&each)) != NULL)
		repeat_erasure(root, entity);
	return discard_statistics(shrunk);
}

static void
finish_at_commit(XactEvent event, void *argument)
{
	List	   *rows = deleted_rows;
	List	   *roots = NIL;
	List	   *analyzed = NIL;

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
		analyzed = list_concat(analyzed, finish_deletes(root, of_root));
	}
	renew_statistics(analyzed);
	PopActiveSnapshot();

	/* The commit has closed its cursors already, but the owner's code may just have opened one. */
	(void) PreCommit_Portals(event == XACT_EVENT_PRE_PREPARE);
}

void
replica_delete_initialize(void)
{
	RegisterXactCallback(finish_at_commit, NULL);
}
