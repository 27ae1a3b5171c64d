/*-------------------------------------------------------------------------
 *
 * preload.c
 *		What is left of us in a server that did not preload the library.
 *
 * The planner loads it for any query with an equality, because of the slot
 * index's operator classes, so loading must work and leave other tables alone.
 * Epistemic tables can be read and dumped.  But we may have missed the start of
 * the current command, so nothing may change them.  One event trigger loads the
 * library for DDL that would otherwise never open a table of ours.  Another,
 * since version 1.2, tries to load it at login, so that rights.c guards the logs.
 *
 *-------------------------------------------------------------------------
 */
#include "postgres.h"

#include "access/xact.h"
#include "catalog/index.h"
#include "catalog/objectaccess.h"
#include "catalog/pg_depend.h"
#include "catalog/pg_extension.h"
#include "catalog/pg_inherits.h"
#include "catalog/pg_proc.h"
#include "commands/defrem.h"
#include "commands/extension.h"
#include "hardened/update.h"
#include "miscadmin.h"
#include "storage/lmgr.h"
#include "utils/evtcache.h"
#include "utils/lsyscache.h"

static bool loaded_late;
static object_access_hook_type hook_before_late_load;

pg_noreturn static void
refuse_without_preload(void)
{
	ereport(ERROR,
			errcode(ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE),
			errmsg("epistemic must be loaded through \"shared_preload_libraries\""),
			errdetail("Until then, epistemic tables can only be read."),
			errhint("Add epistemic to that setting and restart the server."));
}

void
require_preload(void)
{
	if (loaded_late)
		refuse_without_preload();
}

/* The catalogs do not show a new relation yet, but the relcache does. */
static bool
new_relation_is_ours(Oid relid)
{
	Relation	rel = RelationIdGetRelation(relid);
	bool		ours;

	if (rel == NULL)
		return false;
	ours = table_is_epistemic(rel->rd_rel->relrewrite) ||
		(OidIsValid(rel->rd_rel->relam) && rel->rd_rel->relam == get_table_am_oid(EPISTEMIC_NAME, true));
	RelationClose(rel);
	return ours;
}

static bool
changes_ours(ObjectAccessType access, Oid catalog, Oid object, void *argument)
{
	if (access != OAT_POST_CREATE && access != OAT_POST_ALTER && access != OAT_DROP)
		return false;
	if (creating_extension && CurrentExtensionObject == get_extension_oid(EPISTEMIC_NAME, true))
		return true;
	if (catalog == ExtensionRelationId && access == OAT_POST_ALTER)
		return belongs_to_us(catalog, object);
	if (catalog == InheritsRelationId && access == OAT_POST_ALTER)
		return table_is_epistemic(object) || table_is_epistemic(((ObjectAccessPostAlter *) argument)->auxiliary_id);
	if (catalog != RelationRelationId)
		return false;
	if (access == OAT_DROP && get_rel_relkind(object) == RELKIND_INDEX)
		return table_is_epistemic(IndexGetRelation(object, true));
	return table_is_epistemic(object) ||
		(access == OAT_POST_CREATE ? new_relation_is_ours(object) : table_was_epistemic(object));
}

static void
refuse_changes(ObjectAccessType access, Oid catalog, Oid object, int column, void *argument)
{
	if (hook_before_late_load)
		hook_before_late_load(access, catalog, object, column, argument);
	if (changes_ours(access, catalog, object, argument))
		refuse_without_preload();
	if (access == OAT_POST_CREATE || access == OAT_POST_ALTER)
		check_not_planted(catalog, object);
}

void
start_without_preload(void)
{
	/* A cascade calls the hook for a column or a partition before it opens the table and so loads us. */
	if (CheckRelationOidLockedByMe(DependRelationId, RowExclusiveLock, false))
		refuse_without_preload();

	/* An update has begun with no inspection. */
	if (creating_extension && belongs_to_us(ExtensionRelationId, CurrentExtensionObject))
		refuse_without_preload();

	loaded_late = true;
	hook_before_late_load = object_access_hook;
	object_access_hook = refuse_changes;
}

/*
 * With the preload, the trigger at login has nothing to do.  It would still
 * load PL/pgSQL, and take a snapshot, which a standby refuses if transactions
 * are serializable by default.  So the session forgets it, if it is the only one.
 */
static void
skip_login_trigger(XactEvent event, void *argument)
{
	List	   *triggers;
	Oid			function;

	if (event != XACT_EVENT_PRE_COMMIT || !IsInitProcessingMode() || !MyDatabaseHasLoginEventTriggers ||
		!IsExternalConnectionBackend(MyBackendType))
		return;
	triggers = EventCacheLookup(EVT_Login);
	if (list_length(triggers) != 1)
		return;
	function = ((EventTriggerCacheItem *) linitial(triggers))->fnoid;
	if (belongs_to_us(ProcedureRelationId, function) && installed_version() >= VERSION_1_2)
		MyDatabaseHasLoginEventTriggers = false;
}

void
preload_initialize(void)
{
	RegisterXactCallback(skip_login_trigger, NULL);
}

PG_FUNCTION_INFO_V1(epistemic_load_library);
Datum
epistemic_load_library(PG_FUNCTION_ARGS)
{
	PG_RETURN_VOID();
}
