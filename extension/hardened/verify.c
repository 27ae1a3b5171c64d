/*-------------------------------------------------------------------------
 *
 * verify.c
 *		verify(): what is wrong with a table, its slot index or its records.
 *
 * It reads under one snapshot and keeps no writer out, so it also runs on a
 * standby.  Each check sorts small items bytewise and compares neighbours, which
 * bounds its memory by maintenance_work_mem.
 *
 *-------------------------------------------------------------------------
 */
#include "postgres.h"

#include "access/xact.h"
#include "catalog/pg_operator_d.h"
#include "catalog/pg_type_d.h"
#include "funcapi.h"
#include "hardened/verify.h"
#include "miscadmin.h"
#include "utils/acl.h"
#include "utils/builtins.h"
#include "utils/lsyscache.h"
#include "utils/resowner.h"
#include "utils/snapmgr.h"

typedef void (*Check) (Verification *verification, Relation rel);

void
report_problem(Verification *verification, Oid relid, const char *problem, const ItemPointerData *row,
			   const char *detail)
{
	Datum		values[] = {ObjectIdGetDatum(relid), CStringGetTextDatum(problem), PointerGetDatum(row),
	CStringGetTextDatum(detail)};
	bool		isnull[] = {false, false, row == NULL, false};

	tuplestore_putvalues(verification->result->setResult, verification->result->setDesc, values, isnull);
}

void
begin_sorting(Verification *verification)
{
	verification->sorter = tuplesort_begin_datum(BYTEAOID, ByteaLessOperator, InvalidOid, false,
												 maintenance_work_mem, NULL, TUPLESORT_NONE);
}

void
sort_item(Verification *verification, const void *item, Size size)
{
	tuplesort_putdatum(verification->sorter, PointerGetDatum(cstring_to_text_with_len(item, size)), false);
}

/* After tuplesort_performsort().  Ends the sort when it returns false. */
bool
next_sorted_item(Verification *verification, void *item, Size size)
{
	Datum		value;
	bool		isnull;

	CHECK_FOR_INTERRUPTS();
	if (!tuplesort_getdatum(verification->sorter, true, false, &value, &isnull, NULL))
	{
		tuplesort_end(verification->sorter);
		return false;
	}
	memcpy(item, VARDATA_ANY(DatumGetPointer(value)), size);
	return true;
}

static bool
is_damage(int code)
{
	return ERRCODE_TO_CATEGORY(code) == ERRCODE_TO_CATEGORY(ERRCODE_DATA_CORRUPTED) ||
		code == ERRCODE_INVALID_TABLE_DEFINITION || code == ERRCODE_FEATURE_NOT_SUPPORTED;
}

/* An error that shows damage is reported as a problem, and the other checks go on.  Returns false then. */
static bool
run_check(Verification *verification, Oid relid, const char *problem, Check check)
{
	MemoryContext context = CurrentMemoryContext;
	ResourceOwner owner = CurrentResourceOwner;
	ErrorData  *volatile error = NULL;

	BeginInternalSubTransaction(NULL);
	PG_TRY();
	{
		MemoryContext work = AllocSetContextCreate(context, "epistemic check", ALLOCSET_DEFAULT_SIZES);
		Relation	rel = table_open(relid, NoLock);

		MemoryContextSwitchTo(work);
		check(verification, rel);
		table_close(rel, NoLock);
		MemoryContextSwitchTo(context);
		MemoryContextDelete(work);
		ReleaseCurrentSubTransaction();
	}
	PG_CATCH();
	{
		MemoryContextSwitchTo(context);
		error = CopyErrorData();
		FlushErrorState();
		RollbackAndReleaseCurrentSubTransaction();
	}
	PG_END_TRY();
	MemoryContextSwitchTo(context);
	CurrentResourceOwner = owner;

	if (error != NULL && !is_damage(error->sqlerrcode))
		ReThrowError(error);
	if (error != NULL)
		report_problem(verification, relid, problem, NULL, error->message);
	return error == NULL;
}

static void
verify_structure(Verification *verification, Relation rel)
{
	check_table_structure(rel);
}

/* In the middle of a rewrite, the catalog describes rows and indexes that are not there yet. */
static void
require_settled(Oid relid)
{
	Relation	rel = table_open(relid, NoLock);

	if (OidIsValid(rel->rd_rel->relrewrite) || table_is_busy(relid))
		ereport(ERROR,
				errcode(ERRCODE_OBJECT_IN_USE),
				errmsg("cannot verify \"%s\" from within a command that alters or rewrites it",
					   RelationGetRelationName(rel)));
	table_close(rel, NoLock);
}

/* The result shows where rows are, but nothing of what they say. */
PG_FUNCTION_INFO_V1(epistemic_verify);
Datum
epistemic_verify(PG_FUNCTION_ARGS)
{
	Oid			top = PG_GETARG_OID(0);
	Verification verification = {(ReturnSetInfo *) fcinfo->resultinfo};
	List	   *relids;
	bool		readable = true;

	if (PG_ARGISNULL(0))
		ereport(ERROR, errcode(ERRCODE_NULL_VALUE_NOT_ALLOWED), errmsg("the argument of verify() cannot be null"));
	if (table_is_epistemic(top) && !may_read_all_of(top, GetUserId()))
		aclcheck_error(ACLCHECK_NO_PRIV, OBJECT_TABLE, get_rel_name(top));
	relids = lock_table_tree(top, AccessShareLock);
	foreach_oid(relid, relids)
		require_settled(relid);
	InitMaterializedSRF(fcinfo, 0);

	/* A snapshot from before the locks would not see the rows of a table that was rewritten meanwhile. */
	CommandCounterIncrement();
	verification.snapshot = RegisterSnapshot(GetLatestSnapshot());
	foreach_oid(relid, relids)
	{
		if (!table_is_epistemic(relid))
			continue;			/* its parent's structure is wrong */
		(void) run_check(&verification, relid, "structure", verify_structure);
		if (get_rel_relkind(relid) != RELKIND_RELATION)
			continue;
		if (run_check(&verification, relid, "unreadable", verify_rows))
			(void) run_check(&verification, relid, "index", verify_slot_index);
		else
			readable = false;
	}
	if (readable)
		(void) run_check(&verification, top, "unreadable", verify_records);
	UnregisterSnapshot(verification.snapshot);
	return (Datum) 0;
}
