/*-------------------------------------------------------------------------
 *
 * leftovers.c
 *		Recognises row versions of our own that nobody will ever see.
 *
 * Heap does not call a version dead until the transaction that replaced it has
 * ended, so a long transaction would keep walking over the index entries of
 * its own history.  But a version that it both wrote and replaced is visible
 * to no other transaction, and we know which of our own queries are open.
 *
 * We cannot list every snapshot, though: a STABLE function may start a query
 * later under one that it took before.  Such a query is recognised when it
 * starts, and reads the table without the index's help.
 *
 *-------------------------------------------------------------------------
 */
#include "postgres.h"

#include "access/htup_details.h"
#include "access/subtrans.h"
#include "access/xact.h"
#include "executor/executor.h"
#include "hardened/hardened.h"
#include "lib/ilist.h"
#include "storage/lock.h"
#include "storage/proc.h"
#include "utils/snapmgr.h"

/* A running query or an open cursor.  Lives in the executor's memory. */
typedef struct OpenQuery
{
	dlist_node	link;
	CommandId	command;
	bool		respected;		/* has every row that it sees kept its entry? */
	MemoryContextCallback on_end;
} OpenQuery;

static dlist_head open_queries = DLIST_STATIC_INIT(open_queries);
static ExecutorStart_hook_type next_executor_start;

/* The commands after "from", up to "to", may see a row that has lost its entry. */
static struct
{
	LocalTransactionId transaction;
	CommandId	from;
	CommandId	to;
}			given_up;

bool
snapshot_sees_leftovers(Snapshot snapshot)
{
	dlist_iter	iterator;

	if (given_up.transaction != MyProc->vxid.lxid || !IsMVCCSnapshot(snapshot) ||
		snapshot->curcid <= given_up.from || snapshot->curcid > given_up.to)
		return false;

	dlist_foreach(iterator, &open_queries)
	{
		OpenQuery  *query = dlist_container(OpenQuery, link, iterator.cur);

		if (query->command == snapshot->curcid && query->respected)
			return false;
	}
	return true;
}

static void
forget_query(void *query)
{
	dlist_delete(&((OpenQuery *) query)->link);
}

static void
note_query(QueryDesc *description, int flags)
{
	OpenQuery  *query;

	(next_executor_start ? next_executor_start : standard_ExecutorStart) (description, flags);

	/* A transaction's first command sees none of its rows. */
	if (description->snapshot == NULL || description->snapshot->curcid == FirstCommandId)
		return;

	query = MemoryContextAlloc(description->estate->es_query_cxt, sizeof(OpenQuery));
	query->command = description->snapshot->curcid;
	query->respected = !snapshot_sees_leftovers(description->snapshot);
	query->on_end = (MemoryContextCallback) {.func = forget_query, .arg = query};
	MemoryContextRegisterResetCallback(description->estate->es_query_cxt, &query->on_end);
	dlist_push_head(&open_queries, &query->link);
}

void
leftovers_initialize(void)
{
	next_executor_start = ExecutorStart_hook;
	ExecutorStart_hook = note_query;
}

/* Of two of our transaction IDs, can the later not be rolled back alone? */
static bool
share_their_fate(TransactionId writer, TransactionId replacer)
{
	LOCKTAG		tag;
	TransactionId parent;

	if (writer == replacer)
		return true;

	/* A subtransaction gives up its lock when it is released into its parent. */
	SET_LOCKTAG_TRANSACTION(tag, replacer);
	if (LockHeldByMe(&tag, ExclusiveLock, false))
		return false;
	parent = SubTransGetParent(replacer);
	return parent == writer || parent == SubTransGetParent(writer);
}

static bool
command_sees(CommandId command, HeapTupleHeader row)
{
	return HeapTupleHeaderGetCmin(row) < command && command <= HeapTupleHeaderGetCmax(row);
}

/*
 * May the caller kill this index entry?  The row is the first version under
 * it, and no version there is current.
 */
bool
give_up_leftover(HeapTupleHeader row)
{
	TransactionId writer = HeapTupleHeaderGetRawXmin(row);
	TransactionId replacer = HeapTupleHeaderGetRawXmax(row);
	dlist_iter	iterator;

	if (HeapTupleHeaderIsHotUpdated(row) || HeapTupleHeaderXminCommitted(row) ||
		(row->t_infomask & HEAP_XMAX_IS_MULTI) ||
		!TransactionIdIsCurrentTransactionId(writer) || !TransactionIdIsCurrentTransactionId(replacer) ||
		!share_their_fate(writer, replacer))
		return false;

	dlist_foreach(iterator, &open_queries)
	{
		if (command_sees(dlist_container(OpenQuery, link, iterator.cur)->command, row))
			return false;
	}
	if (ActiveSnapshotSet() && command_sees(GetActiveSnapshot()->curcid, row))
		return false;

	if (given_up.transaction != MyProc->vxid.lxid)
	{
		given_up.transaction = MyProc->vxid.lxid;
		given_up.from = InvalidCommandId;
		given_up.to = FirstCommandId;
	}
	given_up.from = Min(given_up.from, HeapTupleHeaderGetCmin(row));
	given_up.to = Max(given_up.to, HeapTupleHeaderGetCmax(row));
	return true;
}
