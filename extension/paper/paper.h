/*-------------------------------------------------------------------------
 *
 * paper.h
 *		Declarations private to the paper build.
 *
 * This build follows the published design, weaknesses included.  It exists
 * to be attacked and to be measured against, not to be deployed.
 *
 *-------------------------------------------------------------------------
 */
#ifndef EPISTEMIC_PAPER_H
#define EPISTEMIC_PAPER_H

#include "epistemic.h"

/* The row that a candidate has beaten, if it had to beat one. */
typedef struct Defeated
{
	HeapTuple	tuple;			/* NULL if the candidate was unopposed */
	Reason		reason;
} Defeated;

/* conflict.c */
extern Defeated judge_candidate(Relation rel, TupleTableSlot *candidate);
extern void evict_defeated(Relation rel, const Defeated *defeated, ItemPointer winner);

/* queries.c */
extern void audit_as_caller(Relation rel, const Defeated *defeated, ItemPointer winner);

/* wal.c */
extern void annotate_insert(Relation rel, ItemPointer tid);

#endif							/* EPISTEMIC_PAPER_H */
