/*-------------------------------------------------------------------------
 *
 * audit.c
 *		Writes evicted_fact and corrected_fact.
 *
 * Records go straight into the heap, in the writer's transaction.  That takes
 * no privilege and no change of user, and runs no trigger or rule.
 *
 *-------------------------------------------------------------------------
 */
#include "postgres.h"

#include "access/htup_details.h"
#include "catalog/pg_subscription_rel.h"
#include "catalog/pg_type_d.h"
#include "hardened/hardened.h"
#include "replication/worker_internal.h"
#include "utils/builtins.h"
#include "utils/timestamp.h"

typedef struct Field
{
	Oid			type;
	Datum		value;
} Field;

/* Does the subscription bring the publisher's own record of this change? */
static bool
log_is_replicated(const Write *write, Member log)
{
	XLogRecPtr	ignored;

	return write->writer.replicating &&
		GetSubscriptionRelState(MySubscription->oid, member_oid(log), &ignored) != SUBREL_STATE_UNKNOWN;
}

static void
store_record(Member log, const Field *fields, int count)
{
	Relation	rel = table_open(member_oid(log), RowExclusiveLock);
	TupleDesc	desc = RelationGetDescr(rel);
	Datum	   *values = palloc_array(Datum, desc->natts);
	bool	   *isnull = memset(palloc_array(bool, desc->natts), true, desc->natts);
	HeapTuple	tuple;

	for (int i = 0; i < count; i++)
	{
		if (rel->rd_tableam != heap_am || i >= desc->natts || TupleDescAttr(desc, i)->atttypid != fields[i].type)
			ereport(ERROR,
					errcode(ERRCODE_INVALID_TABLE_DEFINITION),
					errmsg("\"%s.%s\" no longer has the columns that the extension gave it",
						   EPISTEMIC_NAME, RelationGetRelationName(rel)));
		values[i] = fields[i].value;
		isnull[i] = false;
	}

	tuple = heap_form_tuple(desc, values, isnull);
	simple_heap_insert(rel, tuple);
	if (rel->rd_rel->relhasindex)
		maintain_dependents(rel, tuple, NULL);
	table_close(rel, NoLock);
}

/* Both logs have the same first two and last two columns. */
static void
append_record(const Write *write, Member log, Member sequence, const Field *details, int detail_count)
{
	Field	   *fields = palloc_array(Field, detail_count + 4);
	int			count = 0;

	/* A restore would fail on the name of a temporary table. */
	Oid			relation = RelationUsesLocalBuffers(write->rel) ? InvalidOid : RelationGetRelid(write->rel);

	if (log_is_replicated(write, log))
		return;

	fields[count++] = (Field) {INT8OID, Int64GetDatum(next_audit_id(member_oid(sequence)))};
	fields[count++] = (Field) {TIMESTAMPTZOID, TimestampTzGetDatum(GetCurrentTimestamp())};
	for (int i = 0; i < detail_count; i++)
		fields[count++] = details[i];
	fields[count++] = (Field) {REGCLASSOID, ObjectIdGetDatum(relation)};
	fields[count++] = (Field) {NAMEOID, NameGetDatum(&write->writer.name)};
	store_record(log, fields, count);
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
record_eviction(Write *write, const Eviction *eviction)
{
	const Incumbent *loser = eviction->loser;
	Field		details[] = {
		{TEXTOID, CStringGetTextDatum(reason_name(loser->reason))},
		{TEXTOID, tid_as_text(&eviction->winner)},
		{member_oid(MEMBER_KIND_TYPE), CharGetDatum(loser->fact.rank.kind)},
		{JSONBOID, row_to_audit_json(RelationGetDescr(write->rel), loser->values, loser->isnull)},
	};

	append_record(write, MEMBER_EVICTED_FACT, MEMBER_EVICTED_SEQUENCE, details, lengthof(details));
}

/* Both slots must be fully deformed. */
void
record_correction(Write *write, TupleTableSlot *before, TupleTableSlot *after)
{
	TupleDesc	desc = RelationGetDescr(write->rel);
	Field		details[] = {
		{JSONBOID, row_to_audit_json(desc, before->tts_values, before->tts_isnull)},
		{JSONBOID, row_to_audit_json(desc, after->tts_values, after->tts_isnull)},
	};

	append_record(write, MEMBER_CORRECTED_FACT, MEMBER_CORRECTED_SEQUENCE, details, lengthof(details));
}
