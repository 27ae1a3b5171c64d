/*-------------------------------------------------------------------------
 *
 * audit.c
 *		The records of evictions and corrections.
 *
 *-------------------------------------------------------------------------
 */
#include "postgres.h"

#include "access/htup_details.h"
#include "hardened/hardened.h"
#include "miscadmin.h"
#include "utils/builtins.h"
#include "utils/lsyscache.h"
#include "utils/timestamp.h"

/* A record outlives a temporary table, so it does not name one. */
Oid
logged_relation(Oid relid)
{
	return OidIsValid(relid) && get_rel_persistence(relid) != RELPERSISTENCE_TEMP ? relid : InvalidOid;
}

/* Both logs have the same first two and last two columns, which are filled in here. */
static void
append_record(const Write *write, Member log, Member sequence, Field *fields, int count, Datum before)
{
	bool		carried = subscription_carries(&write->writer, log);
	Oid			relation = logged_relation(RelationGetRelid(write->rel));
	ItemPointerData tid;

	/* A temporary table can be written to even then, but the log cannot. */
	PreventCommandIfReadOnly("an eviction or correction");
	if (carried && !arrivals_are_watched(log))
		return;

	fields[0].value = Int64GetDatum(next_audit_id(member_oid(sequence)));
	fields[1].value = TimestampTzGetDatum(GetCurrentTimestamp());
	fields[count - 2].value = ObjectIdGetDatum(relation);
	fields[count - 1].value = NameGetDatum(&write->writer.name);
	if (carried && arrival_may_pass_us_by(log))
		fields[count - 1].value = NameGetDatum(provisional_writer());
	tid = store_record(log, fields);
	if (carried)
		note_stand_in(log, DatumGetJsonbP(before), tid, relation);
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

	append_record(write, MEMBER_EVICTED_FACT, MEMBER_EVICTED_SEQUENCE, fields, lengthof(fields), fields[5].value);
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

	append_record(write, MEMBER_CORRECTED_FACT, MEMBER_CORRECTED_SEQUENCE, fields, lengthof(fields), fields[2].value);
}
