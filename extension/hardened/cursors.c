/*-------------------------------------------------------------------------
 *
 * cursors.c
 *		Puts the session's cursors out of reach while another role's code runs.
 *
 * A security-restricted operation does not cover them: PL/pgSQL can read any
 * cursor, or close it and open another under its name.  Whoever next fetched
 * from that would run its query with their own rights.  PostgreSQL neither runs
 * nor closes a cursor that it believes to be running, so we mark them as such.
 *
 *-------------------------------------------------------------------------
 */
#include "postgres.h"

#include "executor/executor.h"
#include "hardened/hardened.h"
#include "utils/builtins.h"
#include "utils/fmgroids.h"
#include "utils/memutils.h"
#include "utils/portal.h"

/* Only the function behind pg_cursors can list them.  Its first column is the name. */
static List *
open_cursors(void)
{
	LOCAL_FCINFO(call, 0);
	FmgrInfo	function;
	ReturnSetInfo rows = {.type = T_ReturnSetInfo, .econtext = CreateStandaloneExprContext(),
	.allowedModes = SFRM_Materialize};
	TupleTableSlot *row;
	List	   *cursors = NIL;

	fmgr_info(F_PG_CURSOR, &function);
	InitFunctionCallInfoData(*call, &function, 0, InvalidOid, NULL, (Node *) &rows);
	(void) FunctionCallInvoke(call);

	row = MakeSingleTupleTableSlot(rows.setDesc, &TTSOpsMinimalTuple);
	while (tuplestore_gettupleslot(rows.setResult, true, false, row))
	{
		bool		isnull;

		cursors = lappend(cursors, GetPortalByName(TextDatumGetCString(slot_getattr(row, 1, &isnull))));
	}
	ExecDropSingleTupleTableSlot(row);
	tuplestore_end(rows.setResult);
	FreeExprContext(rows.econtext, true);
	return cursors;
}

/* The caller must pass the result to release_cursors(), after an error too. */
List *
shield_cursors(void)
{
	MemoryContext listing = AllocSetContextCreate(CurrentMemoryContext, "epistemic cursors", ALLOCSET_SMALL_SIZES);
	MemoryContext caller = MemoryContextSwitchTo(listing);
	List	   *cursors = open_cursors();
	List	   *shielded = NIL;

	MemoryContextSwitchTo(caller);
	foreach_ptr(PortalData, cursor, cursors)
	{
		if (cursor->status == PORTAL_READY)
			shielded = lappend(shielded, cursor);
	}
	MemoryContextDelete(listing);

	foreach_ptr(PortalData, cursor, shielded)
		cursor->status = PORTAL_ACTIVE;
	return shielded;
}

void
release_cursors(List *shielded)
{
	foreach_ptr(PortalData, cursor, shielded)
		cursor->status = PORTAL_READY;
	list_free(shielded);
}
