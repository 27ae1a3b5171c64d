/*-------------------------------------------------------------------------
 *
 * replica_sync.c
 *		Keeps each record once while a subscription makes its first copies.
 *
 * Until every table is ready, a change and the publisher's record of it can
 * reach us through different workers, in either order, so replica_log.c cannot
 * pair them.  Our own records of that time are provisional: their writer is a
 * name that no role can have.  When no table is left to copy, those that the
 * publisher has sent too are deleted, and the rest get their true writer.
 *
 * The first copy of a log also replaces the records that we had before it.
 *
 *-------------------------------------------------------------------------
 */
#include "postgres.h"

#include "access/xact.h"
#include "catalog/partition.h"
#include "catalog/pg_subscription_rel.h"
#include "hardened/hardened.h"
#include "replication/worker_internal.h"
#include "storage/lmgr.h"
#include "utils/builtins.h"
#include "utils/hsearch.h"
#include "utils/inval.h"
#include "utils/lsyscache.h"
#include "utils/snapmgr.h"
#include "utils/syscache.h"

/* What two records of one change have in common. */
typedef struct Change
{
	Digest		before;
	Digest		after;
	Oid			root;			/* the two sides may be partitioned differently */
} Change;

typedef struct OwnRecords
{
	Change		change;
	List	   *tids;
} OwnRecords;

typedef struct Pairing
{
	bool		(*is_own) (const Record *record);
	MemoryContext context;
	HTAB	   *own;
} Pairing;

static bool states_may_have_changed = true;
static bool had_unready_table;

Name
provisional_writer(void)
{
	static NameData name;

	if (NameStr(name)[0] == '\0')
		snprintf(NameStr(name), NAMEDATALEN, "pg_subscription_%u", MySubscription->oid);
	return &name;
}

/* Might the publisher's record of the change that we are applying reach another worker? */
bool
arrival_may_pass_us_by(Member log)
{
	XLogRecPtr	ignored;

	return am_tablesync_worker() ||
		GetSubscriptionRelState(MySubscription->oid, member_oid(log), &ignored) != SUBREL_STATE_READY;
}

static bool
is_provisional(const Record *record)
{
	return record->writer != NULL && namestrcmp(record->writer, NameStr(*provisional_writer())) == 0;
}

static bool
was_here_before_copy(const Record *record)
{
	return !written_by_us(record->tuple);
}

static Change
change_in(const Record *record)
{
	Change		change = {digest_of_image(record_image(record, false)), digest_of_image(record_image(record, true))};

	change.root = record->relation;
	if (get_rel_relispartition(record->relation))
		change.root = llast_oid(get_partition_ancestors(record->relation));
	return change;
}

static void
collect_own_record(const Record *record, void *state)
{
	Pairing    *pairing = state;
	Change		change;
	OwnRecords *own;
	ItemPointer tid;
	bool		found;

	if (!pairing->is_own(record))
		return;
	change = change_in(record);
	own = hash_search(pairing->own, &change, HASH_ENTER, &found);

	MemoryContextSwitchTo(pairing->context);
	tid = palloc_object(ItemPointerData);
	*tid = record->tuple->t_self;
	own->tids = lappend(found ? own->tids : NIL, tid);
}

static void
retire_own_record(const Record *record, void *state)
{
	Pairing    *pairing = state;
	Change		change;
	OwnRecords *own;

	if (pairing->is_own(record))
		return;
	change = change_in(record);
	own = hash_search(pairing->own, &change, HASH_FIND, NULL);
	if (own == NULL || own->tids == NIL || is_published_without_identity(record->log))
		return;
	simple_heap_delete(record->log, llast(own->tids));
	own->tids = list_delete_last(own->tids);
}

static void
visit_whole_log(Member log, RecordVisitor visit, void *state)
{
	CommandCounterIncrement();
	PushActiveSnapshot(GetLatestSnapshot());
	visit_records(log, ALL_TABLES, GetActiveSnapshot(), RowExclusiveLock, visit, state);
	PopActiveSnapshot();
}

/* Delete one of our own records for each of the publisher's that is like it.  False if we had none. */
static bool
pair_records(Member log, bool (*is_own) (const Record *record))
{
	HASHCTL		options = {.keysize = sizeof(Change), .entrysize = sizeof(OwnRecords), .hcxt = CurrentMemoryContext};
	Pairing		pairing = {is_own, CurrentMemoryContext};

	pairing.own = hash_create("own records", 64, &options, HASH_ELEM | HASH_BLOBS | HASH_CONTEXT);
	visit_whole_log(log, collect_own_record, &pairing);
	if (hash_get_num_entries(pairing.own) == 0)
		return false;
	visit_whole_log(log, retire_own_record, &pairing);
	return true;
}

static void
confirm_record(const Record *record, void *writer)
{
	if (is_provisional(record))
		replace_record(record, record_for_writer(record, writer));
}

static bool
has_just_copied(Member log)
{
	return am_tablesync_worker() && MyLogicalRepWorker->relstate == SUBREL_STATE_DATASYNC &&
		MyLogicalRepWorker->relid == member_oid(log) &&
		CheckRelationOidLockedByMe(member_oid(log), RowExclusiveLock, false);
}

static void
note_change_of_state(Datum argument, int cache, uint32 hash)
{
	states_may_have_changed = true;
}

/* The apply worker has marked the last table as ready, or finds that it has left the subscription. */
static bool
first_copies_have_ended(void)
{
	bool		were_running = had_unready_table;

	if (!am_leader_apply_worker())
		return false;
	if (TransactionIdIsValid(GetTopTransactionIdIfAny()) &&
		CheckRelationOidLockedByMe(SubscriptionRelRelationId, RowExclusiveLock, false))
	{
		CommandCounterIncrement();
		were_running = true;
	}
	else if (!states_may_have_changed)
		return false;

	states_may_have_changed = false;
	had_unready_table = GetSubscriptionRelations(MySubscription->oid, true) != NIL;
	return were_running && !had_unready_table;
}

static void
settle_at_commit(XactEvent event, void *argument)
{
	bool		all_ready;
	bool		may_have_copied;

	if (event != XACT_EVENT_PRE_COMMIT || !subscription_is_writing())
		return;
	all_ready = first_copies_have_ended();
	may_have_copied = am_tablesync_worker() && TransactionIdIsValid(GetTopTransactionIdIfAny());
	if ((!all_ready && !may_have_copied) || !OidIsValid(member_oid_if_any(MEMBER_EVICTED_FACT)))
		return;

	for (Member log = MEMBER_EVICTED_FACT; log <= MEMBER_CORRECTED_FACT; log++)
	{
		Writer		writer = current_writer();

		if (!subscription_carries(&writer, log))
			continue;
		if (has_just_copied(log))
			(void) pair_records(log, was_here_before_copy);
		else if (all_ready && pair_records(log, is_provisional))
			visit_whole_log(log, confirm_record, &writer.name);
	}
}

void
replica_sync_initialize(void)
{
	CacheRegisterSyscacheCallback(SUBSCRIPTIONRELMAP, note_change_of_state, 0);
	RegisterXactCallback(settle_at_commit, NULL);
}
