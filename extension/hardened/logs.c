/*-------------------------------------------------------------------------
 *
 * logs.c
 *		Reading and writing the rows of evicted_fact, corrected_fact and erasure.
 *
 * This goes straight to the heap, in the caller's transaction.  That takes no
 * privilege and no change of user, and runs no trigger or rule.
 *
 *-------------------------------------------------------------------------
 */
#include "postgres.h"

#include "access/htup_details.h"
#include "access/xact.h"
#include "catalog/pg_type_d.h"
#include "hardened/hardened.h"
#include "miscadmin.h"
#include "utils/builtins.h"
#include "utils/memutils.h"
#include "utils/numeric.h"
#include "utils/snapmgr.h"
#include "utils/timestamp.h"

#define KIND_TYPE InvalidOid

/* Columns are numbered from one; zero means that the log has none such. */
static const struct
{
	int			columns;
	int			id;
	int			time;
	int			relation;
	int			before;
	int			after;
	int			writer;
	Oid			types[9];
}			layouts[] = {
	[MEMBER_EVICTED_FACT] = {8, 1, 2, 7, 6, 0, 8,
	{INT8OID, TIMESTAMPTZOID, TEXTOID, TEXTOID, KIND_TYPE, JSONBOID, REGCLASSOID, NAMEOID}},
	[MEMBER_CORRECTED_FACT] = {6, 1, 2, 5, 3, 4, 6,
	{INT8OID, TIMESTAMPTZOID, JSONBOID, JSONBOID, REGCLASSOID, NAMEOID}},
	[MEMBER_ERASURE] = {9, 0, 1, 4, 0, 0, 2,
	{TIMESTAMPTZOID, NAMEOID, TEXTOID, REGCLASSOID, TEXTOID, INT4OID, TIMESTAMPTZOID, INT8OID, INT8OID}},
};

bool
log_has_its_columns(Relation rel, Member log)
{
	Oid			kind_type = member_oid(MEMBER_KIND_TYPE);
	TupleDesc	desc = RelationGetDescr(rel);

	for (int i = 0; i < layouts[log].columns; i++)
	{
		Oid			type = layouts[log].types[i] == KIND_TYPE ? kind_type : layouts[log].types[i];

		if (i >= desc->natts || TupleDescAttr(desc, i)->atttypid != type)
			return false;
	}
	return true;
}

Relation
open_log(Member log, LOCKMODE mode)
{
	Relation	rel = table_open(member_oid(log), mode);

	if (rel->rd_tableam != heap_am || !log_has_its_columns(rel, log))
		ereport(ERROR,
				errcode(ERRCODE_INVALID_TABLE_DEFINITION),
				errmsg("\"%s.%s\" no longer has the columns that the extension gave it",
					   EPISTEMIC_NAME, RelationGetRelationName(rel)));
	return rel;
}

int
log_relation_column(Member log)
{
	return layouts[log].relation;
}

/* Takes one field for each column that the extension gave the log. */
ItemPointerData
store_record(Member log, const Field *fields)
{
	Relation	rel;
	TupleDesc	desc;
	Datum	   *values;
	bool	   *isnull;
	HeapTuple	tuple;

	rel = open_log(log, RowExclusiveLock);
	desc = RelationGetDescr(rel);
	values = palloc_array(Datum, desc->natts);
	isnull = memset(palloc_array(bool, desc->natts), true, desc->natts);
	for (int i = 0; i < layouts[log].columns; i++)
	{
		values[i] = fields[i].value;
		isnull[i] = fields[i].isnull;
	}

	tuple = heap_form_tuple(desc, values, isnull);
	simple_heap_insert(rel, tuple);
	if (rel->rd_rel->relhasindex)
		maintain_dependents(rel, tuple, NULL);
	table_close(rel, NoLock);
	return tuple->t_self;
}

/* Zero for a null. */
static Datum
record_field(const Record *record, int column)
{
	bool		isnull = true;
	Datum		value = column ? heap_getattr(record->tuple, column, RelationGetDescr(record->log), &isnull) : 0;

	return isnull ? 0 : value;
}

/* Detoasted, which can be dear, so it is left to those who want it. */
Jsonb *
record_image(const Record *record, bool after)
{
	Datum		image = record_field(record, after ? layouts[record->member].after : layouts[record->member].before);

	return image ? DatumGetJsonbP(image) : DatumGetJsonbP(DirectFunctionCall1(jsonb_in, CStringGetDatum("{}")));
}

/*
 * Call a function for each record of the given tables, or of ALL_TABLES.  What it
 * allocates in the current memory context is freed after each call.
 */
void
visit_records(Member log, List *relids, Snapshot snapshot, LOCKMODE mode, RecordVisitor visit, void *state)
{
	Record		record = {.member = log, .log = open_log(log, mode)};
	TableScanDesc scan = table_beginscan_strat(record.log, snapshot, 0, NULL, true, false);
	MemoryContext per_record = AllocSetContextCreate(CurrentMemoryContext, "epistemic record", ALLOCSET_DEFAULT_SIZES);
	List	   *sorted = list_copy(relids);

	list_sort(sorted, list_oid_cmp);
	while ((record.tuple = heap_getnext(scan, ForwardScanDirection)) != NULL)
	{
		ListCell	wanted = {.oid_value = DatumGetObjectId(record_field(&record, layouts[log].relation))};
		MemoryContext caller;

		CHECK_FOR_INTERRUPTS();
		if (relids != ALL_TABLES &&
			!bsearch(&wanted, list_head(sorted), list_length(sorted), sizeof(ListCell),
					 (int (*) (const void *, const void *)) list_oid_cmp))
			continue;
		record.relation = wanted.oid_value;
		record.id = DatumGetInt64(record_field(&record, layouts[log].id));
		record.time = DatumGetTimestampTz(record_field(&record, layouts[log].time));
		record.writer = DatumGetName(record_field(&record, layouts[log].writer));
		caller = MemoryContextSwitchTo(per_record);
		visit(&record, state);
		MemoryContextSwitchTo(caller);
		MemoryContextReset(per_record);
	}
	MemoryContextDelete(per_record);
	table_endscan(scan);
	table_close(record.log, NoLock);
}

static HeapTuple
record_with(const Record *record, int column, Datum value)
{
	bool		isnull = false;

	return heap_modify_tuple_by_cols(record->tuple, RelationGetDescr(record->log), 1, &column, &value, &isnull);
}

/* A copy that names another table. */
HeapTuple
record_for_relation(const Record *record, Oid relation)
{
	return record_with(record, layouts[record->member].relation, ObjectIdGetDatum(relation));
}

HeapTuple
record_for_writer(const Record *record, Name writer)
{
	return record_with(record, layouts[record->member].writer, NameGetDatum(writer));
}

void
replace_record(const Record *record, HeapTuple tuple)
{
	TU_UpdateIndexes update_indexes;

	simple_heap_update(record->log, &record->tuple->t_self, tuple, &update_indexes);
	if (update_indexes == TU_All && record->log->rd_rel->relhasindex)
		maintain_dependents(record->log, tuple, NULL);
}

static void
disown_record(const Record *record, void *state)
{
	/* The logs of version 1.0 have no replica identity, and a subscriber would stop. */
	if (!is_published_without_identity(record->log))
		replace_record(record, record_for_relation(record, InvalidOid));
}

/*
 * The records of a dropped table stay, but must not keep its OID.  That would
 * come to name another table, here or wherever a dump is restored.
 */
void
disown_records(List *relids)
{
	CommandCounterIncrement();
	PushActiveSnapshot(GetLatestSnapshot());
	for (Member log = 0; MEMBER_IS_LOG(log); log++)
		if (OidIsValid(member_oid_if_any(log)) && OidIsValid(member_oid_if_any(MEMBER_KIND_TYPE)))
			visit_records(log, relids, GetActiveSnapshot(), RowExclusiveLock, disown_record, NULL);
	PopActiveSnapshot();
}

/* False if the image names none. */
bool
image_entity(Jsonb *image, int32 *entity)
{
	const char *name = fact_column_name(COL_ENTITY);
	JsonbValue	field;
	bool		failed = true;

	if (JB_ROOT_IS_OBJECT(image) && getKeyJsonValueFromContainer(&image->root, name, strlen(name), &field) &&
		field.type == jbvNumeric)
		*entity = numeric_int4_opt_error(field.val.numeric, &failed);
	return !failed;
}
