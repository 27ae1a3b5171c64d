/*
 * blocks.c
 *		What -fsanitize-coverage calls.  It is linked into each library of an
 *		instrumented build, and needs nothing of PostgreSQL.
 *
 * blocks.py reads the file, and must agree on its layout.  No write takes a
 * lock: a race can lose a count, but never the mark that a block has run.
 */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <stdint.h>
#include <string.h>

#include "mapping.h"

#define SLOTS (1 << 15)
#define PLACES (1 << 25)
#define CALLER ((uintptr_t) __builtin_return_address(0) - base)

static struct
{
	uint8_t		edges[SLOTS];	/* counts, by a hash of two blocks in a row */
	uint8_t		comparisons[SLOTS]; /* flags, by a hash of place and outcome */
	uint8_t		ran[PLACES];	/* by address / 4: no two calls are closer */
}		   *shared;

static uintptr_t base;
static uint32_t previous;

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
	shared = map_shared(slash + 1, "blocks", sizeof(*shared));
}

static inline uint32_t
slot_of(uintptr_t key)
{
	return ((uint32_t) key * 2654435761u >> 16) % SLOTS;
}

void
__sanitizer_cov_trace_pc(void)
{
	uintptr_t	place = CALLER;
	uint32_t	slot = slot_of(place);

	if (shared == NULL || place / 4 >= PLACES)
		return;
	shared->ran[place / 4] = 1;
	shared->edges[slot ^ previous] += shared->edges[slot ^ previous] < UINT8_MAX;
	previous = slot / 2;
}

/* A bound that is off by one shows only where the operands are equal or neighbours. */
static inline void
compared(uintptr_t place, uint64_t left, uint64_t right)
{
	uint64_t	gap = left - right + 1;

	if (shared != NULL && gap <= 2)
		shared->comparisons[slot_of(place * 3 + gap)] = 1;
}

#define COMPARISON(name, type) \
	void __sanitizer_cov_trace_##name(type left, type right) { compared(CALLER, left, right); }
#define REAL_COMPARISON(name, type) \
	void __sanitizer_cov_trace_##name(type left, type right) { compared(CALLER, left > right, left < right); }

COMPARISON(cmp1, uint8_t)
COMPARISON(cmp2, uint16_t)
COMPARISON(cmp4, uint32_t)
COMPARISON(cmp8, uint64_t)
COMPARISON(const_cmp1, uint8_t)
COMPARISON(const_cmp2, uint16_t)
COMPARISON(const_cmp4, uint32_t)
COMPARISON(const_cmp8, uint64_t)
REAL_COMPARISON(cmpf, float)
REAL_COMPARISON(cmpd, double)

/* Each case is a block already. */
void
__sanitizer_cov_trace_switch(uint64_t value, void *cases)
{
	(void) value;
	(void) cases;
}
