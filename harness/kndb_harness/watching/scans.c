/*
 * scans.c
 *		Reads a table as SELECT would, but with no plan, and prints only the
 *		rows that the caller has not been given before.
 *
 * scans.py calls these functions, and must agree on the form of the answer.
 * They keep nothing between calls and trust nothing of a table's access
 * method but its scan: a row is known by a digest of its bytes, so one that
 * is changed in place is printed again.
 */
#include "postgres.h"

#include "access/htup_details.h"
#include "access/table.h"
#include "access/tableam.h"
#include "catalog/namespace.h"
#include "catalog/pg_authid.h"
#include "catalog/pg_inherits.h"
#include "catalog/pg_proc.h"
#include "catalog/pg_type.h"
#include "common/hashfn.h"
#include "fmgr.h"
#include "miscadmin.h"
#include "optimizer/paths.h"
#include "optimizer/planner.h"
#include "parser/analyze.h"
#include "parser/parse_coerce.h"
#include "storage/sinval.h"
#include "utils/acl.h"
#include "utils/array.h"
#include "utils/builtins.h"
#include "utils/inval.h"
#include "utils/json.h"
#include "utils/jsonfuncs.h"
#include "utils/lsyscache.h"
#include "utils/rel.h"
#include "utils/rls.h"
#include "utils/snapmgr.h"
#include "utils/varlena.h"

PG_MODULE_MAGIC;
PG_FUNCTION_INFO_V1(catalog_changes);
PG_FUNCTION_INFO_V1(rows_since);
PG_FUNCTION_INFO_V1(dirty_rows);

/* The forms of a column. */
#define AS_TEXT 't'
#define AS_JSON 'j'
#define AS_OID 'o'
#define AS_NULL 'n'

typedef struct Mark
{
	uint64		order;			/* which of the tables, then the ctid */
	uint64		digest;
} Mark;

typedef struct Column
{
	char		form;
	AttrNumber	number;
	JsonTypeCategory category;
	Oid			output;
} Column;

typedef struct Reading
{
	Snapshot	snapshot;
	ArrayType  *names;
	const char *forms;
	const char *known;			/* Marks, which may be unaligned */
	int			known_count;
	bool		recheck;		/* a catalog may have changed since they were given */
	int			next;			/* the first of them that can still be met */
	int			run_start;		/* those from here to run_end were met in a row */
	int			run_end;
	StringInfoData marks;
	StringInfoData lines;
} Reading;

/* It stays the same until some transaction changes a catalog. */
Datum
catalog_changes(PG_FUNCTION_ARGS)
{
	(void) fcinfo;
	AcceptInvalidationMessages();
	PG_RETURN_INT64((int64) SharedInvalidMessageCounter);
}

/*
 * An enum's label, a composite's field or what a regclass names can be renamed
 * with no change to the table.  Times are printed by settings, which stay.
 */
static bool
prints_steadily(Oid type, Oid output)
{
	if (type == TEXTARRAYOID || type == TSTZRANGEOID || type == TIMESTAMPTZOID)
		return true;
	return get_typtype(type) == TYPTYPE_BASE && func_volatile(output) == PROVOLATILE_IMMUTABLE;
}

/* False if SELECT might print it otherwise. */
static bool
find_column(Reading *reading, Relation table, const char *name, Column *column)
{
	Form_pg_attribute attribute;
	CoercionPathType cast;
	Oid			function;
	bool		is_varlena;

	column->number = get_attnum(RelationGetRelid(table), name);
	if (column->number <= 0)
		return false;
	attribute = TupleDescAttr(RelationGetDescr(table), column->number - 1);
	if (attribute->attgenerated == ATTRIBUTE_GENERATED_VIRTUAL)
		return false;
	if (column->form == AS_OID)
		return attribute->atttypid == REGCLASSOID;
	getTypeOutputInfo(attribute->atttypid, &column->output, &is_varlena);
	if (reading->recheck && !prints_steadily(attribute->atttypid, column->output))
		reading->next = reading->known_count;
	if (column->form == AS_JSON)
	{
		json_categorize_type(attribute->atttypid, false, &column->category, &column->output);
		return true;
	}
	cast = find_coercion_pathway(TEXTOID, attribute->atttypid, COERCION_EXPLICIT, &function);
	return cast == COERCION_PATH_RELABELTYPE || cast == COERCION_PATH_COERCEVIAIO;
}

/* NULL if one of them cannot be read here. */
static Column *
find_columns(Reading *reading, Relation table)
{
	Datum	   *names;
	int			count;
	Column	   *columns;

	deconstruct_array_builtin(reading->names, TEXTOID, &names, NULL, &count);
	if ((size_t) count != strlen(reading->forms))
		return NULL;
	columns = palloc0_array(Column, count + 1);
	for (int i = 0; i < count; i++)
	{
		columns[i].form = reading->forms[i];
		if (columns[i].form != AS_NULL && !find_column(reading, table, TextDatumGetCString(names[i]), &columns[i]))
			return NULL;
	}
	return columns;
}

static void
print_row(StringInfo line, TupleTableSlot *row, TransactionId xmin, const Column *columns)
{
	appendStringInfo(line, "%u (%u,%u) %u\t[", row->tts_tableOid, ItemPointerGetBlockNumber(&row->tts_tid),
					 ItemPointerGetOffsetNumber(&row->tts_tid), xmin);
	for (const Column *column = columns; column->form; column++)
	{
		bool		is_null = true;
		Datum		value = column->form == AS_NULL ? 0 : slot_getattr(row, column->number, &is_null);

		if (column != columns)
			appendStringInfoString(line, ", ");
		if (is_null)
			appendStringInfoString(line, "null");
		else if (column->form == AS_OID)
			appendStringInfo(line, "%u", DatumGetObjectId(value));
		else if (column->form == AS_JSON)
			appendStringInfoString(line, TextDatumGetCString(datum_to_json(value, column->category, column->output)));
		else
			escape_json(line, OidOutputFunctionCall(column->output, value));
	}
	appendStringInfoString(line, "]\r");
}

static void
end_run(Reading *reading)
{
	if (reading->run_end > reading->run_start)
		appendStringInfo(&reading->lines, "=%d %d\r", reading->run_start, reading->run_end);
	reading->run_start = reading->run_end;
}

/* If the caller has it, adds it to the run.  A scan in another order only makes for a longer answer. */
static bool
is_known(Reading *reading, Mark mark)
{
	for (; reading->next < reading->known_count; reading->next++)
	{
		Mark		known;

		memcpy(&known, reading->known + reading->next * sizeof(Mark), sizeof(Mark));
		if (known.order < mark.order)
			continue;
		if (known.order > mark.order || known.digest != mark.digest)
			return false;
		if (reading->next != reading->run_end)
		{
			end_run(reading);
			reading->run_start = reading->next;
		}
		reading->run_end = ++reading->next;
		return true;
	}
	return false;
}

/* Of all that says what a row's bytes mean. */
static uint64
digest_of_columns(Relation table)
{
	uint64		digest = RelationGetRelid(table);

	for (int i = 0; i < RelationGetDescr(table)->natts; i++)
		digest = hash_bytes_extended((unsigned char *) TupleDescAttr(RelationGetDescr(table), i),
									 ATTRIBUTE_FIXED_PART_SIZE, digest);
	return digest;
}

/* All but the header's first part, which locks and hint bits change. */
static uint64
digest_of(HeapTuple tuple, TransactionId xmin, uint64 columns)
{
	uint64		shape = HeapTupleHeaderGetNatts(tuple->t_data) << 1 | HeapTupleHasNulls(tuple);
	uint64		seed = columns ^ murmurhash64(shape << 32 | xmin);

	return hash_bytes_extended(tuple->t_data->t_bits, tuple->t_len - SizeofHeapTupleHeader, seed);
}

static bool
read_table(Reading *reading, Relation table, uint64 which)
{
	TupleTableSlot *row = table_slot_create(table, NULL);
	TableScanDesc scan = table_beginscan(table, reading->snapshot, 0, NULL);
	Column	   *columns = NULL;
	uint64		layout = 0;
	bool		is_readable = true;

	/* Even an empty table has to have the columns. */
	if (reading->recheck)
		is_readable = (columns = find_columns(reading, table)) != NULL;
	while (is_readable && table_scan_getnextslot(scan, ForwardScanDirection, row))
	{
		bool		unused;
		TransactionId xmin = DatumGetTransactionId(slot_getsysattr(row, MinTransactionIdAttributeNumber, &unused));
		HeapTuple	tuple = ExecFetchSlotHeapTuple(row, false, &unused);
		Mark		mark;

		CHECK_FOR_INTERRUPTS();
		mark.order = which << 48 | (uint64) ItemPointerGetBlockNumber(&row->tts_tid) << 16 |
			ItemPointerGetOffsetNumber(&row->tts_tid);
		if (layout == 0)
			layout = digest_of_columns(table);
		mark.digest = digest_of(tuple, xmin, layout);
		appendBinaryStringInfo(&reading->marks, &mark, sizeof(mark));

		/* The digest does not cover a value that lies in the TOAST table. */
		if (!HeapTupleHasExternal(tuple) && is_known(reading, mark))
			continue;
		if (columns == NULL)
			is_readable = (columns = find_columns(reading, table)) != NULL;
		end_run(reading);
		if (is_readable)
			print_row(&reading->lines, row, xmin, columns);
	}
	table_endscan(scan);
	ExecDropSingleTupleTableSlot(row);
	return is_readable;
}

/* The table with its partitions and children.  False if it takes SELECT to read them, or to say why not. */
static bool
read_tree(Reading *reading, Oid root)
{
	bool		is_readable = true;
	uint64		which = 0;

	/* With one of these, an extension can make SELECT give any rows. */
	if (post_parse_analyze_hook != NULL || planner_hook != NULL || set_rel_pathlist_hook != NULL)
		return false;
	if (!OidIsValid(root) || pg_class_aclcheck(root, GetUserId(), ACL_SELECT) != ACLCHECK_OK ||
		check_enable_rls(root, InvalidOid, true) == RLS_ENABLED)
		return false;
	foreach_oid(member, has_subclass(root) ? find_all_inheritors(root, AccessShareLock, NULL) : list_make1_oid(root))
	{
		Relation	table;
		char		kind = get_rel_relkind(member);

		if (kind != RELKIND_RELATION && kind != RELKIND_PARTITIONED_TABLE)
			return false;
		table = table_open(member, NoLock);
		if (kind == RELKIND_PARTITIONED_TABLE)
			is_readable = !reading->recheck || find_columns(reading, table) != NULL;
		else if (RELATION_IS_OTHER_TEMP(table))
			is_readable = member != root;
		else
			is_readable = read_table(reading, table, which++);
		table_close(table, NoLock);
		if (!is_readable)
			break;
	}
	return is_readable;
}

/*
 * rows_since(table text, columns text[], forms text, known bytea,
 *			  recheck bool) returns bytea
 *
 * The answer is NULL if the table is not one for this function, and empty if
 * its rows are just those that are known.  Otherwise it is the size of the
 * marks in four bytes; the marks, to be given as `known` next time; and lines,
 * each ended by a carriage return.  "=2 5" stands for the known rows 2 to 4.
 * Any other line is a place, a tab, and the columns as a JSON array.
 *
 * `recheck` must be true if a catalog has changed since `known` was given.
 */
static Datum
rows_in(Snapshot snapshot, FunctionCallInfo fcinfo)
{
	Reading		reading = {.snapshot = snapshot};
	RangeVar   *name;
	uint32		size;
	bytea	   *answer;

	if (PG_ARGISNULL(0) || PG_ARGISNULL(1) || PG_ARGISNULL(2))
		PG_RETURN_NULL();
	name = makeRangeVarFromNameList(textToQualifiedNameList(PG_GETARG_TEXT_PP(0)));
	reading.names = PG_GETARG_ARRAYTYPE_P(1);
	reading.forms = text_to_cstring(PG_GETARG_TEXT_PP(2));
	reading.recheck = PG_ARGISNULL(3) || PG_ARGISNULL(4) || PG_GETARG_BOOL(4);
	if (!PG_ARGISNULL(3))
	{
		bytea	   *known = PG_GETARG_BYTEA_PP(3);

		reading.known = VARDATA_ANY(known);
		reading.known_count = VARSIZE_ANY_EXHDR(known) / sizeof(Mark);
	}
	initStringInfo(&reading.marks);
	initStringInfo(&reading.lines);
	if (!read_tree(&reading, RangeVarGetRelid(name, AccessShareLock, true)))
		PG_RETURN_NULL();
	if (reading.known != NULL && reading.lines.len == 0 && reading.run_end - reading.run_start == reading.known_count)
		PG_RETURN_BYTEA_P(cstring_to_text(""));
	end_run(&reading);

	size = reading.marks.len;
	answer = palloc(VARHDRSZ + sizeof(size) + size + reading.lines.len);
	SET_VARSIZE(answer, VARHDRSZ + sizeof(size) + size + reading.lines.len);
	memcpy(VARDATA(answer), &size, sizeof(size));
	memcpy(VARDATA(answer) + sizeof(size), reading.marks.data, size);
	memcpy(VARDATA(answer) + sizeof(size) + size, reading.lines.data, reading.lines.len);
	PG_RETURN_BYTEA_P(answer);
}

Datum
rows_since(PG_FUNCTION_ARGS)
{
	return rows_in(GetActiveSnapshot(), fcinfo);
}

/*
 * The same, with the versions that open and prepared transactions have written.
 * It checks the role itself, as pg_dump would save a grant on it.
 */
Datum
dirty_rows(PG_FUNCTION_ARGS)
{
	SnapshotData dirty = {.snapshot_type = SNAPSHOT_DIRTY};

	if (!has_privs_of_role(GetUserId(), ROLE_PG_READ_ALL_DATA))
		PG_RETURN_NULL();
	return rows_in(&dirty, fcinfo);
}
