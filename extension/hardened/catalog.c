/*-------------------------------------------------------------------------
 *
 * catalog.c
 *		Finding the extension's own objects, and questions about tables.
 *
 *-------------------------------------------------------------------------
 */
#include "postgres.h"

#include "catalog/namespace.h"
#include "catalog/pg_inherits.h"
#include "catalog/pg_type.h"
#include "commands/defrem.h"
#include "hardened/hardened.h"
#include "utils/inval.h"
#include "utils/lsyscache.h"
#include "utils/syscache.h"

static const char *const member_names[] = {
	[MEMBER_SOURCE_REGISTRY] = "source_registry",
	[MEMBER_SLOT_KIND] = "slot_kind",
	[MEMBER_EVICTED_FACT] = "evicted_fact",
	[MEMBER_EVICTED_SEQUENCE] = "evicted_fact_audit_id_seq",
	[MEMBER_CORRECTED_FACT] = "corrected_fact",
	[MEMBER_CORRECTED_SEQUENCE] = "corrected_fact_audit_id_seq",
	[MEMBER_DERIVED_WRITER] = "derived_writer",
	[MEMBER_MEASURED_WRITER] = "measured_writer",
	[MEMBER_KIND_TYPE] = "epistemic_kind",
};

static Oid	member_oids[lengthof(member_names)];

/* Dropping the extension drops types, so this also covers its tables. */
static void
forget_members(Datum argument, int cache, uint32 hash)
{
	memset(member_oids, 0, sizeof(member_oids));
}

void
catalog_initialize(void)
{
	CacheRegisterSyscacheCallback(TYPEOID, forget_members, 0);
}

/* Independent of search_path and of the caller's rights. */
Oid
member_oid(Member member)
{
	const char *name = member_names[member];
	Oid			oid = member_oids[member];
	Oid			schema;

	if (OidIsValid(oid))
		return oid;

	schema = get_namespace_oid(EPISTEMIC_NAME, false);
	if (member < MEMBER_DERIVED_WRITER)
		oid = get_relname_relid(name, schema);
	else
		oid = GetSysCacheOid2(TYPENAMENSP, Anum_pg_type_oid, CStringGetDatum(name), ObjectIdGetDatum(schema));
	if (!OidIsValid(oid))
		ereport(ERROR,
				errcode(ERRCODE_UNDEFINED_OBJECT),
				errmsg("\"%s.%s\" does not exist", EPISTEMIC_NAME, name),
				errhint("The extension's objects must not be renamed or moved."));
	return member_oids[member] = oid;
}

/* True of partitioned tables too; false of a relation that does not exist. */
bool
table_is_epistemic(Oid relid)
{
	HeapTuple	tuple = SearchSysCache1(RELOID, ObjectIdGetDatum(relid));
	Oid			method;

	if (!HeapTupleIsValid(tuple))
		return false;
	method = ((Form_pg_class) GETSTRUCT(tuple))->relam;
	ReleaseSysCache(tuple);
	return method >= FirstNormalObjectId && method == get_table_am_oid(EPISTEMIC_NAME, true);
}

/* Has the table, or any partition of it, been written to?  Keeps writers out. */
bool
table_holds_rows(Oid relid)
{
	Relation	top = table_open(relid, ShareLock);
	bool		found = false;

	foreach_oid(member, find_all_inheritors(relid, ShareLock, NULL))
	{
		Relation	rel = table_open(member, NoLock);

		found |= relation_is_epistemic(rel) && RelationGetNumberOfBlocks(rel) > 0;
		table_close(rel, NoLock);
	}
	table_close(top, NoLock);
	return found;
}
