/*-------------------------------------------------------------------------
 *
 * registry.c
 *		Cached look-ups in source_registry and slot_kind.
 *
 * The tables are read directly, so the writer needs no rights on them and no
 * setting or operator of the writer's takes part.  Triggers turn each change
 * into a relcache invalidation, which every backend acts on before its next
 * write.  While one of those triggers might not fire, nothing is cached.
 *
 *-------------------------------------------------------------------------
 */
#include "postgres.h"

#include "access/htup_details.h"
#include "commands/trigger.h"
#include "common/hashfn.h"
#include "hardened/hardened.h"
#include "utils/datum.h"
#include "utils/fmgroids.h"
#include "utils/inval.h"
#include "utils/memutils.h"
#include "utils/snapmgr.h"

/* A registry of at most this many rows is read whole, so misses are free. */
#define PRELOAD_ROWS 1024

/* Past this size a cache starts again. */
#define REGISTRY_CACHE_BYTES (4 * 1024 * 1024)

#define NOT_LISTED	'\0'
#define LISTED		'y'

typedef struct Listing
{
	text	   *key;
	char		answer;			/* NOT_LISTED, LISTED or a required kind */
	char		status;			/* simplehash's */
} Listing;

#define SH_PREFIX listings
#define SH_ELEMENT_TYPE Listing
#define SH_KEY_TYPE text *
#define SH_KEY key
#define SH_HASH_KEY(table, key) hash_bytes((unsigned char *) VARDATA_ANY(key), VARSIZE_ANY_EXHDR(key))
#define SH_EQUAL(table, a, b) text_equal(a, b)
#define SH_SCOPE static inline
#define SH_DECLARE
#define SH_DEFINE
#include "lib/simplehash.h"

typedef struct Registry
{
	Member		member;
	Oid			relid;
	bool		valid;
	bool		watched;		/* will a change be announced? */
	bool		complete;		/* does the cache hold every row? */
	MemoryContext context;
	listings_hash *cache;
} Registry;

static Registry sources_registry = {.member = MEMBER_SOURCE_REGISTRY};
static Registry kinds_registry = {.member = MEMBER_SLOT_KIND};

/* Only sets flags: it can run in the middle of a look-up. */
static void
forget_registries(Datum argument, Oid relid)
{
	if (relid == InvalidOid || relid == sources_registry.relid)
		sources_registry.valid = false;
	if (relid == InvalidOid || relid == kinds_registry.relid)
		kinds_registry.valid = false;
}

void
registry_initialize(void)
{
	CacheRegisterRelcacheCallback(forget_registries, 0);
}

static void
remember_listing(Registry *registry, text *key, char answer)
{
	text	   *copy = MemoryContextAlloc(registry->context, VARSIZE_ANY(key));
	bool		found;

	memcpy(copy, key, VARSIZE_ANY(key));
	listings_insert(registry->cache, copy, &found)->answer = answer;
}

/*
 * Cache the row for one key, or with no key the first rows of the table, as
 * committed by now.  Returns whether that was all of them.
 */
static bool
read_listings(Registry *registry, text *key)
{
	Relation	rel = table_open(registry->relid, AccessShareLock);
	TupleDesc	desc = RelationGetDescr(rel);
	Oid			index = RelationGetPrimaryKeyIndex(rel, false);
	Snapshot	snapshot = RegisterSnapshot(GetLatestSnapshot());
	ScanKeyData wanted;
	SysScanDesc scan;
	HeapTuple	tuple;
	int			rows = 0;

	stress_caches();
	ScanKeyEntryInitialize(&wanted, 0, 1, BTEqualStrategyNumber, InvalidOid,
						   TupleDescAttr(desc, 0)->attcollation, F_TEXTEQ, PointerGetDatum(key));
	scan = systable_beginscan(rel, index, key != NULL && OidIsValid(index), snapshot, key != NULL, &wanted);
	while ((tuple = systable_getnext(scan)) != NULL && rows++ < PRELOAD_ROWS)
	{
		bool		isnull;
		text	   *name = DatumGetTextPP(heap_getattr(tuple, 1, desc, &isnull));

		remember_listing(registry, name, registry->member == MEMBER_SLOT_KIND ?
						 DatumGetChar(heap_getattr(tuple, 2, desc, &isnull)) : LISTED);
	}
	systable_endscan(scan);
	UnregisterSnapshot(snapshot);
	table_close(rel, AccessShareLock);
	return tuple == NULL;
}

/* pg_restore --disable-triggers, for one, leaves them silent in replica mode. */
static bool
triggers_always_fire(Oid relid)
{
	return trigger_firing(relid, "changed") == TRIGGER_FIRES_ALWAYS &&
		trigger_firing(relid, "emptied") == TRIGGER_FIRES_ALWAYS;
}

static void
reload_registry(Registry *registry)
{
	if (registry->context == NULL)
		registry->context = AllocSetContextCreate(CacheMemoryContext, "epistemic registry",
												  ALLOCSET_DEFAULT_SIZES);
	registry->valid = registry->watched = registry->complete = false;
	MemoryContextReset(registry->context);
	registry->cache = listings_create(registry->context, 16, NULL);
	registry->relid = member_oid(registry->member);

	/* Set first, so that a change which commits while we read is not lost. */
	registry->valid = true;
	registry->watched = triggers_always_fire(registry->relid);
	registry->complete = registry->watched && read_listings(registry, NULL);
}

static char
registry_answer(Registry *registry, text *key)
{
	Listing    *listing;

	if (!registry->valid || !registry->watched ||
		(!registry->complete && MemoryContextMemAllocated(registry->context, false) > REGISTRY_CACHE_BYTES))
		reload_registry(registry);

	if (registry->complete && registry->cache->members == 0)
		return NOT_LISTED;
	listing = listings_lookup(registry->cache, key);
	if (listing == NULL && !registry->complete)
	{
		read_listings(registry, key);
		listing = listings_lookup(registry->cache, key);
		if (listing == NULL)
			remember_listing(registry, key, NOT_LISTED);
	}
	return listing ? listing->answer : NOT_LISTED;
}

bool
source_is_registered(text *source)
{
	return registry_answer(&sources_registry, source) != NOT_LISTED;
}

bool
attribute_required_kind(text *attribute, Kind *required)
{
	*required = registry_answer(&kinds_registry, attribute);
	return *required != NOT_LISTED;
}

PG_FUNCTION_INFO_V1(epistemic_registry_changed);
Datum
epistemic_registry_changed(PG_FUNCTION_ARGS)
{
	if (!CALLED_AS_TRIGGER(fcinfo))
		ereport(ERROR,
				errcode(ERRCODE_E_R_I_E_TRIGGER_PROTOCOL_VIOLATED),
				errmsg("registry_changed() can only be called as a trigger"));
	CacheInvalidateRelcache(((TriggerData *) fcinfo->context)->tg_relation);
	PG_RETURN_POINTER(NULL);
}
