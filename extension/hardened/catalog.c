/*-------------------------------------------------------------------------
 *
 * catalog.c
 *		Finding the extension's own objects, and questions about tables.
 *
 *-------------------------------------------------------------------------
 */
#include "postgres.h"

#include "access/htup_details.h"
#include "access/xact.h"
#include "catalog/dependency.h"
#include "catalog/namespace.h"
#include "catalog/pg_extension.h"
#include "catalog/pg_inherits.h"
#include "catalog/pg_namespace.h"
#include "catalog/pg_proc.h"
#include "catalog/pg_type.h"
#include "commands/defrem.h"
#include "commands/extension.h"
#include "commands/trigger.h"
#include "hardened/hardened.h"
#include "utils/acl.h"
#include "utils/builtins.h"
#include "utils/fmgroids.h"
#include "utils/inval.h"
#include "utils/lsyscache.h"
#include "utils/snapmgr.h"
#include "utils/syscache.h"

static const char *const member_names[MEMBER_NONE] = {
	[MEMBER_EVICTED_FACT] = "evicted_fact",
	[MEMBER_CORRECTED_FACT] = "corrected_fact",
	[MEMBER_ERASURE] = "erasure",
	[MEMBER_SOURCE_REGISTRY] = "source_registry",
	[MEMBER_SLOT_KIND] = "slot_kind",
	[MEMBER_EVICTED_SEQUENCE] = "evicted_fact_audit_id_seq",
	[MEMBER_CORRECTED_SEQUENCE] = "corrected_fact_audit_id_seq",
	[MEMBER_DERIVED_WRITER] = "derived_writer",
	[MEMBER_MEASURED_WRITER] = "measured_writer",
	[MEMBER_KIND_TYPE] = "epistemic_kind",
};

static Oid	member_oids[MEMBER_NONE];
static Oid	member_schema;
static bool members_known;

/* A table has a row type, so this covers the tables too. */
static void
forget_members(Datum argument, int cache, uint32 hash)
{
	members_known = false;
}

void
catalog_initialize(void)
{
	CacheRegisterSyscacheCallback(TYPEOID, forget_members, 0);
}

/* Where the extension is not installed, a schema of that name is somebody else's. */
static Oid
our_schema(void)
{
	return OidIsValid(get_extension_oid(EPISTEMIC_NAME, true)) ? get_namespace_oid(EPISTEMIC_NAME, true) : InvalidOid;
}

bool
belongs_to_us(Oid catalog, Oid object)
{
	Oid			extension = get_extension_oid(EPISTEMIC_NAME, true);

	if (!OidIsValid(extension))
		return false;
	if (catalog == ExtensionRelationId)
		return object == extension;
	if (catalog == NamespaceRelationId)
		return object == our_schema();
	return getExtensionOfObject(catalog, object) == extension;
}

static void
find_members(void)
{
	Oid			schema = our_schema();

	member_schema = schema;
	for (Member member = 0; member < MEMBER_NONE; member++)
	{
		const char *name = member_names[member];

		if (!OidIsValid(schema))
			member_oids[member] = InvalidOid;
		else if (member < MEMBER_DERIVED_WRITER)
			member_oids[member] = get_relname_relid(name, schema);
		else
			member_oids[member] = GetSysCacheOid2(TYPENAMENSP, Anum_pg_type_oid,
												  CStringGetDatum(name), ObjectIdGetDatum(schema));
	}

	/* In version 1.0 the name is free for anyone who may create tables there. */
	if (OidIsValid(member_oids[MEMBER_ERASURE]) && !belongs_to_us(RelationRelationId, member_oids[MEMBER_ERASURE]))
		member_oids[MEMBER_ERASURE] = InvalidOid;
}

/* Independent of search_path and of the caller's rights. */
Oid
member_oid_if_any(Member member)
{
	if (!members_known)
	{
		/* Set first, so that a change which arrives meanwhile is not lost. */
		members_known = true;
		PG_TRY();
		{
			find_members();
		}
		PG_CATCH();
		{
			members_known = false;
			PG_RE_THROW();
		}
		PG_END_TRY();
	}
	return member_oids[member];
}

/* InvalidOid where the extension is not installed. */
Oid
schema_of_members(void)
{
	(void) member_oid_if_any(0);
	return member_schema;
}

Oid
member_oid(Member member)
{
	Oid			oid = member_oid_if_any(member);

	if (!OidIsValid(oid))
		ereport(ERROR,
				errcode(ERRCODE_UNDEFINED_OBJECT),
				errmsg("\"%s.%s\" does not exist", EPISTEMIC_NAME, member_names[member]),
				errhint("The extension's objects must not be renamed or moved."));
	return oid;
}

/* Which of the extension's tables is this?  MEMBER_NONE for any other relation. */
Member
member_of(Oid relid)
{
	if (relid < FirstNormalObjectId)
		return MEMBER_NONE;
	(void) member_oid_if_any(0);
	for (Member member = 0; MEMBER_IS_TABLE(member); member++)
		if (member_oids[member] == relid)
			return member;
	return MEMBER_NONE;
}

/* False if the installed version does not have the function. */
bool
may_execute(Oid role, const char *function, int count, const Oid *types)
{
	Oid			oid = GetSysCacheOid3(PROCNAMEARGSNSP, Anum_pg_proc_oid, CStringGetDatum(function),
									  PointerGetDatum(buildoidvector(types, count)), ObjectIdGetDatum(our_schema()));

	return OidIsValid(oid) && belongs_to_us(ProcedureRelationId, oid) &&
		object_aclcheck(ProcedureRelationId, oid, role, ACL_EXECUTE) == ACLCHECK_OK;
}

/* A copy, or NULL.  It shows what the current command has written, which the caches do not yet. */
HeapTuple
fetch_catalog_row(Oid catalog, Oid object)
{
	Relation	rel = table_open(catalog, AccessShareLock);
	ScanKeyData key;
	SysScanDesc scan;
	HeapTuple	tuple;

	/* In every catalog that has OIDs, they are the first column and the primary key. */
	ScanKeyInit(&key, 1, BTEqualStrategyNumber, F_OIDEQ, ObjectIdGetDatum(object));
	scan = systable_beginscan(rel, RelationGetPrimaryKeyIndex(rel, false), true, SnapshotSelf, 1, &key);
	tuple = heap_copytuple(systable_getnext(scan));
	systable_endscan(scan);
	table_close(rel, AccessShareLock);
	return tuple;
}

/* As the current command has left it.  InvalidOid if it has none, or is gone. */
Oid
owner_of(Oid catalog, Oid object)
{
	HeapTuple	tuple;
	Relation	rel;
	Datum		owner;
	bool		isnull;

	if (!is_objectclass_supported(catalog) || get_object_attnum_owner(catalog) == InvalidAttrNumber ||
		(tuple = fetch_catalog_row(catalog, object)) == NULL)
		return InvalidOid;
	rel = table_open(catalog, AccessShareLock);
	owner = heap_getattr(tuple, get_object_attnum_owner(catalog), RelationGetDescr(rel), &isnull);
	table_close(rel, AccessShareLock);
	return DatumGetObjectId(owner);
}

/* Its tgenabled; one that does not exist counts as disabled. */
char
trigger_firing(Oid relid, const char *name)
{
	Relation	rel = table_open(relid, AccessShareLock);
	char		firing = TRIGGER_DISABLED;

	for (int i = 0; rel->trigdesc != NULL && i < rel->trigdesc->numtriggers; i++)
		if (strcmp(rel->trigdesc->triggers[i].tgname, name) == 0)
			firing = rel->trigdesc->triggers[i].tgenabled;
	table_close(rel, AccessShareLock);
	return firing;
}

/* True of partitioned tables too; false of a relation that does not exist. */
bool
table_is_epistemic(Oid relid)
{
	Oid			method = GetSysCacheOid1(RELOID, Anum_pg_class_relam, ObjectIdGetDatum(relid));

	return method >= FirstNormalObjectId && method == get_table_am_oid(EPISTEMIC_NAME, true);
}

/* Has this transaction replaced a pg_class row that said "epistemic"? */
bool
table_was_epistemic(Oid relid)
{
	Oid			method = get_table_am_oid(EPISTEMIC_NAME, true);
	Relation	catalog = table_open(RelationRelationId, AccessShareLock);
	bool		found = false;
	ScanKeyData key;
	SysScanDesc scan;
	HeapTuple	tuple;

	ScanKeyInit(&key, Anum_pg_class_oid, BTEqualStrategyNumber, F_OIDEQ, ObjectIdGetDatum(relid));
	scan = systable_beginscan(catalog, ClassOidIndexId, true, SnapshotAny, 1, &key);
	while (OidIsValid(method) && (tuple = systable_getnext(scan)) != NULL)
		found |= ((Form_pg_class) GETSTRUCT(tuple))->relam == method &&
			TransactionIdIsCurrentTransactionId(HeapTupleHeaderGetUpdateXid(tuple->t_data));
	systable_endscan(scan);
	table_close(catalog, AccessShareLock);
	return found;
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

/* The table that a function was given, and all its partitions. */
List *
lock_table_tree(Oid relid, LOCKMODE mode)
{
	Relation	rel;

	if (!table_is_epistemic(relid))
		ereport(ERROR,
				errcode(ERRCODE_WRONG_OBJECT_TYPE),
				errmsg("\"%s\" is not an epistemic table",
					   DatumGetCString(DirectFunctionCall1(regclassout, ObjectIdGetDatum(relid)))));
	rel = table_open(relid, mode);
	if (RELATION_IS_OTHER_TEMP(rel))
		ereport(ERROR,
				errcode(ERRCODE_FEATURE_NOT_SUPPORTED),
				errmsg("cannot access temporary tables of other sessions"));
	table_close(rel, NoLock);
	return find_all_inheritors(relid, mode, NULL);
}
