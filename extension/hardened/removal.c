/*-------------------------------------------------------------------------
 *
 * removal.c
 *		Removes the records of rows that were erased or pruned, and leaves one in their place.
 *
 *-------------------------------------------------------------------------
 */
#include "postgres.h"

#include "access/htup_details.h"
#include "access/xact.h"
#include "hardened/hardened.h"
#include "utils/builtins.h"
#include "utils/hsearch.h"
#include "utils/snapmgr.h"
#include "utils/timestamp.h"

typedef struct EntityKey
{
	Oid			relid;			/* InvalidOid stands for all the tables */
	int32		entity;
} EntityKey;

typedef struct GoneEntity
{
	EntityKey	key;
	bool		erased;			/* or has it only lost some rows? */
	CommandId	until;			/* later records of this transaction stay */
} GoneEntity;

/* Removed rows that looked like this until the given time. */
typedef struct GoneImage
{
	Digest		image;
	int64		rows;
	int64		unrecorded;		/* of those, how many have no eviction record yet */
	TimestampTz until;
} GoneImage;

/* A record that may be of a removed row. */
typedef struct Suspect
{
	ItemPointerData tid;
	TimestampTz time;
	int64		id;
	Digest		before;
	Digest		after;
	bool		deleted;		/* already, by this transaction */
} Suspect;

struct Removal
{
	MemoryContext context;
	HTAB	   *entities;
	HTAB	   *images;
	List	   *suspects;
	int64		removed;
	bool		follows_publisher;
};

static HTAB *
create_table(const char *name, Size key, Size entry)
{
	HASHCTL		options = {.keysize = key, .entrysize = entry, .hcxt = CurrentMemoryContext};

	return hash_create(name, 64, &options, HASH_ELEM | HASH_BLOBS | HASH_CONTEXT);
}

Removal *
begin_removal(void)
{
	Removal    *removal = palloc0_object(Removal);

	removal->context = CurrentMemoryContext;
	removal->entities = create_table("removed entities", sizeof(EntityKey), sizeof(GoneEntity));
	removal->images = create_table("removed rows", sizeof(Digest), sizeof(GoneImage));
	return removal;
}

/*
 * Every record of the entity in that table goes, or with InvalidOid in any,
 * unless this transaction wrote it after that command.
 */
void
removal_add_entity(Removal *removal, Oid relid, int32 entity, CommandId until)
{
	EntityKey	key = {relid, entity};

	*(GoneEntity *) hash_search(removal->entities, &key, HASH_ENTER, NULL) = (GoneEntity) {key, true, until};
}

/*
 * The publisher's own deletes may have taken the records of the rows already.
 * Those must count, or the records of other rows that look alike would go too.
 */
void
removal_follows_publisher(Removal *removal)
{
	removal->follows_publisher = true;
}

static GoneImage *
gone_image(Removal *removal, const Digest *image)
{
	bool		found;
	GoneImage  *gone = hash_search(removal->images, image, HASH_ENTER, &found);

	if (!found)
		*gone = (GoneImage) {.image = *image, .until = DT_NOBEGIN};
	return gone;
}

/* The records of this one closed row go. */
void
removal_add_row(Removal *removal, TupleDesc desc, const Datum *values, const bool *isnull)
{
	Digest		image = digest_of_row(desc, values, isnull);
	GoneImage  *gone = gone_image(removal, &image);
	EntityKey	key = {InvalidOid, DatumGetInt32(values[COL_ENTITY])};
	GoneEntity *loser;
	bool		found;

	gone->rows++;
	gone->unrecorded++;
	loser = hash_search(removal->entities, &key, HASH_ENTER, &found);
	loser->erased = found && loser->erased;
}

static void
delete_record(Removal *removal, Relation log, ItemPointer tid)
{
	if (removal->removed++ == 0)
		require_replica_identity(log, CMD_DELETE);
	simple_heap_delete(log, tid);
}

static GoneEntity *
find_gone_entity(Removal *removal, Oid relid, Jsonb *image)
{
	EntityKey	key = {relid};
	GoneEntity *gone;

	if (!image_entity(image, &key.entity))
		return NULL;
	gone = hash_search(removal->entities, &key, HASH_FIND, NULL);
	if (gone != NULL)
		return gone;
	key.relid = InvalidOid;
	return hash_search(removal->entities, &key, HASH_FIND, NULL);
}

/* Delete a record of an erased entity, or set it aside if the entity has lost a row. */
static void
sift_record(const Record *record, void *state)
{
	Removal    *removal = state;
	Jsonb	   *before = record_image(record, false);
	Suspect		suspect = {record->tuple->t_self, record->time, record->id};
	GoneEntity *gone = find_gone_entity(removal, record->relation, before);

	if (gone == NULL)
		return;
	if (gone->erased && (!written_by_us(record->tuple) || HeapTupleHeaderGetCmin(record->tuple->t_data) <= gone->until))
	{
		delete_record(removal, record->log, &suspect.tid);
		return;
	}

	suspect.deleted = replaced_by_us(record->tuple);
	suspect.before = digest_of_image(before);
	if (record->member == MEMBER_CORRECTED_FACT)
		suspect.after = digest_of_image(record_image(record, true));
	else if (hash_search(removal->images, &suspect.before, HASH_FIND, NULL) == NULL)
		return;
	MemoryContextSwitchTo(removal->context);
	removal->suspects = lappend(removal->suspects, memcpy(palloc_object(Suspect), &suspect, sizeof(Suspect)));
}

static void
sift_deleted_record(const Record *record, void *state)
{
	if (replaced_by_us(record->tuple))
		sift_record(record, state);
}

static int
compare_suspects(const ListCell *left, const ListCell *right)
{
	const Suspect *a = lfirst(left);
	const Suspect *b = lfirst(right);

	return a->time != b->time ? timestamp_cmp_internal(a->time, b->time) : (a->id > b->id) - (a->id < b->id);
}

/* The records that sift_record() sets aside, oldest first. */
static List *
sift_log(Removal *removal, Member log, List *relids)
{
	removal->suspects = NIL;
	visit_records(log, relids, GetActiveSnapshot(), RowExclusiveLock, sift_record, removal);
	if (removal->follows_publisher)
	{
		/* As it was before this transaction's first command. */
		PushCopiedSnapshot(GetActiveSnapshot());
		GetActiveSnapshot()->curcid = FirstCommandId;
		visit_records(log, relids, GetActiveSnapshot(), RowExclusiveLock, sift_deleted_record, removal);
		PopActiveSnapshot();
	}
	list_sort(removal->suspects, compare_suspects);
	return removal->suspects;
}

/* Of rows that were alike, those that were evicted first are the ones pruned. */
static void
remove_evictions(Removal *removal, List *relids)
{
	Relation	log = open_log(MEMBER_EVICTED_FACT, RowExclusiveLock);

	foreach_ptr(Suspect, record, sift_log(removal, MEMBER_EVICTED_FACT, relids))
	{
		GoneImage  *gone = gone_image(removal, &record->before);

		if (gone->unrecorded == 0)
			continue;
		gone->unrecorded--;
		gone->until = record->time;
		if (!record->deleted)
			delete_record(removal, log, &record->tid);
	}
	table_close(log, NoLock);
}

/* Follow each removed row back through its corrections. */
static void
remove_corrections(Removal *removal, List *relids)
{
	Relation	log = open_log(MEMBER_CORRECTED_FACT, RowExclusiveLock);
	List	   *records = sift_log(removal, MEMBER_CORRECTED_FACT, relids);

	for (int i = list_length(records) - 1; i >= 0; i--)
	{
		Suspect    *record = list_nth(records, i);
		GoneImage  *gone = hash_search(removal->images, &record->after, HASH_FIND, NULL);

		if (gone == NULL || gone->rows == 0 || (gone->unrecorded == 0 && record->time > gone->until))
			continue;
		gone->rows--;
		gone = gone_image(removal, &record->before);
		gone->rows++;
		gone->until = Max(gone->until, record->time);
		if (!record->deleted)
			delete_record(removal, log, &record->tid);
	}
	table_close(log, NoLock);
}

/* Returns how many records were removed.  Nobody else may be writing to those tables. */
int64
remove_records(Removal *removal, List *relids)
{
	CommandCounterIncrement();
	PushActiveSnapshot(GetLatestSnapshot());
	remove_evictions(removal, relids);
	remove_corrections(removal, relids);
	PopActiveSnapshot();
	return removal->removed;
}

/* An erasure has an entity, and a pruning has a time. */
void
record_erasure(Oid relid, const char *reason, NullableDatum entity, NullableDatum closed_before,
			   int64 rows, int64 records)
{
	Writer		writer = current_writer();
	Field		fields[] = {
		{TimestampTzGetDatum(GetCurrentTimestamp())},
		{NameGetDatum(&writer.name)},
		{CStringGetTextDatum(reason)},
		{ObjectIdGetDatum(logged_relation(relid))},
		{CStringGetTextDatum(entity.isnull ? "prune" : "erase")},
		entity,
		closed_before,
		{Int64GetDatum(rows)},
		{Int64GetDatum(records)},
	};

	PushActiveSnapshot(GetLatestSnapshot());
	(void) store_record(MEMBER_ERASURE, fields);
	PopActiveSnapshot();
	CommandCounterIncrement();
}
