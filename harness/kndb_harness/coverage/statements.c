/*
 * statements.c
 *		A PL/pgSQL plugin that marks each statement that runs, in the functions
 *		that the fuzzer has listed in a shared file.  It must be preloaded.
 *
 * statements.py writes the list and reads the marks, and must agree on the
 * layout.
 */
#include "postgres.h"

#include "fmgr.h"
#include "plpgsql.h"

#include "mapping.h"

PG_MODULE_MAGIC;

#define FUNCTIONS (1 << 16)
#define STATEMENTS (1 << 20)

#if PG_VERSION_NUM >= 180000
#define XMIN_OF(function) ((function)->cfunc.fn_xmin)
#else
#define XMIN_OF(function) ((function)->fn_xmin)
#endif

typedef struct Listed
{
	uint32		oid;
	uint32		xmin;			/* a script may give the function another body */
	uint32		first;			/* its place in lines */
	uint32		length;
} Listed;

static struct
{
	uint32		listed;
	Listed		functions[FUNCTIONS];	/* in the order of their OIDs */
	uint32		lines[STATEMENTS];	/* 0 until the statement has run */
}		   *shared;

PGDLLEXPORT void _PG_init(void);

static int
compare_oids(const void *wanted, const void *listed)
{
	Oid			left = *(const Oid *) wanted;
	Oid			right = ((const Listed *) listed)->oid;

	return (left > right) - (left < right);
}

static void
find_function(PLpgSQL_execstate *state, PLpgSQL_function *function)
{
	Listed	   *found = bsearch(&function->fn_oid, shared->functions, shared->listed,
								sizeof(Listed), compare_oids);

	state->plugin_info = found != NULL && found->xmin == XMIN_OF(function) ? found : NULL;
}

static void
mark_statement(PLpgSQL_execstate *state, PLpgSQL_stmt *statement)
{
	Listed	   *function = state->plugin_info;

	if (function != NULL && statement->stmtid < function->length)
		shared->lines[function->first + statement->stmtid] = statement->lineno;
}

void
_PG_init(void)
{
	static PLpgSQL_plugin plugin = {.func_setup = find_function,.stmt_beg = mark_statement};

	shared = map_shared("plpgsql", "statements", sizeof(*shared));
	if (shared != NULL)
		*find_rendezvous_variable("PLpgSQL_plugin") = &plugin;
}
