/*-------------------------------------------------------------------------
 *
 * row.c
 *		The nine columns: checking that a table has them, and reading them.
 *
 *-------------------------------------------------------------------------
 */
#include "postgres.h"

#include "access/htup_details.h"
#include "catalog/namespace.h"
#include "catalog/pg_collation.h"
#include "catalog/pg_type.h"
#include "epistemic.h"
#include "utils/builtins.h"
#include "utils/lsyscache.h"
#include "utils/syscache.h"

static const struct
{
	const char *name;
	Oid			type;			/* InvalidOid stands for epistemic_kind */
	bool		required;
}			fact_columns[FACT_COLUMNS] = {
	[COL_ENTITY] = {"entity_id", INT4OID, true},
	[COL_ATTRIBUTE] = {"attribute", TEXTOID, true},
	[COL_VALUE] = {"value", TEXTOID, false},
	[COL_SOURCES] = {"sources", TEXTARRAYOID, false},
	[COL_VALID_TIME] = {"valid_time", TSTZRANGEOID, false},
	[COL_SYS_TIME] = {"sys_time", TSTZRANGEOID, false},
	[COL_KIND] = {"ep_kind", InvalidOid, true},
	[COL_SPECIFICITY] = {"ep_specificity", INT2OID, true},
	[COL_CONFIDENCE] = {"ep_confidence", FLOAT4OID, true},
};

const char *
fact_column_name(FactColumn column)
{
	return fact_columns[column].name;
}

static Oid
fact_column_type(FactColumn column)
{
	if (OidIsValid(fact_columns[column].type))
		return fact_columns[column].type;
	return GetSysCacheOid2(TYPENAMENSP, Anum_pg_type_oid, CStringGetDatum("epistemic_kind"),
						   ObjectIdGetDatum(get_namespace_oid(EPISTEMIC_NAME, false)));
}

pg_noreturn static void
refuse_column(Relation rel, FactColumn column, const char *problem)
{
	ereport(ERROR,
			errcode(ERRCODE_INVALID_TABLE_DEFINITION),
			errmsg("epistemic table \"%s\" must have \"%s\" of type %s as column %d",
				   RelationGetRelationName(rel), fact_column_name(column),
				   format_type_be(fact_column_type(column)), column + 1),
			errdetail_internal("%s", problem),
			errhint("An epistemic table starts with entity_id, attribute, value, sources, valid_time, "
					"sys_time, ep_kind, ep_specificity and ep_confidence."));
}

/* Rows are read by position, so nothing may read one before this has passed. */
void
check_column_types(Relation rel)
{
	TupleDesc	desc = RelationGetDescr(rel);

	for (int column = 0; column < FACT_COLUMNS; column++)
	{
		Form_pg_attribute attr;

		if (column >= desc->natts || TupleDescAttr(desc, column)->attisdropped)
			refuse_column(rel, column, "The column is missing.");
		attr = TupleDescAttr(desc, column);
		if (attr->atttypid != fact_column_type(column))
			refuse_column(rel, column, psprintf("Column %d is \"%s\" of type %s.", column + 1,
												NameStr(attr->attname), format_type_be(attr->atttypid)));
	}
}

/* Such a collation takes what uses it along when its session ends. */
bool
collation_is_temporary(Oid collation)
{
	HeapTuple	tuple = SearchSysCache1(COLLOID, ObjectIdGetDatum(collation));
	Oid			schema;

	if (!HeapTupleIsValid(tuple))
		return false;
	schema = ((Form_pg_collation) GETSTRUCT(tuple))->collnamespace;
	ReleaseSysCache(tuple);
	return isAnyTempNamespace(schema);
}

/* Readers go by name, so the names must lead to the columns that we police. */
void
check_column_names(Relation rel)
{
	for (int column = 0; column < FACT_COLUMNS; column++)
	{
		Form_pg_attribute attr = TupleDescAttr(RelationGetDescr(rel), column);

		if (strcmp(NameStr(attr->attname), fact_column_name(column)) != 0)
			refuse_column(rel, column, psprintf("Column %d is named \"%s\".", column + 1,
												NameStr(attr->attname)));
		if (attr->attgenerated)
			refuse_column(rel, column, "It cannot be a generated column.");
		if (OidIsValid(attr->attcollation) && !get_collation_isdeterministic(attr->attcollation))
			refuse_column(rel, column, "Its collation must be deterministic.");
		if (collation_is_temporary(attr->attcollation))
			refuse_column(rel, column, "Its collation cannot be temporary.");
	}
}

/* The first column that must have a value and is null, or NULL. */
const char *
missing_column(const bool *isnull)
{
	for (int column = 0; column < FACT_COLUMNS; column++)
		if (isnull[column] && fact_columns[column].required)
			return fact_column_name(column);
	return NULL;
}

void
fact_from_values(Fact *fact, const Datum *values, const bool *isnull)
{
	const char *missing = missing_column(isnull);

	if (missing != NULL)
		ereport(ERROR,
				errcode(ERRCODE_NOT_NULL_VIOLATION),
				errmsg("column \"%s\" of an epistemic table cannot be null", missing));

	fact->entity = DatumGetInt32(values[COL_ENTITY]);
	fact->attribute = DatumGetTextPP(values[COL_ATTRIBUTE]);
	fact->value = (NullableDatum) {values[COL_VALUE], isnull[COL_VALUE]};
	fact->sources = (NullableDatum) {values[COL_SOURCES], isnull[COL_SOURCES]};
	fact->valid_time = period_from_datum(values[COL_VALID_TIME], isnull[COL_VALID_TIME]);
	fact->sys_time = period_from_datum(values[COL_SYS_TIME], isnull[COL_SYS_TIME]);
	fact->rank.kind = DatumGetChar(values[COL_KIND]);
	fact->rank.specificity = DatumGetInt16(values[COL_SPECIFICITY]);
	fact->rank.confidence = DatumGetFloat4(values[COL_CONFIDENCE]);

	if (!GUARD(null_valid_time) && isnull[COL_VALID_TIME])
		fact->valid_time.empty = true;
}

void
fact_from_slot(Fact *fact, TupleTableSlot *slot)
{
	slot_getsomeattrs(slot, FACT_COLUMNS);
	fact_from_values(fact, slot->tts_values, slot->tts_isnull);
}

/* Bytewise equality of two detoasted strings. */
bool
text_equal(const text *a, const text *b)
{
	return VARSIZE_ANY_EXHDR(a) == VARSIZE_ANY_EXHDR(b) &&
		memcmp(VARDATA_ANY(a), VARDATA_ANY(b), VARSIZE_ANY_EXHDR(a)) == 0;
}

bool
same_slot(const Fact *a, const Fact *b)
{
	return a->entity == b->entity && text_equal(a->attribute, b->attribute);
}
