/*-------------------------------------------------------------------------
 *
 * period.c
 *		tstzrange values in a form that is cheap to compare.
 *
 *-------------------------------------------------------------------------
 */
#include "postgres.h"

#include "catalog/pg_type_d.h"
#include "epistemic.h"
#include "utils/rangetypes.h"
#include "utils/timestamp.h"

/*
 * Decode a tstzrange; NULL becomes all time.
 *
 * This runs several times for each row written, so it reads the stored form
 * in place (type OID, the bounds that exist, a flag byte) where
 * range_deserialize() would need an aligned copy.
 */
Period
period_from_datum(Datum range, bool isnull)
{
	Period		period = {{DT_NOBEGIN, NUDGE_UNBOUNDED_BELOW}, {DT_NOEND, NUDGE_UNBOUNDED_ABOVE}, false};
	struct varlena *stored = (struct varlena *) DatumGetPointer(range);
	const char *next;
	char		flags;

	if (isnull)
		return period;
	if (VARATT_IS_EXTERNAL(stored) || VARATT_IS_COMPRESSED(stored))
		stored = pg_detoast_datum_packed(stored);

	next = VARDATA_ANY(stored) + sizeof(Oid);
	flags = VARDATA_ANY(stored)[VARSIZE_ANY_EXHDR(stored) - 1];
	period.empty = (flags & RANGE_EMPTY) != 0;
	if (RANGE_HAS_LBOUND(flags))
	{
		memcpy(&period.lower.time, next, sizeof(TimestampTz));
		next += sizeof(TimestampTz);
		period.lower.nudge = (flags & RANGE_LB_INC) ? NUDGE_NONE : NUDGE_JUST_AFTER;
	}
	if (RANGE_HAS_UBOUND(flags))
	{
		memcpy(&period.upper.time, next, sizeof(TimestampTz));
		period.upper.nudge = (flags & RANGE_UB_INC) ? NUDGE_NONE : NUDGE_JUST_BEFORE;
	}
	return period;
}

static RangeBound
to_range_bound(Bound bound, bool lower)
{
	return (RangeBound) {
		.val = TimestampTzGetDatum(bound.time),
		.infinite = bound.nudge == NUDGE_UNBOUNDED_BELOW || bound.nudge == NUDGE_UNBOUNDED_ABOVE,
		.inclusive = bound.nudge == NUDGE_NONE,
		.lower = lower,
	};
}

Datum
period_to_datum(const Period *period)
{
	RangeBound	lower = to_range_bound(period->lower, true);
	RangeBound	upper = to_range_bound(period->upper, false);

	return RangeTypePGetDatum(make_range(lookup_type_cache(TSTZRANGEOID, TYPECACHE_RANGE_INFO),
										 &lower, &upper, period->empty, NULL));
}

int
bound_compare(Bound a, Bound b)
{
	if (a.time != b.time)
		return a.time < b.time ? -1 : 1;
	return a.nudge - b.nudge;
}

bool
periods_overlap(const Period *a, const Period *b)
{
	return !a->empty && !b->empty &&
		bound_compare(a->lower, b->upper) <= 0 &&
		bound_compare(b->lower, a->upper) <= 0;
}

/* Is the upper bound absent or 'infinity'?  For sys_time, that means live. */
bool
period_is_open(const Period *period)
{
	return !period->empty && period->upper.time == DT_NOEND;
}
