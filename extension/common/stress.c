/*-------------------------------------------------------------------------
 *
 * stress.c
 *		Forces cache invalidations.  Only built with SANITIZE=1.
 *
 * debug_discard_caches needs a server built with assertions.  This stands in
 * for it at the places where our code holds on to cached state.
 *
 *-------------------------------------------------------------------------
 */
#include "postgres.h"

#include "epistemic.h"
#include "utils/inval.h"

/*
 * Spells of frequent invalidation alternate with calmer ones, so that a bulk
 * load still finishes.
 */
void
stress_caches(void)
{
	static uint64 calls;

	calls++;
	if (calls % (calls % 20000 < 1000 ? 5 : 211) == 0)
		InvalidateSystemCaches();
}
