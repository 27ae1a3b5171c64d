/*-------------------------------------------------------------------------
 *
 * epistemic.c
 *		The module's only translation unit.
 *
 * Parsing the server's headers costs more than compiling any one of these
 * files, and a test run builds dozens of variants, so they are compiled
 * together.  Each still includes what it needs and compiles on its own.
 *
 *-------------------------------------------------------------------------
 */
#include "common/handler.c"
#include "common/kind.c"
#include "common/lattice.c"
#include "common/period.c"
#include "common/row.c"
#include "common/rules.c"

#ifdef EPISTEMIC_TRACE
#include "common/trace.c"
#endif

#if EPISTEMIC_HARDENED
#error "only TARGET=paper builds so far"
#else
#include "paper/callbacks.c"
#include "paper/conflict.c"
#include "paper/queries.c"
#include "paper/wal.c"
#endif
