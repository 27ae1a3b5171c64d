/*-------------------------------------------------------------------------
 *
 * verify_records.c
 *		verify(): closed rows and eviction records match, and each correction leads to a row.
 *
 * Rows and records are sorted by the digest of their nine columns, and each
 * group of equal ones is counted.
 *
 *-------------------------------------------------------------------------
 */
#include "postgres.h"

#include "access/htup_details.h"
#include "catalog/pg_inherits.h"
#include "hardened/verify.h"
#include "utils/timestamp.h"

/* In the order in which a group needs them. */
typedef enum Source
{
	SOURCE_BEFORE_CORRECTION,
	SOURCE_LIVE_ROW,
	SOURCE_EVICTED_ROW,
	SOURCE_IMPORTED_ROW,		/* closed, and perhaps already when it arrived */
	SOURCE_EVICTION,
	SOURCE_AFTER_CORRECTION,
	SOURCES,
} Source;

typedef struct Image
{
	Digest		digest;
	uint8		source;
	ItemPointerData tid;		/* of a row */
	Oid			relid;
	int64		id;				/* of a record */
} Image;

typedef struct RecordCheck
{
	Verification *verification;
	TimestampTz log_began;		/* the table's first eviction record */
	int64		imported;		/* closed rows that have no record and need none */
	int64		counts[SOURCES];	/* of the group so far */
	Image		last[SOURCES];
} RecordCheck;

static void
sort_image(RecordCheck *check, Digest digest, Source source, Oid relid, ItemPointerData tid, int64 id)
{
	Image		image;

	memset(&image, 0, sizeof(image));
	image.digest = digest;
	image.source = source;
	image.tid = tid;
	image.relid = relid;
	image.id = id;
	sort_item(check->verification, &image, sizeof(image));
}

static void
sight_record(const Record *record, void *state)
{
	RecordCheck *check = state;
	bool		eviction = record->member == MEMBER_EVICTED_FACT;

	sort_image(check, digest_of_image(record_image(record, false)), eviction ? SOURCE_EVICTION : SOURCE_BEFORE_CORRECTION,
			   record->relation, record->tuple->t_self, record->id);
	if (eviction)
		check->log_began = Min(check->log_began, record->time);
	else
		sort_image(check, digest_of_image(record_image(record, true)), SOURCE_AFTER_CORRECTION,
				   record->relation, record->tuple->t_self, record->id);
}

/*
 * History that a superuser imports or a subscription copies has no records.  A
 * row is known not to be such if heap marks it as the result of an update, or
 * if it was closed after the table's log began.
 */
static void
sight_image(Relation rel, TupleTableSlot *slot, void *state)
{
	RecordCheck *check = state;
	Period		sys_time = period_from_datum(slot->tts_values[COL_SYS_TIME], slot->tts_isnull[COL_SYS_TIME]);
	bool		updated = (ExecFetchSlotHeapTuple(slot, false, NULL)->t_data->t_infomask & HEAP_UPDATED) != 0;

	sort_image(check, digest_of_row(RelationGetDescr(rel), slot->tts_values, slot->tts_isnull),
			   period_is_open(&sys_time) ? SOURCE_LIVE_ROW :
			   updated || sys_time.upper.time >= check->log_began ? SOURCE_EVICTED_ROW : SOURCE_IMPORTED_ROW,
			   RelationGetRelid(rel), slot->tts_tid, 0);
}

/* Images of one group are alike, so any of them can stand for the odd one out. */
static void
judge_group(RecordCheck *check)
{
	const int64 *counts = check->counts;
	const Image *last = check->last;
	int64		closed = counts[SOURCE_EVICTED_ROW] + counts[SOURCE_IMPORTED_ROW];
	int64		unrecorded = Max(counts[SOURCE_EVICTED_ROW] - counts[SOURCE_EVICTION], 0);

	for (int64 i = 0; i < unrecorded; i++)
		report_problem(check->verification, last[SOURCE_EVICTED_ROW].relid, "record", &last[SOURCE_EVICTED_ROW].tid,
					   "it is closed and has no record in evicted_fact");
	check->imported += Max(closed - counts[SOURCE_EVICTION], 0) - unrecorded;
	for (int64 i = closed; i < counts[SOURCE_EVICTION]; i++)
		report_problem(check->verification, last[SOURCE_EVICTION].relid, "record", NULL,
					   psprintf("record %" PRId64 " of evicted_fact has no closed row", last[SOURCE_EVICTION].id));
	for (int64 i = closed + counts[SOURCE_LIVE_ROW] + counts[SOURCE_BEFORE_CORRECTION];
		 i < counts[SOURCE_AFTER_CORRECTION]; i++)
		report_problem(check->verification, last[SOURCE_AFTER_CORRECTION].relid, "record", NULL,
					   psprintf("record %" PRId64 " of corrected_fact leads to no row and no later correction",
								last[SOURCE_AFTER_CORRECTION].id));
	memset(check->counts, 0, sizeof(check->counts));
}

void
verify_records(Verification *verification, Relation top)
{
	List	   *relids = find_all_inheritors(RelationGetRelid(top), AccessShareLock, NULL);
	RecordCheck check = {verification, DT_NOEND};
	Digest		group = {{0}};
	Image		image;

	/* The records of a temporary table do not name it. */
	if (RelationUsesLocalBuffers(top))
		return;

	begin_sorting(verification);
	visit_records(MEMBER_EVICTED_FACT, relids, verification->snapshot, AccessShareLock, sight_record, &check);
	visit_records(MEMBER_CORRECTED_FACT, relids, verification->snapshot, AccessShareLock, sight_record, &check);
	foreach_oid(relid, relids)
	{
		Relation	rel = table_open(relid, NoLock);

		if (relation_is_epistemic(rel))
			visit_rows(rel, verification->snapshot, sight_image, &check);
		table_close(rel, NoLock);
	}

	tuplesort_performsort(verification->sorter);
	while (next_sorted_item(verification, &image, sizeof(image)))
	{
		if (memcmp(&image.digest, &group, sizeof(group)) != 0)
			judge_group(&check);
		group = image.digest;
		check.counts[image.source]++;
		check.last[image.source] = image;
	}
	judge_group(&check);

	if (check.imported > 0)
		ereport(WARNING,
				errmsg("%" PRId64 " closed rows of \"%s\" have no record, and are older than any that has",
					   check.imported, RelationGetRelationName(top)),
				errdetail("They are taken for history that was imported, or copied by a subscription, without its log."));
}
