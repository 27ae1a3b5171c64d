/*-------------------------------------------------------------------------
 *
 * replica_log.c
 *		A subscription that carries the publisher's logs as well as its tables.
 *
 * We record each eviction and correction all the same, since the publisher may
 * send no record: the loser may be a row that only we have.  When one does
 * arrive, a trigger on the log has it take the place of ours.
 *
 *-------------------------------------------------------------------------
 */
#include "postgres.h"

#include "access/htup_details.h"
#include "access/xact.h"
#include "catalog/pg_subscription_rel.h"
#include "commands/trigger.h"
#include "hardened/hardened.h"
#include "replication/worker_internal.h"
#include "utils/hsearch.h"
#include "utils/memutils.h"

#define ARRIVAL_TRIGGER "arrived"

typedef struct StandIn
{
	ItemPointerData tid;
	TransactionId writer;		/* a streamed subtransaction can still roll back */
	Oid			relation;
} StandIn;

/* Our records in one log of rows that look alike, oldest first. */
typedef struct StandIns
{
	Digest		image;
	List	   *records[MEMBER_CORRECTED_FACT + 1];
} StandIns;

static HTAB *stand_ins;			/* in TopTransactionContext */

static void
forget_stand_ins(XactEvent event, void *argument)
{
	stand_ins = NULL;
}

void
replica_log_initialize(void)
{
	RegisterXactCallback(forget_stand_ins, NULL);
}

/* We take the subscription's word for it only if its owner may write that log anyway. */
bool
subscription_carries(const Writer *writer, Member log)
{
	XLogRecPtr	ignored;

	return writer->replicating &&
		GetSubscriptionRelState(MySubscription->oid, member_oid(log), &ignored) != SUBREL_STATE_UNKNOWN &&
		table_right_is_granted(member_oid(log), writer->role, ACL_INSERT);
}

/* Version 1.0 has no such trigger. */
bool
arrivals_are_watched(Member log)
{
	char		fires = trigger_firing(member_oid(log), ARRIVAL_TRIGGER);

	return fires == TRIGGER_FIRES_ON_REPLICA || fires == TRIGGER_FIRES_ALWAYS;
}

void
note_stand_in(Member log, Jsonb *before, ItemPointerData tid, Oid relation)
{
	Digest		image = digest_of_image(before);
	MemoryContext caller = MemoryContextSwitchTo(TopTransactionContext);
	HASHCTL		options = {.keysize = sizeof(Digest), .entrysize = sizeof(StandIns), .hcxt = TopTransactionContext};
	StandIn    *record = palloc_object(StandIn);
	StandIns   *alike;
	bool		found;

	if (stand_ins == NULL)
		stand_ins = hash_create("records standing in", 16, &options, HASH_ELEM | HASH_BLOBS | HASH_CONTEXT);
	alike = hash_search(stand_ins, &image, HASH_ENTER, &found);
	if (!found)
		memset(alike->records, 0, sizeof(alike->records));
	*record = (StandIn) {tid, GetCurrentTransactionId(), relation};
	alike->records[log] = lappend(alike->records[log], record);
	MemoryContextSwitchTo(caller);
}

/* Delete our record of the same change, if we have one, and say which table it named. */
static bool
retire_stand_in(const Record *arrival, Oid *relation)
{
	Digest		image = digest_of_image(record_image(arrival, false));
	StandIns   *alike = stand_ins ? hash_search(stand_ins, &image, HASH_FIND, NULL) : NULL;
	bool		retired = false;

	while (alike != NULL && alike->records[arrival->member] != NIL && !retired)
	{
		StandIn    *record = linitial(alike->records[arrival->member]);

		retired = TransactionIdIsCurrentTransactionId(record->writer);
		if (retired)
		{
			simple_heap_delete(arrival->log, &record->tid);
			*relation = record->relation;
		}
		alike->records[arrival->member] = list_delete_first(alike->records[arrival->member]);
		pfree(record);
	}
	if (alike != NULL && alike->records[MEMBER_EVICTED_FACT] == NIL && alike->records[MEMBER_CORRECTED_FACT] == NIL)
		hash_search(stand_ins, &image, HASH_REMOVE, NULL);
	return retired;
}

PG_FUNCTION_INFO_V1(epistemic_record_arrived);
Datum
epistemic_record_arrived(PG_FUNCTION_ARGS)
{
	TriggerData *trigger = (TriggerData *) fcinfo->context;
	Record		arrival;
	Oid			relation = InvalidOid;

	if (!CALLED_AS_TRIGGER(fcinfo) || !TRIGGER_FIRED_BY_INSERT(trigger->tg_event) ||
		!TRIGGER_FIRED_FOR_ROW(trigger->tg_event) || !MEMBER_IS_LOG(member_of(RelationGetRelid(trigger->tg_relation))))
		ereport(ERROR,
				errcode(ERRCODE_E_R_I_E_TRIGGER_PROTOCOL_VIOLATED),
				errmsg("record_arrived() can only be a row trigger on a log's inserts"));
	if (!subscription_is_writing())
		return PointerGetDatum(trigger->tg_trigtuple);

	arrival = (Record) {.member = member_of(RelationGetRelid(trigger->tg_relation)), .tuple = trigger->tg_trigtuple};
	arrival.log = open_log(arrival.member, NoLock);

	/* Ours names the table that the row is in, which the two sides may have partitioned differently. */
	if (arrival.member != MEMBER_ERASURE && retire_stand_in(&arrival, &relation))
		arrival.tuple = record_for_relation(&arrival, relation);
	table_close(arrival.log, NoLock);
	return PointerGetDatum(arrival.tuple);
}
