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
#include "catalog/pg_type_d.h"
#include "common/shortest_dec.h"
#include "hardened/hardened.h"
#include "miscadmin.h"
#include "nodes/miscnodes.h"
#include "utils/array.h"
#include "utils/builtins.h"
#include "utils/datetime.h"
#include "utils/guc.h"
#include "utils/jsonb.h"
#include "utils/jsonfuncs.h"
#include "utils/lsyscache.h"
#include "utils/typcache.h"

/* jsonb holds 256 MB in all.  A longer value is left to the closed row. */
#define LONGEST_RECORDED_VALUE (16 * 1024 * 1024)

typedef struct Encoder
{
	JsonbParseState *state;
	int			settings_level; /* nonzero once settings are pinned */
} Encoder;

static void encode_value(Encoder *encoder, JsonbIteratorToken token, Oid type, Datum value, bool isnull);

static void
encode_string(Encoder *encoder, JsonbIteratorToken token, const char *string, int length)
{
	JsonbValue	json = {.type = jbvString, .val.string = {length, unconstify(char *, string)}};

	pushJsonbValue(&encoder->state, token, &json);
}

static void
encode_cstring(Encoder *encoder, JsonbIteratorToken token, const char *string)
{
	encode_string(encoder, token, string, strlen(string));
}

static void
encode_number(Encoder *encoder, JsonbIteratorToken token, Numeric number)
{
	JsonbValue	json = {.type = jbvNumeric, .val.numeric = number};

	pushJsonbValue(&encoder->state, token, &json);
}

static void
encode_float4(Encoder *encoder, JsonbIteratorToken token, float4 value)
{
	char	   *digits = float_to_shortest_decimal(value);

	if (isfinite(value))
		encode_number(encoder, token, DatumGetNumeric(DirectFunctionCall3(numeric_in, CStringGetDatum(digits),
																		  ObjectIdGetDatum(InvalidOid),
																		  Int32GetDatum(-1))));
	else
		encode_cstring(encoder, token, digits);
}

static void
append_bound(StringInfo out, Bound bound)
{
	char		text[MAXDATELEN + 1];
	struct pg_tm parts;
	fsec_t		fraction;

	if (bound.nudge == NUDGE_UNBOUNDED_BELOW || bound.nudge == NUDGE_UNBOUNDED_ABOVE)
		return;
	if (TIMESTAMP_NOT_FINITE(bound.time))
	{
		EncodeSpecialTimestamp(bound.time, text);
		appendStringInfoString(out, text);
		return;
	}
	if (timestamp2tm(bound.time, NULL, &parts, &fraction, NULL, NULL) != 0)
		ereport(ERROR, errcode(ERRCODE_DATETIME_VALUE_OUT_OF_RANGE), errmsg("timestamp out of range"));
	parts.tm_isdst = 0;
	EncodeDateTime(&parts, fraction, true, 0, NULL, USE_ISO_DATES, text);
	appendStringInfoChar(out, '"');
	appendStringInfoString(out, text);
	appendStringInfoChar(out, '"');
}

static const char *
period_in_utc(Period period)
{
	StringInfoData out;

	if (period.empty)
		return "empty";
	initStringInfoExt(&out, 80);
	appendStringInfoChar(&out, period.lower.nudge == NUDGE_NONE ? '[' : '(');
	append_bound(&out, period.lower);
	appendStringInfoChar(&out, ',');
	append_bound(&out, period.upper);
	appendStringInfoChar(&out, period.upper.nudge == NUDGE_NONE ? ']' : ')');
	return out.data;
}

static void
encode_dimension(Encoder *encoder, ArrayIterator elements, Oid type, const int *lengths, int dimensions)
{
	pushJsonbValue(&encoder->state, WJB_BEGIN_ARRAY, NULL);
	for (int i = 0; dimensions > 0 && i < lengths[0]; i++)
	{
		Datum		value;
		bool		isnull;

		if (dimensions > 1)
			encode_dimension(encoder, elements, type, lengths + 1, dimensions - 1);
		else if (array_iterate(elements, &value, &isnull))
			encode_value(encoder, WJB_ELEM, type, value, isnull);
	}
	pushJsonbValue(&encoder->state, WJB_END_ARRAY, NULL);
}

static void
encode_array(Encoder *encoder, ArrayType *array)
{
	encode_dimension(encoder, array_create_iterator(array, 0, NULL), ARR_ELEMTYPE(array),
					 ARR_DIMS(array), ARR_NDIM(array));
}

static JsonbValue *
encode_columns(Encoder *encoder, TupleDesc desc, const Datum *values, const bool *isnull)
{
	pushJsonbValue(&encoder->state, WJB_BEGIN_OBJECT, NULL);
	for (int i = 0; i < desc->natts; i++)
	{
		Form_pg_attribute attr = TupleDescAttr(desc, i);

		if (attr->attisdropped || attr->attgenerated == ATTRIBUTE_GENERATED_VIRTUAL)
			continue;
		encode_cstring(encoder, WJB_KEY, pstrdup(NameStr(attr->attname)));
		if (!isnull[i] && attr->attlen == -1 && toast_raw_datum_size(values[i]) > LONGEST_RECORDED_VALUE)
			encode_cstring(encoder, WJB_VALUE, psprintf("(%zu bytes not recorded)",
														toast_raw_datum_size(values[i]) - VARHDRSZ));
		else
			encode_value(encoder, WJB_VALUE, attr->atttypid, values[i], isnull[i]);
	}
	return pushJsonbValue(&encoder->state, WJB_END_OBJECT, NULL);
}

static void
encode_composite(Encoder *encoder, HeapTupleHeader header)
{
	TupleDesc	desc = lookup_rowtype_tupdesc(HeapTupleHeaderGetTypeId(header), HeapTupleHeaderGetTypMod(header));
	HeapTupleData tuple = {.t_len = HeapTupleHeaderGetDatumLength(header), .t_data = header};
	Datum	   *values = palloc_array(Datum, desc->natts);
	bool	   *isnull = palloc_array(bool, desc->natts);

	heap_deform_tuple(&tuple, desc, values, isnull);
	encode_columns(encoder, desc, values, isnull);
	ReleaseTupleDesc(desc);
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

/* Any type that the nine columns do not use. */
static void
encode_other(Encoder *encoder, JsonbIteratorToken token, Oid type, Datum value)
{
	ErrorSaveContext not_jsonb = {T_ErrorSaveContext};
	JsonTypeCategory category;
	Oid			output;
	bool		is_varlena;
	Datum		converted;
	JsonbValue	json;

	check_stack_depth();
	json_categorize_type(type, true, &category, &output);
	if (category == JSONTYPE_ARRAY)
	{
		encode_array(encoder, DatumGetArrayTypeP(value));
		return;
	}
	if (category == JSONTYPE_COMPOSITE)
	{
		encode_composite(encoder, DatumGetHeapTupleHeader(value));
		return;
	}

	if (category == JSONTYPE_CAST ||
		(category == JSONTYPE_JSON &&
		 !DirectInputFunctionCallSafe(jsonb_in, TextDatumGetCString(value), InvalidOid, -1,
									  (Node *) &not_jsonb, &converted)))
	{
		category = JSONTYPE_OTHER;
		getTypeOutputInfo(type, &output, &is_varlena);
	}
	pin_settings(encoder);
	JsonbToJsonbValue(DatumGetJsonbP(datum_to_jsonb(value, category, output)), &json);
	pushJsonbValue(&encoder->state, token, &json);
}

static void
encode_value(Encoder *encoder, JsonbIteratorToken token, Oid type, Datum value, bool isnull)
{
	if (isnull)
		pushJsonbValue(&encoder->state, token, &(JsonbValue) {.type = jbvNull});
	else if (type == INT2OID)
		encode_number(encoder, token, int64_to_numeric(DatumGetInt16(value)));
	else if (type == INT4OID)
		encode_number(encoder, token, int64_to_numeric(DatumGetInt32(value)));
	else if (type == INT8OID)
		encode_number(encoder, token, int64_to_numeric(DatumGetInt64(value)));
	else if (type == FLOAT4OID)
		encode_float4(encoder, token, DatumGetFloat4(value));
	else if (type == TEXTOID)
	{
		text	   *string = DatumGetTextPP(value);

		encode_string(encoder, token, VARDATA_ANY(string), VARSIZE_ANY_EXHDR(string));
	}
	else if (type == TEXTARRAYOID)
		encode_array(encoder, DatumGetArrayTypeP(value));
	else if (type == TSTZRANGEOID)
		encode_cstring(encoder, token, period_in_utc(period_from_datum(value, false)));
	else if (type == member_oid(MEMBER_KIND_TYPE))
		encode_cstring(encoder, token, kind_name(DatumGetChar(value)));
	else
		encode_other(encoder, token, type, value);
}

Datum
row_to_audit_json(TupleDesc desc, const Datum *values, const bool *isnull)
{
	Encoder		encoder = {0};
	Jsonb	   *json = JsonbValueToJsonb(encode_columns(&encoder, desc, values, isnull));

	if (encoder.settings_level != 0)
		AtEOXact_GUC(true, encoder.settings_level);
	return JsonbPGetDatum(json);
}
