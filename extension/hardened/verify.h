/*-------------------------------------------------------------------------
 *
 * verify.h
 *		What the parts of verify() share.
 *
 *-------------------------------------------------------------------------
 */
#ifndef EPISTEMIC_VERIFY_H
#define EPISTEMIC_VERIFY_H

#include "hardened/hardened.h"
#include "nodes/execnodes.h"
#include "utils/tuplesort.h"

typedef struct Verification
{
	ReturnSetInfo *result;
	Snapshot	snapshot;
	Tuplesortstate *sorter;		/* of the check in progress */
} Verification;

/* verify.c */
extern void report_problem(Verification *verification, Oid relid, const char *problem, const ItemPointerData *row,
						   const char *detail);
extern void begin_sorting(Verification *verification);
extern void sort_item(Verification *verification, const void *item, Size size);
extern bool next_sorted_item(Verification *verification, void *item, Size size);

/* verify_index.c */
extern void verify_slot_index(Verification *verification, Relation rel);

/* verify_records.c */
extern void verify_records(Verification *verification, Relation top);

/* verify_rows.c */
extern void verify_rows(Verification *verification, Relation rel);

#endif							/* EPISTEMIC_VERIFY_H */
