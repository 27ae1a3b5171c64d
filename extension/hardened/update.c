/*-------------------------------------------------------------------------
 *
 * update.c
 *		Guards ALTER EXTENSION epistemic UPDATE against what other roles have left behind.
 *
 * Under version 1.0 an ordinary role could come to own the extension's objects,
 * or to have rights on them and on their schema.  The update runs as a
 * superuser, and hands those objects to one.  So before anything of it runs,
 * event triggers included, we refuse it unless the objects are as the scripts
 * made them, and nothing on or beside them can run another role's code.
 *
 * This is not in the scripts because they are too late, and because they read
 * the catalogs under a snapshot that may be old.
 *
 *-------------------------------------------------------------------------
 */
#include "postgres.h"

#include "access/xact.h"
#include "catalog/dependency.h"
#include "catalog/namespace.h"
#include "catalog/pg_extension.h"
#include "catalog/pg_namespace.h"
#include "commands/extension.h"
#include "hardened/update.h"
#include "miscadmin.h"
#include "storage/lmgr.h"
#include "utils/builtins.h"
#include "utils/guc.h"
#include "utils/inval.h"
#include "utils/syscache.h"

struct Update
{
	Version		from;
	ObjectAddresses *were_untrusted;	/* members that no superuser owned */
};

Version
installed_version(void)
{
	HeapTuple	tuple = SearchSysCacheCopy1(EXTENSIONNAME, CStringGetDatum(EPISTEMIC_NAME));
	char	   *version;

	if (!HeapTupleIsValid(tuple))
		return VERSION_NONE;
	version = TextDatumGetCString(SysCacheGetAttrNotNull(EXTENSIONNAME, tuple, Anum_pg_extension_extversion));
	if (strcmp(version, "1.0") == 0)
		return VERSION_1_0;
	if (strcmp(version, "1.1") == 0)
		return VERSION_1_1;
	return VERSION_1_2;
}

/* False of an object that has no owner. */
bool
has_untrusted_owner(const ObjectAddress *object)
{
	Oid			owner = owner_of(object->classId, object->objectId);

	return OidIsValid(owner) && !superuser_arg(owner);
}

void
note_fault(Inspection *inspection, const ObjectAddress *object, const char *fault)
{
	char	   *sentence = psprintf("%s %s", getObjectDescription(object, false), fault);

	inspection->faults = list_append_unique(inspection->faults, makeString(sentence));
}

/* Names are compared as they are printed, so the settings for that are fixed. */
static int
pin_printing_of_names(void)
{
	int			level = NewGUCNestLevel();

	RestrictSearchPath();
	set_config_option("quote_all_identifiers", "off", PGC_USERSET, PGC_S_SESSION, GUC_ACTION_SAVE, true, 0, false);
	return level;
}

/* Raises if there is a fault, and returns the doubts. */
static List *
inspect_database(void)
{
	List	   *members = list_members();
	Inspection	inspection = {0};
	StringInfoData others;

	inspect_members(&inspection, members);
	foreach_ptr(ObjectAddress, member, members)
		inspect_parts(&inspection, member);
	inspect_schema(&inspection);
	inspect_event_triggers(&inspection);
	if (inspection.faults == NIL)
		return inspection.doubts;

	initStringInfo(&others);
	foreach_node(String, fault, list_copy_tail(inspection.faults, 1))
		appendStringInfo(&others, "%sAlso, %s.", others.len > 0 ? "\n" : "", fault->sval);
	ereport(ERROR,
			errcode(ERRCODE_INSUFFICIENT_PRIVILEGE),
			errmsg("epistemic cannot be updated: %s", strVal(linitial(inspection.faults))),
			others.len > 0 ? errdetail_internal("%s", others.data) : 0,
			errhint("Drop what was added, and update again. "
					"If one of the extension's own objects was changed, dump the database and restore it."));
}

/* Wait for whoever is adding to the schema or to a table, and keep them out; see planting.c. */
static void
lock_members(void)
{
	LockDatabaseObject(NamespaceRelationId, get_extension_schema(get_extension_oid(EPISTEMIC_NAME, false)), 0,
					   AccessExclusiveLock);
	foreach_ptr(ObjectAddress, member, list_members())
	{
		if (member->classId == RelationRelationId)
			LockRelationOid(member->objectId, AccessExclusiveLock);
	}
}

/* NULL unless the statement is an update of ours that can go ahead and has something to do. */
Update *
begin_update(Node *statement)
{
	Update	   *update;
	int			settings_level;

	if (!IsA(statement, AlterExtensionStmt) || strcmp(((AlterExtensionStmt *) statement)->extname, EPISTEMIC_NAME) != 0 ||
		!superuser() || XactReadOnly || installed_version() == VERSION_NONE || installed_version() == VERSION_1_2)
		return NULL;

	lock_members();
	settings_level = pin_printing_of_names();
	(void) inspect_database();
	AtEOXact_GUC(false, settings_level);

	update = palloc_object(Update);
	*update = (Update) {installed_version(), new_object_addresses()};
	foreach_ptr(ObjectAddress, member, list_members())
	{
		if (has_untrusted_owner(member))
			add_exact_object_address(member, update->were_untrusted);
	}
	return update;
}

/* No lock keeps the extension's owner from adding a member while the scripts run, so we look again. */
void
end_update(Update *update)
{
	int			settings_level;

	CommandCounterIncrement();
	AcceptInvalidationMessages();
	if (installed_version() == update->from)
		return;

	settings_level = pin_printing_of_names();
	foreach_ptr(char, doubt, inspect_database())
		ereport(WARNING, errmsg("%s", doubt), errhint("Drop it unless a superuser meant it to be there."));
	take_back_rights(list_members(), update->were_untrusted);
	AtEOXact_GUC(false, settings_level);
}
