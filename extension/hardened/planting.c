/*-------------------------------------------------------------------------
 *
 * planting.c
 *		Keeps other roles' code off the extension's tables and out of its schema.
 *
 * The update to 1.2 makes sure that there is none.  But a dump of an older
 * version brings back both the rights to add some and what was in the schema,
 * and a database can wait a long time for its update.
 *
 *-------------------------------------------------------------------------
 */
#include "postgres.h"

#include "access/htup_details.h"
#include "catalog/pg_language.h"
#include "catalog/pg_namespace.h"
#include "catalog/pg_operator.h"
#include "catalog/pg_proc.h"
#include "catalog/pg_trigger.h"
#include "catalog/pg_type.h"
#include "hardened/update.h"
#include "miscadmin.h"
#include "storage/lmgr.h"
#include "utils/regproc.h"
#include "utils/syscache.h"

static needs_fmgr_hook_type needs_hook_before_planting;
static fmgr_hook_type hook_before_planting;

/* InvalidOid for what cannot pass for one of our functions: a table's row type or an array. */
static Oid
schema_of_code(Oid catalog, HeapTuple row)
{
	Form_pg_type type = (Form_pg_type) GETSTRUCT(row);

	if (catalog == ProcedureRelationId)
		return ((Form_pg_proc) GETSTRUCT(row))->pronamespace;
	if (catalog == OperatorRelationId)
		return ((Form_pg_operator) GETSTRUCT(row))->oprnamespace;
	return OidIsValid(type->typrelid) || IsTrueArrayType(type) ? InvalidOid : type->typnamespace;
}

static bool
is_planted(Oid catalog, HeapTuple row)
{
	Oid			schema;

	if (catalog == TriggerRelationId)
	{
		Form_pg_trigger trigger = (Form_pg_trigger) GETSTRUCT(row);

		return !trigger->tgisinternal && member_of(trigger->tgrelid) != MEMBER_NONE;
	}

	schema = schema_of_code(catalog, row);
	if (!OidIsValid(schema) || !belongs_to_us(NamespaceRelationId, schema))
		return false;

	/* An update must either see this object or be over before we ask for the version. */
	LockDatabaseObject(NamespaceRelationId, schema, 0, AccessShareLock);
	return true;
}

/* The object has just been created or altered. */
void
check_not_planted(Oid catalog, Oid object)
{
	HeapTuple	row;

	if (catalog != TriggerRelationId && catalog != ProcedureRelationId && catalog != OperatorRelationId &&
		catalog != TypeRelationId)
		return;
	if (superuser() || superuser_is_restoring() || (row = fetch_catalog_row(catalog, object)) == NULL)
		return;
	if (is_planted(catalog, row) && installed_version() >= VERSION_1_2)
		ereport(ERROR,
				errcode(ERRCODE_INSUFFICIENT_PRIVILEGE),
				errmsg("only a superuser can add code to the tables or the schema of extension \"%s\"", EPISTEMIC_NAME),
				errdetail("It would run with the rights of whoever uses them."));
}

/* Has another role written a function that a call of one of ours could resolve to? */
static bool
is_impostor(Form_pg_proc function)
{
	if (function->pronamespace != schema_of_members() ||
		function->prolang == ClanguageId || function->prolang == INTERNALlanguageId)
		return false;
	if (superuser_arg(function->proowner) || function->proowner == GetOuterUserId())
		return false;

	/* In version 1.0, our own two can belong to an ordinary role, and then run as that role. */
	if (function->prosecdef && belongs_to_us(ProcedureRelationId, function->oid))
		return false;
	return is_name_of_our_function(NameStr(function->proname));
}

static void
refuse_impostor(Oid function)
{
	HeapTuple	row = SearchSysCache1(PROCOID, ObjectIdGetDatum(function));

	if (HeapTupleIsValid(row))
	{
		if (is_impostor((Form_pg_proc) GETSTRUCT(row)))
			ereport(ERROR,
					errcode(ERRCODE_INSUFFICIENT_PRIVILEGE),
					errmsg("function %s is not the extension's, and no superuser owns it", format_procedure(function)),
					errhint("Drop it."));
		ReleaseSysCache(row);
	}
}

/* This hook is asked before a function that is not built in is inlined or called. */
static bool
check_plain_function(Oid function)
{
	refuse_impostor(function);
	return needs_hook_before_planting && needs_hook_before_planting(function);
}

/* But not if it has settings or is SECURITY DEFINER.  A function fills in fn_extra when it is first called. */
static void
check_wrapped_function(FmgrHookEventType event, FmgrInfo *function, Datum *private)
{
	if (event == FHET_START && function->fn_extra == NULL)
		refuse_impostor(function->fn_oid);
	if (hook_before_planting)
		hook_before_planting(event, function, private);
}

void
planting_initialize(void)
{
	needs_hook_before_planting = needs_fmgr_hook;
	needs_fmgr_hook = check_plain_function;
	hook_before_planting = fmgr_hook;
	fmgr_hook = check_wrapped_function;
}
