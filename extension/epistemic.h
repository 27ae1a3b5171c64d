/*-------------------------------------------------------------------------
 *
 * epistemic.h
 *		Declarations shared by the paper build and the hardened build.
 *
 *-------------------------------------------------------------------------
 */
#ifndef EPISTEMIC_H
#define EPISTEMIC_H

#include "access/tableam.h"
#include "datatype/timestamp.h"
#include "utils/rel.h"

#define EPISTEMIC_NAME "epistemic"	/* extension, schema and access method */

/* Guards: see guards.h.  The Makefile defines the two EPISTEMIC_ switches. */
enum
{
#define EPISTEMIC_GUARD(name, builds, description) GUARD_NUMBER_##name,
#include "guards.h"
#undef EPISTEMIC_GUARD
};

enum
{
#define EPISTEMIC_GUARD(name, builds, description) \
	GUARD_BIT_##name = 1 << GUARD_NUMBER_##name,
#include "guards.h"
#undef EPISTEMIC_GUARD
};

#define GUARD_IN_BOTH		1
#define GUARD_IN_PAPER		(!EPISTEMIC_HARDENED)
#define GUARD_IN_HARDENED	EPISTEMIC_HARDENED

enum
{
#define EPISTEMIC_GUARD(name, builds, description) \
	GUARD_ON_##name = GUARD_IN_##builds && ((EPISTEMIC_WITHOUT) & GUARD_BIT_##name) == 0,
#include "guards.h"
#undef EPISTEMIC_GUARD
};

#ifdef EPISTEMIC_SWITCHES
/* common/switches.c */
extern uint32 guards_switched_off;
extern void switches_initialize(void);

#define GUARD(name) (GUARD_ON_##name && (guards_switched_off & GUARD_BIT_##name) == 0)
#else
#define GUARD(name) ((bool) GUARD_ON_##name)
#endif

/* A kind is stored as its initial. */
typedef char Kind;

#define KIND_INFERRED	'I'
#define KIND_DERIVED	'D'
#define KIND_MEASURED	'M'

/* The columns that every epistemic table starts with, numbered from zero. */
typedef enum FactColumn
{
	COL_ENTITY,
	COL_ATTRIBUTE,
	COL_VALUE,
	COL_SOURCES,
	COL_VALID_TIME,
	COL_SYS_TIME,
	COL_KIND,
	COL_SPECIFICITY,
	COL_CONFIDENCE,
} FactColumn;

#define FACT_COLUMNS (COL_CONFIDENCE + 1)

/*
 * One end of a period.  Ends are ordered by time, then by nudge, which says
 * where the end lies relative to that instant.
 */
typedef struct Bound
{
	TimestampTz time;
	int			nudge;
} Bound;

#define NUDGE_UNBOUNDED_BELOW	(-2)
#define NUDGE_JUST_BEFORE		(-1)	/* exclusive upper bound */
#define NUDGE_NONE				0	/* inclusive bound */
#define NUDGE_JUST_AFTER		1	/* exclusive lower bound */
#define NUDGE_UNBOUNDED_ABOVE	2

/* A decoded tstzrange.  The bounds of an empty one mean nothing. */
typedef struct Period
{
	Bound		lower;
	Bound		upper;
	bool		empty;
} Period;

/* A row's place in the lattice. */
typedef struct Rank
{
	Kind		kind;
	int16		specificity;
	float4		confidence;
} Rank;

/* The nine columns of a row.  Pointers lead into the row's own storage. */
typedef struct Fact
{
	int32		entity;
	text	   *attribute;		/* detoasted, perhaps with a short header */
	NullableDatum value;
	NullableDatum sources;
	Period		valid_time;
	Period		sys_time;
	Rank		rank;
} Fact;

/* The level of the lattice at which a contest was decided. */
typedef enum Reason
{
	REASON_KIND,
	REASON_SPECIFICITY,
	REASON_CONFIDENCE,
	REASON_SAME_RANK,
} Reason;

/* common/handler.c */
extern const TableAmRoutine *heap_am;
extern void install_callbacks(void);
extern bool relation_is_epistemic(Relation rel);

/* common/kind.c */
extern int	kind_level(Kind kind);
extern const char *kind_name(Kind kind);

/* common/lattice.c */
extern const char *reason_name(Reason reason);
extern bool challenger_wins(const Fact *challenger, const Fact *incumbent,
							TransactionId incumbent_xmin, bool last_writer_wins, Reason *reason);
pg_noreturn extern void refuse_loser(Reason reason);

/* common/period.c */
extern Period period_from_datum(Datum range, bool isnull);
extern Datum period_to_datum(const Period *period);
extern int	bound_compare(Bound a, Bound b);
extern bool periods_overlap(const Period *a, const Period *b);
extern bool period_is_open(const Period *period);

/* common/row.c */
extern const char *fact_column_name(FactColumn column);
extern void check_column_types(Relation rel);
extern bool collation_is_temporary(Oid collation);
extern void check_column_names(Relation rel);
extern const char *missing_column(const bool *isnull);
extern void fact_from_values(Fact *fact, const Datum *values, const bool *isnull);
extern void fact_from_slot(Fact *fact, TupleTableSlot *slot);
extern bool text_equal(const text *a, const text *b);
extern bool same_slot(const Fact *a, const Fact *b);

/* common/rules.c */
extern const char *broken_rule(const Fact *fact, bool use_registries);
extern void check_rules(const Fact *fact, bool use_registries);
extern void check_rank_unchanged(const Fact *before, const Fact *after);
pg_noreturn extern void refuse_delete(Relation rel);

/* common/stress.c */
#ifdef EPISTEMIC_STRESS
extern void stress_caches(void);
#else
#define stress_caches() ((void) 0)
#endif

/* common/trace.c */
extern void trace_callbacks(TableAmRoutine *routine);

/* Each build supplies these. */
extern void build_initialize(void);
extern void build_override_callbacks(TableAmRoutine *routine);
extern bool source_is_registered(text *source);
extern bool attribute_required_kind(text *attribute, Kind *required);

#endif							/* EPISTEMIC_H */
