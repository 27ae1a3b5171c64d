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
#include "utils/snapmgr.h"

/* A running query or an open cursor.  Lives in the executor's memory. */
typedef struct OpenQuery
{
	dlist_node	link;
	CommandId	command;
	MemoryContextCallback on_end;
} OpenQuery;

static dlist_head open_queries = DLIST_STATIC_INIT(open_queries);
static ExecutorStart_hook_type next_executor_start;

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

/* The row is the first version under an index entry, and none there is current. */
bool
is_own_leftover(HeapTupleHeader row)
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
	return !ActiveSnapshotSet() || !command_sees(GetActiveSnapshot()->curcid, row);
}
