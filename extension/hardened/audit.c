/*-------------------------------------------------------------------------
 *
 * audit.c
 *		The records of evictions and corrections.
 *
 *-------------------------------------------------------------------------
 */
#include "postgres.h"

#include "access/htup_details.h"
#include "catalog/pg_subscription_rel.h"
#include "hardened/hardened.h"
#include "miscadmin.h"
#include "replication/worker_internal.h"
#include "utils/builtins.h"
#include "utils/lsyscache.h"
#include "utils/timestamp.h"

/*
 * Does the subscription bring the publisher's own record of this change?  We
 * take its word only if its owner may write that log anyway.
 */
bool
subscription_carries(const Writer *writer, Member log)
{
	XLogRecPtr	ignored;

	return writer->replicating &&
		GetSubscriptionRelState(MySubscription->oid, member_oid(log), &ignored) != SUBREL_STATE_UNKNOWN &&
		table_right_is_granted(member_oid(log), writer->role, ACL_INSERT);
}

/* A record outlives a temporary table, so it does not name one. */
Oid
logged_relation(Oid relid)
{
	return OidIsValid(relid) && get_rel_persistence(relid) != RELPERSISTENCE_TEMP ? relid : InvalidOid;
}

/* Both logs have the same first two and last two columns, which are filled in here. */
static void
append_record(const Write *write, Member log, Member sequence, Field *fields, int count)
{
	/* A temporary table can be written to even then, but the log cannot. */
	PreventCommandIfReadOnly("an eviction or correction");
	if (subscription_carries(&write->writer, log))
		return;

	fields[0].value = Int64GetDatum(next_audit_id(member_oid(sequence)));
	fields[1].value = TimestampTzGetDatum(GetCurrentTimestamp());
	fields[count - 2].value = ObjectIdGetDatum(logged_relation(RelationGetRelid(write->rel)));
	fields[count - 1].value = NameGetDatum(&write->writer.name);
	store_record(log, fields);
}

static Datum
tid_as_text(const ItemPointerData *tid)
{
	char		digits[sizeof("(4294967295,65535)")] = "(";
	int			length = 1;

	length += pg_ultoa_n(ItemPointerGetBlockNumber(tid), digits + length);
	digits[length++] = ',';
	length += pg_ultoa_n(ItemPointerGetOffsetNumber(tid), digits + length);
	digits[length++] = ')';
	return PointerGetDatum(cstring_to_text_with_len(digits, length));
}

void
record_eviction(Write *write, const Eviction *eviction, const StoredRow *loser)
{
	TupleDesc	desc = RelationGetDescr(write->rel);
	Field		fields[8] = {
		[2] = {CStringGetTextDatum(reason_name(eviction->reason))},
		{tid_as_text(&eviction->winner)},
		{CharGetDatum(loser->fact.rank.kind)},
		{row_to_audit_json(desc, desc->natts, loser->values, loser->isnull)},
	};

	append_record(write, MEMBER_EVICTED_FACT, MEMBER_EVICTED_SEQUENCE, fields, lengthof(fields));
}

/* Both slots must be fully deformed. */
void
record_correction(Write *write, TupleTableSlot *before, TupleTableSlot *after)
{
	TupleDesc	desc = RelationGetDescr(write->rel);
	Field		fields[6] = {
		[2] = {row_to_audit_json(desc, desc->natts, before->tts_values, before->tts_isnull)},
		{row_to_audit_json(desc, desc->natts, after->tts_values, after->tts_isnull)},
	};

	append_record(write, MEMBER_CORRECTED_FACT, MEMBER_CORRECTED_SEQUENCE, fields, lengthof(fields));
}
