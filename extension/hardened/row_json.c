/*-------------------------------------------------------------------------
 *
 * row_json.c
 *		A row as jsonb, for the logs.
 *
 * The result is what to_jsonb() gives under default settings in UTC.  But
 * to_jsonb() obeys the session's settings and calls user-defined casts, with
 * which a writer could blur or forge the record, and it fails on some values,
 * with which a writer could make a row impossible to evict.
 *
 *-------------------------------------------------------------------------
 */
#include "postgres.h"

#include <math.h>

#include "access/detoast.h"
#include "access/htup_details.h"
#include "access/xact.h"
#include "catalog/pg_type_d.h"
#include "common/shortest_dec.h"
#include "hardened/hardened.h"
#include "miscadmin.h"
#include "utils/array.h"
#include "utils/builtins.h"
#include "utils/datetime.h"
#include "utils/guc.h"
#include "utils/jsonb.h"
#include "utils/jsonfuncs.h"
#include "utils/lsyscache.h"
#include "utils/resowner.h"
#include "utils/typcache.h"

/*
 * jsonb holds 256 MB in all, and a dump 1 GB in a line, which can have two
 * rows.  What goes past these is left to the closed row.
 */
#define LONGEST_RECORDED_VALUE	(16 * 1024 * 1024)
#define LONGEST_RECORDED_ROW	(128 * 1024 * 1024)
#define LONGEST_PRINTED_ROW		(256 * 1024 * 1024)

/* In a dump, one byte of a string can become \\u0001. */
#define LONGEST_PRINTED_BYTE 7

/* Ten bytes can hold a numeric of so many digits. */
#define LONGEST_PRINTED_NUMBER 150000

/* Values are built as trees and stored in one pass, which is much the faster way. */
typedef struct Encoder
{
	int			settings_level; /* nonzero while settings are pinned */
	bool		contained;		/* will an error be caught? */
	Size		recorded;		/* bytes so far */
	Size		printed;		/* at most so many in a dump */
} Encoder;

static JsonbValue encode_value(Encoder *encoder, Oid type, Datum value, bool isnull);
static JsonbValue encode_contained(Encoder *encoder, Oid type, Datum value);

static JsonbValue
json_string(const char *string, int length)
{
	return (JsonbValue) {.type = jbvString, .val.string = {length, unconstify(char *, string)}};
}

static JsonbValue
json_cstring(const char *string)
{
	return json_string(string, strlen(string));
}

static JsonbValue
json_number(Numeric number)
{
	return (JsonbValue) {.type = jbvNumeric, .val.numeric = number};
}

static JsonbValue
encode_float4(float4 value)
{
	char	   *digits = float_to_shortest_decimal(value);

	if (!isfinite(value))
		return json_cstring(digits);
	return json_number(DatumGetNumeric(DirectFunctionCall3(numeric_in, CStringGetDatum(digits),
														   ObjectIdGetDatum(InvalidOid), Int32GetDatum(-1))));
}

static char *
append_bound(char *out, Bound bound)
{
	struct pg_tm parts;
	fsec_t		fraction;

	if (bound.nudge == NUDGE_UNBOUNDED_BELOW || bound.nudge == NUDGE_UNBOUNDED_ABOVE)
		return out;
	if (TIMESTAMP_NOT_FINITE(bound.time))
	{
		EncodeSpecialTimestamp(bound.time, out);
		return out + strlen(out);
	}

	if (timestamp2tm(bound.time, NULL, &parts, &fraction, NULL, NULL) != 0)
		ereport(ERROR, errcode(ERRCODE_DATETIME_VALUE_OUT_OF_RANGE), errmsg("timestamp out of range"));
	parts.tm_isdst = 0;
	*out++ = '"';
	EncodeDateTime(&parts, fraction, true, 0, NULL, USE_ISO_DATES, out);
	out += strlen(out);
	*out++ = '"';
	return out;
}

static JsonbValue
encode_period(Period period)
{
	char	   *start;
	char	   *out;

	if (period.empty)
		return json_cstring("empty");
	out = start = palloc(2 * MAXDATELEN + sizeof("[\"\",\"\")"));
	*out++ = period.lower.nudge == NUDGE_NONE ? '[' : '(';
	out = append_bound(out, period.lower);
	*out++ = ',';
	out = append_bound(out, period.upper);
	*out++ = period.upper.nudge == NUDGE_NONE ? ']' : ')';
	return json_string(start, out - start);
}

/* Takes its elements from the front of *values and *isnull. */
static JsonbValue
encode_dimension(Encoder *encoder, Oid type, const int *lengths, int dimensions, Datum **values, bool **isnull)
{
	int			count = dimensions > 0 ? lengths[0] : 0;
	JsonbValue *elements = palloc_array(JsonbValue, count);

	for (int i = 0; i < count; i++)
		elements[i] = dimensions > 1 ?
			encode_dimension(encoder, type, lengths + 1, dimensions - 1, values, isnull) :
			encode_value(encoder, type, *(*values)++, *(*isnull)++);
	return (JsonbValue) {.type = jbvArray, .val.array = {count, elements}};
}

static JsonbValue
encode_array(Encoder *encoder, ArrayType *array)
{
	Oid			type = ARR_ELEMTYPE(array);
	int16		length = -1;
	bool		by_value = false;
	char		alignment = TYPALIGN_INT;
	Datum	   *values;
	bool	   *isnull;
	int			count;

	/* Nulls take a bit each in an array, and far more here. */
	if (ArrayGetNItems(ARR_NDIM(array), ARR_DIMS(array)) > LONGEST_RECORDED_VALUE / sizeof(JEntry))
		return json_cstring(NOT_RECORDED);

	if (type != TEXTOID)
		get_typlenbyvalalign(type, &length, &by_value, &alignment);
	deconstruct_array(array, type, length, by_value, alignment, &values, &isnull, &count);
	return encode_dimension(encoder, type, ARR_DIMS(array), ARR_NDIM(array), &values, &isnull);
}

/* jsonb keeps keys in order of length, then of bytes. */
static bool
key_precedes(const JsonbValue *a, const JsonbValue *b)
{
	if (a->val.string.len != b->val.string.len)
		return a->val.string.len < b->val.string.len;
	return memcmp(a->val.string.val, b->val.string.val, a->val.string.len) < 0;
}

static bool
has_room_for(Encoder *encoder, Size size)
{
	if (size > LONGEST_RECORDED_VALUE || encoder->recorded + size > LONGEST_RECORDED_ROW)
		return false;
	encoder->recorded += size;
	return true;
}

static Size
printed_digits(Numeric number)
{
	char	   *digits = DatumGetCString(DirectFunctionCall1(numeric_out, NumericGetDatum(number)));
	Size		length = strlen(digits);

	pfree(digits);
	return length;
}

/* At most how long the value is in a dump; more than a row may be if it is too deep to be read back. */
static Size
printed_size(const JsonbValue *json, int depth)
{
	Size		size = sizeof("false, ");

	if (depth > DEEPEST_RECORDED_VALUE)
		return LONGEST_PRINTED_ROW + 1;
	check_stack_depth();
	if (json->type == jbvString)
		size += (Size) json->val.string.len * LONGEST_PRINTED_BYTE;
	else if (json->type == jbvNumeric)
		size += depth > 1 ? printed_digits(json->val.numeric) : LONGEST_PRINTED_NUMBER;
	for (int i = 0; json->type == jbvArray && i < json->val.array.nElems && size <= LONGEST_PRINTED_ROW; i++)
		size += printed_size(&json->val.array.elems[i], depth + 1);
	for (int i = 0; json->type == jbvObject && i < json->val.object.nPairs && size <= LONGEST_PRINTED_ROW; i++)
		size += printed_size(&json->val.object.pairs[i].key, depth + 1) +
			printed_size(&json->val.object.pairs[i].value, depth + 1);
	return size;
}

/* A record that pg_dump cannot write or a restore cannot read would cost every table its log. */
static JsonbValue
if_restorable(Encoder *encoder, JsonbValue json)
{
	Size		size = printed_size(&json, 1);

	if (encoder->printed + size > LONGEST_PRINTED_ROW)
		return json_cstring(NOT_RECORDED);
	encoder->printed += size;
	return json;
}

static JsonbValue
encode_columns(Encoder *encoder, TupleDesc desc, int columns, const Datum *values, const bool *isnull)
{
	JsonbPair  *pairs = palloc_array(JsonbPair, columns);
	int			count = 0;

	for (int i = 0; i < columns; i++)
	{
		Form_pg_attribute attr = TupleDescAttr(desc, i);
		JsonbValue	key = json_cstring(NameStr(attr->attname));
		int			place;

		if (attr->attisdropped || attr->attgenerated == ATTRIBUTE_GENERATED_VIRTUAL)
			continue;
		for (place = count++; place > 0 && key_precedes(&key, &pairs[place - 1].key); place--)
			pairs[place] = pairs[place - 1];

		pairs[place].key = key;
		if (isnull[i] || attr->attlen != -1)
			pairs[place].value = encode_value(encoder, attr->atttypid, values[i], isnull[i]);
		else if (!has_room_for(encoder, toast_raw_datum_size(values[i])))
			pairs[place].value = json_cstring(NOT_RECORDED);
		else if (encoder->contained || i < FACT_COLUMNS || attr->atttypid == TEXTOID)
			pairs[place].value = encode_value(encoder, attr->atttypid, values[i], false);
		else
			pairs[place].value = encode_contained(encoder, attr->atttypid, values[i]);
		if (!encoder->contained)
			pairs[place].value = if_restorable(encoder, pairs[place].value);
	}
	return (JsonbValue) {.type = jbvObject, .val.object = {count, pairs}};
}

static JsonbValue
encode_composite(Encoder *encoder, HeapTupleHeader header)
{
	/* A copy, since the keys point into it. */
	TupleDesc	desc = lookup_rowtype_tupdesc_copy(HeapTupleHeaderGetTypeId(header), HeapTupleHeaderGetTypMod(header));
	HeapTupleData tuple = {.t_len = HeapTupleHeaderGetDatumLength(header), .t_data = header};
	Datum	   *values = palloc_array(Datum, desc->natts);
	bool	   *isnull = palloc_array(bool, desc->natts);

	heap_deform_tuple(&tuple, desc, values, isnull);
	return encode_columns(encoder, desc, desc->natts, values, isnull);
}

/* Fix every setting that a built-in output function reads. */
static void
pin_settings(Encoder *encoder)
{
	static const char *const settings[][2] = {
		{"DateStyle", "ISO, MDY"}, {"IntervalStyle", "postgres"}, {"TimeZone", "UTC"},
		{"extra_float_digits", "1"}, {"bytea_output", "hex"}, {"lc_monetary", "C"},
		{"search_path", "pg_catalog, pg_temp"}, {"quote_all_identifiers", "off"},
	};

	if (encoder->settings_level != 0)
		return;
	encoder->settings_level = NewGUCNestLevel();
	for (int i = 0; i < lengthof(settings); i++)
		set_config_option(settings[i][0], settings[i][1], PGC_USERSET, PGC_S_SESSION,
						  GUC_ACTION_SAVE, true, 0, false);
}

static JsonbValue
unpack_jsonb(Jsonb *stored)
{
	JsonbParseState *state = NULL;
	JsonbValue	json;

	if (JsonbExtractScalar(&stored->root, &json))
		return json;
	JsonbToJsonbValue(stored, &json);
	return *pushJsonbValue(&state, WJB_ELEM, &json);
}

/* Any type that the nine columns do not use. */
static JsonbValue
encode_other(Encoder *encoder, Oid type, Datum value)
{
	JsonTypeCategory category;
	Oid			output;
	bool		is_varlena;

	check_stack_depth();
	json_categorize_type(type, true, &category, &output);
	if (category == JSONTYPE_ARRAY)
		return encode_array(encoder, DatumGetArrayTypeP(value));
	if (category == JSONTYPE_COMPOSITE)
		return encode_composite(encoder, DatumGetHeapTupleHeader(value));

	if (category == JSONTYPE_CAST)
	{
		category = JSONTYPE_OTHER;
		getTypeOutputInfo(type, &output, &is_varlena);
	}
	pin_settings(encoder);
	return unpack_jsonb(DatumGetJsonbP(datum_to_jsonb(value, category, output)));
}

static JsonbValue
encode_value(Encoder *encoder, Oid type, Datum value, bool isnull)
{
	text	   *string;

	if (isnull)
		return (JsonbValue) {.type = jbvNull};

	switch (type)
	{
		case INT2OID:
			return json_number(int64_to_numeric(DatumGetInt16(value)));
		case INT4OID:
			return json_number(int64_to_numeric(DatumGetInt32(value)));
		case INT8OID:
			return json_number(int64_to_numeric(DatumGetInt64(value)));
		case FLOAT4OID:
			return encode_float4(DatumGetFloat4(value));
		case TEXTOID:
			string = DatumGetTextPP(value);
			return json_string(VARDATA_ANY(string), VARSIZE_ANY_EXHDR(string));
		case TEXTARRAYOID:
			return encode_array(encoder, DatumGetArrayTypeP(value));
		case TSTZRANGEOID:
			return encode_period(period_from_datum(value, false));
	}
	if (type == member_oid(MEMBER_KIND_TYPE))
		return json_cstring(kind_name(DatumGetChar(value)));
	return encode_other(encoder, type, value);
}

static Jsonb *
finish_encoding(Encoder *encoder, JsonbValue json)
{
	if (encoder->settings_level != 0)
		AtEOXact_GUC(true, encoder->settings_level);
	return JsonbValueToJsonb(&json);
}

/*
 * A value of an added column may be too deep, too long as text, or not valid
 * jsonb.  Convert it in a subtransaction, so that the eviction goes ahead.
 */
static JsonbValue
encode_contained(Encoder *encoder, Oid type, Datum value)
{
	MemoryContext context = CurrentMemoryContext;
	ResourceOwner owner = CurrentResourceOwner;
	JsonbValue *result = palloc_object(JsonbValue);

	*result = json_cstring(NOT_RECORDED);
	BeginInternalSubTransaction(NULL);
	MemoryContextSwitchTo(context);
	PG_TRY();
	{
		Encoder		inner = {.contained = true};
		Jsonb	   *json = finish_encoding(&inner, encode_value(&inner, type, value, false));

		if (has_room_for(encoder, VARSIZE(json)))
			*result = unpack_jsonb(json);
		ReleaseCurrentSubTransaction();
	}
	PG_CATCH();
	{
		ErrorData  *error;

		MemoryContextSwitchTo(context);
		error = CopyErrorData();
		FlushErrorState();
		RollbackAndReleaseCurrentSubTransaction();
		if (ERRCODE_TO_CATEGORY(error->sqlerrcode) != ERRCODE_DATA_EXCEPTION &&
			ERRCODE_TO_CATEGORY(error->sqlerrcode) != ERRCODE_PROGRAM_LIMIT_EXCEEDED &&
			error->sqlerrcode != ERRCODE_INTERNAL_ERROR)
			ReThrowError(error);
	}
	PG_END_TRY();
	MemoryContextSwitchTo(context);
	CurrentResourceOwner = owner;
	return *result;
}

/* The first so many columns. */
Datum
row_to_audit_json(TupleDesc desc, int columns, const Datum *values, const bool *isnull)
{
	Encoder		encoder = {0};

	return JsonbPGetDatum(finish_encoding(&encoder, encode_columns(&encoder, desc, columns, values, isnull)));
}
