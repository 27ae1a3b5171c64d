/*-------------------------------------------------------------------------
 *
 * verify_rows.c
 *		verify(): each row is lawful and in its place, and no two live rows conflict.
 *
 *-------------------------------------------------------------------------
 */
#include "postgres.h"

#include "catalog/partition.h"
#include "hardened/verify.h"
#include "port/pg_bswap.h"

/* Sorts by slot, then by the start of valid_time. */
typedef struct LiveRow
{
	Digest		attribute;
	int64		entity;
	uint64		start;			/* these two in an order-preserving byte form */
	uint64		nudge;
	Period		valid_time;
	ItemPointerData tid;
} LiveRow;

typedef struct RowCheck
{
	Verification *verification;
	List	   *ancestors;
} RowCheck;

/* The registries may have changed since it was written, so they are not asked. */
static const char *
what_is_unlawful(const Fact *fact)
{
	if (fact->rank.kind != KIND_INFERRED && fact->rank.kind != KIND_DERIVED && fact->rank.kind != KIND_MEASURED)
		return "its kind is none of the three";
	if (fact->sys_time.empty)
		return "its sys_time is empty";
	return broken_rule(fact, false);
}

static void
verify_row(Relation rel, TupleTableSlot *slot, void *state)
{
	RowCheck   *check = state;
	Oid			relid = RelationGetRelid(rel);
	const char *missing = missing_column(slot->tts_isnull);
	const char *fault;
	Fact		fact;
	LiveRow		live;

	if (missing != NULL || slot->tts_isnull[COL_SYS_TIME])
		report_problem(check->verification, relid, "rule", &slot->tts_tid,
					   psprintf("its %s is null", missing ? missing : fact_column_name(COL_SYS_TIME)));
	if (missing != NULL)
		return;

	fact_from_slot(&fact, slot);
	if ((fault = what_is_unlawful(&fact)) != NULL)
		report_problem(check->verification, relid, "rule", &slot->tts_tid, fault);
	if (!slot_belongs_in(relid, check->ancestors, slot->tts_values[COL_ENTITY], slot->tts_values[COL_ATTRIBUTE]))
		report_problem(check->verification, relid, "partition", &slot->tts_tid, "its slot belongs in another partition");
	if (!period_is_open(&fact.sys_time) || fact.valid_time.empty)
		return;

	memset(&live, 0, sizeof(live));
	live.attribute = digest_of_attribute(fact.attribute);
	live.entity = fact.entity;
	live.start = pg_hton64((uint64) fact.valid_time.lower.time ^ (uint64) PG_INT64_MIN);
	live.nudge = pg_hton64(fact.valid_time.lower.nudge - NUDGE_UNBOUNDED_BELOW);
	live.valid_time = fact.valid_time;
	live.tid = slot->tts_tid;
	sort_item(check->verification, &live, sizeof(live));
}

void
verify_rows(Verification *verification, Relation rel)
{
	Oid			relid = RelationGetRelid(rel);
	RowCheck	check = {verification, rel->rd_rel->relispartition ? get_partition_ancestors(relid) : NIL};
	LiveRow		longest = {.entity = PG_INT64_MAX}; /* of the slot so far, the one that ends last */
	LiveRow		row;

	begin_sorting(verification);
	visit_rows(rel, verification->snapshot, verify_row, &check);
	tuplesort_performsort(verification->sorter);
	while (next_sorted_item(verification, &row, sizeof(row)))
	{
		bool		same = memcmp(&row, &longest, offsetof(LiveRow, start)) == 0;

		if (same && periods_overlap(&row.valid_time, &longest.valid_time))
			report_problem(verification, relid, "conflict", &row.tid,
						   psprintf("it is live and overlaps live row (%u,%u)",
									ItemPointerGetBlockNumber(&longest.tid), ItemPointerGetOffsetNumber(&longest.tid)));
		if (!same || bound_compare(row.valid_time.upper, longest.valid_time.upper) > 0)
			longest = row;
	}
}
