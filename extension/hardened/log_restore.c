/*-------------------------------------------------------------------------
 *
 * log_restore.c
 *		Restores a log whole, even if single fields cannot be read back.
 *
 * All tables share the logs, and a COPY fails as one.  Yet any role can leave
 * records of a table that a restore will not bring back, and a dump of version
 * 1.0 can hold the bare OID of a dropped table, or JSON too deep to be parsed.
 *
 *-------------------------------------------------------------------------
 */
#include "postgres.h"

#include "catalog/namespace.h"
#include "catalog/pg_type_d.h"
#include "commands/copy.h"
#include "commands/copyfrom_internal.h"
#include "hardened/hardened.h"
#include "miscadmin.h"
#include "nodes/miscnodes.h"
#include "parser/parse_relation.h"
#include "tcop/utility.h"
#include "utils/builtins.h"
#include "utils/lsyscache.h"

static int64 records_without_table;
static int64 records_cut_short;

/* A number meant a table that was already gone, and would now name another. */
static Datum
read_relation(PG_FUNCTION_ARGS)
{
	char	   *name = PG_GETARG_CSTRING(0);
	ErrorSaveContext errors = {T_ErrorSaveContext};
	Datum		relid;

	if (name[strspn(name, "0123456789")] == '\0')
		PG_RETURN_OID(InvalidOid);
	if (DirectInputFunctionCallSafe(regclassin, name, InvalidOid, -1, (Node *) &errors, &relid))
		return relid;
	records_without_table++;
	PG_RETURN_OID(InvalidOid);
}

/* The JSON text, with a note in place of whatever is nested deeper than we record. */
static char *
cut_to_depth(const char *json)
{
	StringInfoData kept;
	int			depth = 0;
	bool		in_string = false;
	bool		escaped = false;

	initStringInfo(&kept);
	for (const char *next = json; *next != '\0'; next++)
	{
		if (!in_string && (*next == '[' || *next == '{') && ++depth == DEEPEST_RECORDED_VALUE + 1)
			appendStringInfoString(&kept, "\"" NOT_RECORDED "\"");
		if (depth <= DEEPEST_RECORDED_VALUE)
			appendStringInfoCharMacro(&kept, *next);
		if (!in_string && (*next == ']' || *next == '}'))
			depth--;
		in_string ^= *next == '"' && !escaped;
		escaped = in_string && *next == '\\' && !escaped;
	}
	return kept.data;
}

/* The parser holds nothing but memory, so its error needs no subtransaction. */
static Datum
read_image(PG_FUNCTION_ARGS)
{
	MemoryContext context = CurrentMemoryContext;
	volatile Datum image = 0;

	PG_TRY();
	{
		image = DirectFunctionCall1(jsonb_in, PG_GETARG_DATUM(0));
	}
	PG_CATCH();
	{
		MemoryContextSwitchTo(context);
		if (geterrcode() != ERRCODE_STATEMENT_TOO_COMPLEX)
			PG_RE_THROW();
		FlushErrorState();
	}
	PG_END_TRY();
	if (image != 0)
		return image;
	records_cut_short++;
	return DirectFunctionCall1(jsonb_in, CStringGetDatum(cut_to_depth(PG_GETARG_CSTRING(0))));
}

static uint64
copy_leniently(Relation log, CopyStmt *stmt, const char *sql)
{
	ParseState *parse = make_parsestate(NULL);
	CopyFromState copy;
	uint64		rows;

	parse->p_sourcetext = sql;
	addRangeTableEntryForRelation(parse, log, RowExclusiveLock, NULL, false, false)->p_perminfo->requiredPerms =
		ACL_INSERT;
	copy = BeginCopyFrom(parse, log, NULL, NULL, false, NULL, stmt->attlist, NIL);
	for (int i = 0; i < RelationGetNumberOfAttributes(log); i++)
	{
		Oid			type = TupleDescAttr(RelationGetDescr(log), i)->atttypid;

		if (type == REGCLASSOID || type == JSONBOID)
			copy->in_functions[i].fn_addr = type == REGCLASSOID ? read_relation : read_image;
	}
	rows = CopyFrom(copy);
	EndCopyFrom(copy);
	return rows;
}

/* In binary form a record has its table's OID, and nothing says in which database. */
void
refuse_binary_records(CopyStmt *stmt)
{
	CopyFormatOptions options = {0};
	Oid			relid;

	if (!stmt->is_from || stmt->options == NIL)
		return;
	relid = RangeVarGetRelid(stmt->relation, NoLock, true);
	if (!MEMBER_IS_LOG(member_of(relid)) ||
		(stmt->attlist != NIL && !list_member(stmt->attlist, makeString("relation"))))
		return;

	ProcessCopyOptions(NULL, &options, true, stmt->options);
	if (options.binary)
		ereport(ERROR,
				errcode(ERRCODE_FEATURE_NOT_SUPPORTED),
				errmsg("records cannot be copied into \"%s\" in binary format", get_rel_name(relid)),
				errdetail("They would name their tables by the OIDs of the database that they came from."),
				errhint("Use the text or CSV format."));
}

/* Runs the statement if it is the one by which pg_dump fills a log.  Returns whether it did. */
bool
restore_log(CopyStmt *stmt, const char *sql, QueryCompletion *completion)
{
	Member		member;
	Relation	log;
	uint64		rows;

	if (!stmt->is_from || stmt->filename != NULL || stmt->options != NIL || stmt->whereClause != NULL ||
		!session_is_restoring() || !superuser())
		return false;
	member = member_of(RangeVarGetRelid(stmt->relation, NoLock, true));
	if (!MEMBER_IS_LOG(member))
		return false;

	PreventCommandIfReadOnly("COPY FROM");
	records_without_table = records_cut_short = 0;
	log = table_open(member_oid(member), RowExclusiveLock);
	rows = copy_leniently(log, stmt, sql);
	if (records_without_table > 0)
		ereport(WARNING,
				errmsg("%" PRId64 " records in \"%s\" are of tables that this database does not have",
					   records_without_table, RelationGetRelationName(log)),
				errdetail("They were restored with \"-\" as their relation."));
	if (records_cut_short > 0)
		ereport(WARNING,
				errmsg("%" PRId64 " logged rows in \"%s\" are nested too deeply to be read",
					   records_cut_short, RelationGetRelationName(log)),
				errdetail("What lies below level %d reads \"%s\".", DEEPEST_RECORDED_VALUE, NOT_RECORDED));
	table_close(log, NoLock);
	if (completion != NULL)
		SetQueryCompletion(completion, CMDTAG_COPY, rows);
	return true;
}
