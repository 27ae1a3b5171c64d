/*
 * blocks.c
 *		What -fsanitize-coverage calls.  It is linked into each library of an
 *		instrumented build, and needs nothing of PostgreSQL.
 *
 * blocks.py reads the file, and must agree on its layout.
 */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <stdint.h>
#include <string.h>

#include "mapping.h"

#define PLACES (1 << 25)

static uint8_t *ran;			/* by address / 4: no two calls are closer */
static uintptr_t base;

/* The priority puts it before any constructor of the extension's own. */
__attribute__((constructor(101)))
static void
attach(void)
{
	Dl_info		library;
	const char *slash;

	if (dladdr(&base, &library) == 0 || (slash = strrchr(library.dli_fname, '/')) == NULL)
		return;
	base = (uintptr_t) library.dli_fbase;
	ran = map_shared(slash + 1, "blocks", PLACES);
}

void
__sanitizer_cov_trace_pc(void)
{
	uintptr_t	place = ((uintptr_t) __builtin_return_address(0) - base) / 4;

	/* Written only once, or backends would take the cache line from each other. */
	if (ran != NULL && place < PLACES && !ran[place])
		ran[place] = 1;
}
