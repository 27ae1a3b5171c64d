/*-------------------------------------------------------------------------
 *
 * ddl.c
 *		Watches catalog changes as they happen.
 *
 * Most are only noted in the current command, to be judged when it ends.  A
 * change is refused on the spot if by then it would be too late: the old rows
 * would be gone, or part of the command would have committed.
 *
 *-------------------------------------------------------------------------
 */
#include "postgres.h"

#include "access/htup_details.h"
#include "access/xact.h"
#include "catalog/dependency.h"
#include "catalog/index.h"
#include "catalog/objectaccess.h"
#include "catalog/partition.h"
#include "catalog/pg_inherits.h"
#include "commands/defrem.h"
#include "hardened/hardened.h"
#include "miscadmin.h"
#include "utils/fmgroids.h"
#include "utils/lsyscache.h"
#include "utils/snapmgr.h"

static object_access_hook_type next_access_hook;

pg_noreturn static void
refuse_ddl(Oid relid, const char *what, const char *hint)
{
	ereport(ERROR,
			errcode(ERRCODE_FEATURE_NOT_SUPPORTED),
			errmsg("epistemic table \"%s\" cannot %s", get_rel_name(relid), what),
			hint ? errhint("%s", hint) : 0);
}

/*
 * A rewrite fills a transient table and swaps it in.  Only ALTER COLUMN TYPE
 * computes new values for a column that is not generated, so if none of the
 * nine has been altered, they are copied as they are.
 */
static void
rewrite_begins(Command *command, Relation transient)
{
	Oid			relid = transient->rd_rel->relrewrite;

	if (table_is_epistemic(relid))
	{
		if (GUARD(access_method) && !relation_is_epistemic(transient))
			refuse_ddl(relid, "change its access method", NULL);
		if (GUARD(rewrite) && list_member_oid(command->core_altered, relid))
			refuse_ddl(relid, "be rewritten by a command that alters one of its first nine columns",
					   "Correct facts with UPDATE.  Make other changes in a command of their own.");
	}
	else if (relation_is_epistemic(transient))
		command_note(&command->adopted, relid);
	else
		return;

	command_note(&command->touched, relid);
	command_note(&command->busy, relid);
	command_note(&command->rewrite_targets, RelationGetRelid(transient));
}

/* The catalogs do not show the new relation yet, but the relcache does. */
static void
relation_created(Command *command, Oid relid)
{
	Relation	rel = RelationIdGetRelation(relid);
	Form_pg_class form;

	if (rel == NULL)
		return;
	form = rel->rd_rel;

	if (relation_is_epistemic(rel) && form->relkind == RELKIND_MATVIEW)
		ereport(ERROR,
				errcode(ERRCODE_FEATURE_NOT_SUPPORTED),
				errmsg("a materialized view cannot be epistemic"));
	if (GUARD(rewrite) && relation_is_epistemic(rel) && form->relpersistence == RELPERSISTENCE_UNLOGGED)
		ereport(ERROR,
				errcode(ERRCODE_FEATURE_NOT_SUPPORTED),
				errmsg("an epistemic table cannot be unlogged"),
				errdetail("A crash would empty it."));

	if (form->relkind == RELKIND_RELATION && OidIsValid(form->relrewrite))
		rewrite_begins(command, rel);
	else if (relation_is_epistemic(rel) || (form->relkind == RELKIND_PARTITIONED_TABLE && OidIsValid(form->relam)))
	{
		command_note(&command->touched, relid);
		command_note(&command->adopted, relid);
	}
	RelationClose(rel);
}

/* Has this transaction replaced a pg_class row that said "epistemic"? */
static bool
was_epistemic(Oid relid)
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

static void
relation_altered(Command *command, Oid relid, int column)
{
	/* A partitioned table changes its access method without a rewrite. */
	if (command->sets_access_method && column == 0 && get_rel_relkind(relid) == RELKIND_PARTITIONED_TABLE)
	{
		if (table_is_epistemic(relid))
			command_note(&command->adopted, relid);
		else if (GUARD(access_method) && was_epistemic(relid))
			refuse_ddl(relid, "change its access method", NULL);
	}

	if (!table_is_epistemic(relid))
		return;
	command_note(&command->touched, relid);
	if (column > 0)
		command_note(&command->busy, relid);
	if (column > 0 && column <= FACT_COLUMNS)
		command_note(&command->core_altered, relid);
}

static void
link_changed(Command *command, Oid child, Oid parent)
{
	/* A new child is not in the catalogs yet, so it cannot be asked. */
	if (!table_is_epistemic(parent) && !table_is_epistemic(child) && !list_member_oid(command->adopted, child))
		return;
	command_note(&command->relinked, child);
	command_note(&command->touched, child);
}

/* A slot index that is dropped comes back when the command ends. */
static void
index_dropped(Command *command, Oid index_oid, int flags)
{
	Oid			relid = IndexGetRelation(index_oid, true);

	if (!table_is_epistemic(relid) || get_rel_relam(index_oid) != get_index_am_oid(SLOT_INDEX_METHOD, true))
		return;
	if ((flags & PERFORM_DELETION_CONCURRENTLY) && get_index_isvalid(index_oid))
		refuse_ddl(relid, "do without its slot index", "To rebuild it, use REINDEX.");
	command_note(&command->touched, relid);
}

static void
relation_dropped(Command *command, Oid relid, int flags)
{
	if (get_rel_relkind(relid) == RELKIND_INDEX)
		index_dropped(command, relid, flags);
	else if (GUARD(inheritance) && get_rel_relkind(relid) == RELKIND_RELATION &&
			 get_rel_relispartition(relid) && table_is_epistemic(relid) && table_holds_rows(relid))
	{
		foreach_oid(ancestor, get_partition_ancestors(relid))
			command_note(&command->doomed, ancestor);
	}
}

/* The clean-up of a session's temporary objects cascades, and no check follows it. */
static void
dropped_outside_command(Oid relid, int column)
{
	if (!table_is_epistemic(relid) || get_rel_persistence(relid) == RELPERSISTENCE_TEMP)
		return;
	if (GUARD(shape) && column > 0 && column <= FACT_COLUMNS)
		refuse_ddl(relid, "lose a column along with a temporary object", NULL);
	if (GUARD(inheritance) && column == 0 && get_rel_relispartition(relid) && table_holds_rows(relid))
		refuse_ddl(relid, "be dropped along with a temporary object", NULL);
}

static void
watch_object(ObjectAccessType access, Oid catalog, Oid object, int column, void *argument)
{
	Command    *command = current_command;

	if (next_access_hook)
		next_access_hook(access, catalog, object, column, argument);
	if (command == NULL)
	{
		if (catalog == RelationRelationId && access == OAT_DROP && !IsBinaryUpgrade)
			dropped_outside_command(object, column);
		return;
	}

	if (catalog == InheritsRelationId && access == OAT_POST_ALTER)
		link_changed(command, object, ((ObjectAccessPostAlter *) argument)->auxiliary_id);
	else if (catalog != RelationRelationId)
		return;
	else if (access == OAT_POST_CREATE && column == 0)
		relation_created(command, object);
	else if (access == OAT_DROP && column == 0)
		relation_dropped(command, object, ((ObjectAccessDrop *) argument)->dropflags);
	else if (access == OAT_POST_CREATE || access == OAT_POST_ALTER || access == OAT_DROP)
		relation_altered(command, object, column);
}

/* DETACH CONCURRENTLY hides the partition and commits, with no hook between. */
static void
check_before_commit(XactEvent event, void *argument)
{
	Relation	catalog;
	SysScanDesc scan;
	HeapTuple	tuple;

	if (event != XACT_EVENT_PRE_COMMIT || current_command == NULL || !current_command->detaches_concurrently)
		return;

	catalog = table_open(InheritsRelationId, AccessShareLock);
	scan = systable_beginscan(catalog, InvalidOid, false, SnapshotSelf, 0, NULL);
	while ((tuple = systable_getnext(scan)) != NULL)
	{
		Form_pg_inherits link = (Form_pg_inherits) GETSTRUCT(tuple);

		if (link->inhdetachpending && table_is_epistemic(link->inhparent))
			refuse_ddl(link->inhparent, "detach a partition concurrently", NULL);
	}
	systable_endscan(scan);
	table_close(catalog, AccessShareLock);
}

void
ddl_initialize(void)
{
	next_access_hook = object_access_hook;
	object_access_hook = watch_object;
	if (GUARD(inheritance))
		RegisterXactCallback(check_before_commit, NULL);
}
