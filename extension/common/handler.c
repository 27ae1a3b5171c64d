/*-------------------------------------------------------------------------
 *
 * handler.c
 *		Module entry point and the table access method's handler.
 *
 * Rows are stored as heap tuples, so the routine starts as a copy of heap's
 * and each build replaces the callbacks that it has to police.
 *
 *-------------------------------------------------------------------------
 */
#include "postgres.h"

#include "catalog/pg_am_d.h"
#include "epistemic.h"
#include "fmgr.h"
#include "utils/builtins.h"

PG_MODULE_MAGIC_EXT(.name = EPISTEMIC_NAME, .version = "1.2");

PG_FUNCTION_INFO_V1(epistemic_am_handler);
PG_FUNCTION_INFO_V1(epistemic_build);
PG_FUNCTION_INFO_V1(epistemic_has_guard);

const TableAmRoutine *heap_am;

static TableAmRoutine epistemic_am;

/* TOAST chunks are not facts, and heap's index build insists on heap. */
static Oid
toast_in_heap(Relation rel)
{
	return HEAP_TABLE_AM_OID;
}

void
_PG_init(void)
{
	build_initialize();
	install_callbacks();
#ifdef EPISTEMIC_SWITCHES
	switches_initialize();
#endif
}

void
install_callbacks(void)
{
	heap_am = GetHeapamTableAmRoutine();
	epistemic_am = *heap_am;
	epistemic_am.relation_toast_am = toast_in_heap;
	build_override_callbacks(&epistemic_am);
#ifdef EPISTEMIC_TRACE
	trace_callbacks(&epistemic_am);
#endif
}

/* Does this relation have storage under our access method? */
bool
relation_is_epistemic(Relation rel)
{
	return rel->rd_tableam == &epistemic_am;
}

Datum
epistemic_am_handler(PG_FUNCTION_ARGS)
{
	PG_RETURN_POINTER(&epistemic_am);
}

Datum
epistemic_build(PG_FUNCTION_ARGS)
{
	PG_RETURN_TEXT_P(cstring_to_text(EPISTEMIC_HARDENED ? "hardened" : "paper"));
}

Datum
epistemic_has_guard(PG_FUNCTION_ARGS)
{
	char	   *wanted = text_to_cstring(PG_GETARG_TEXT_PP(0));

#define EPISTEMIC_GUARD(name, builds, description) \
	if (strcmp(wanted, #name) == 0) \
		PG_RETURN_BOOL(GUARD(name));
#include "guards.h"
#undef EPISTEMIC_GUARD

	ereport(ERROR,
			errcode(ERRCODE_INVALID_PARAMETER_VALUE),
			errmsg("no guard is named \"%s\"", wanted));
}
