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
#include "catalog/pg_constraint.h"
#include "catalog/pg_extension.h"
#include "catalog/pg_inherits.h"
#include "commands/defrem.h"
#include "hardened/hardened.h"
#include "miscadmin.h"
#include "utils/lsyscache.h"
#include "utils/snapmgr.h"
#include "utils/syscache.h"

bool		transaction_is_committing;

static object_access_hook_type next_access_hook;

pg_noreturn static void
refuse_ddl(Oid relid, const char *what, const char *hint)
{
	ereport(ERROR,
			errcode(ERRCODE_FEATURE_NOT_SUPPORTED),
			errmsg("epistemic table \"%s\" cannot %s", get_rel_name(relid), what),
			hint ? errhint("%s", hint) : 0);
}

/* rewrite.c compares the rows. */
static void
rewrite_begins(Command *command, Relation transient)
{
	Oid			relid = transient->rd_rel->relrewrite;

	if (table_is_epistemic(relid))
	{
		if (GUARD(access_method) && !relation_is_epistemic(transient))
			refuse_ddl(relid, "change its access method", NULL);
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

	if (relation_is_epistemic(rel) &&
		(form->relkind == RELKIND_MATVIEW || get_rel_relkind(form->relrewrite) == RELKIND_MATVIEW))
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
	else if (OidIsValid(form->relam) && form->relam == get_table_am_oid(EPISTEMIC_NAME, true))
	{
		keep_query_serial();
		command_note(&command->touched, relid);
		command_note(&command->adopted, relid);
	}
	RelationClose(rel);
}

static void
relation_altered(Command *command, Oid relid, int column)
{
	/* A partitioned table changes its access method without a rewrite. */
	if (command->sets_access_method && column == 0 && get_rel_relkind(relid) == RELKIND_PARTITIONED_TABLE)
	{
		if (table_is_epistemic(relid))
			command_note(&command->adopted, relid);
		else if (GUARD(access_method) && table_was_epistemic(relid))
			refuse_ddl(relid, "change its access method", NULL);
	}

	if (!table_is_epistemic(relid))
		return;
	command_note(&command->touched, relid);
	if (column > 0)
		command_note(&command->busy, relid);
	if (command->adds_key_or_generated)
		command_note(&command->rekeyed, relid);
}

static void
constraint_created(Command *command, Oid constraint)
{
	HeapTuple	tuple = command->adds_key_or_generated ? fetch_catalog_row(ConstraintRelationId, constraint) : NULL;
	Form_pg_constraint form = tuple ? (Form_pg_constraint) GETSTRUCT(tuple) : NULL;

	if (form != NULL && form->contype == CONSTRAINT_PRIMARY && table_is_epistemic(form->conrelid))
		command_note(&command->rekeyed, form->conrelid);
}

static void
link_changed(Command *command, Oid child, Oid parent)
{
	/* A new child is not in the catalogs yet, so it cannot be asked. */
	if (!table_is_epistemic(parent) && !table_is_epistemic(child) && !list_member_oid(command->adopted, child))
		return;

	/* Again when the command ends, since it may yet run code that writes. */
	if (get_rel_relkind(parent) == RELKIND_PARTITIONED_TABLE)
		check_may_relink(child);
	command_note(&command->relinked, child);
	command_note(&command->touched, child);
}

static bool
is_slot_index_of_epistemic_table(Oid relid)
{
	return get_rel_relkind(relid) == RELKIND_INDEX && get_rel_relam(relid) == get_index_am_oid(SLOT_INDEX_METHOD, true) &&
		table_is_epistemic(IndexGetRelation(relid, true));
}

static bool
may_identify_rows(Oid index)
{
	HeapTuple	tuple = SearchSysCacheCopy1(INDEXRELID, ObjectIdGetDatum(index));

	return HeapTupleIsValid(tuple) &&
		(((Form_pg_index) GETSTRUCT(tuple))->indisprimary || ((Form_pg_index) GETSTRUCT(tuple))->indisreplident);
}

/* A slot index that is dropped comes back when the command ends, and so does a replica identity. */
static void
index_dropped(Command *command, Oid index, int flags)
{
	Oid			relid = IndexGetRelation(index, true);

	if (is_slot_index_of_epistemic_table(index))
	{
		if ((flags & PERFORM_DELETION_CONCURRENTLY) && get_index_isvalid(index))
			refuse_ddl(relid, "do without its slot index", "To rebuild it, use REINDEX.");
		command_note(&command->touched, relid);
	}
	else if (table_is_epistemic(relid) && may_identify_rows(index))
		command_note(&command->rekeyed, relid);
}

static void
relation_dropped(Command *command, Oid relid, int flags)
{
	char		kind = get_rel_relkind(relid);

	if (kind == RELKIND_INDEX)
		index_dropped(command, relid, flags);
	if (!table_is_epistemic(relid) || list_member_oid(command->rewrite_targets, relid))
		return;
	if (OidIsValid(logged_relation(relid)))
		command_note(&command->dropped, relid);

	/* pg_restore --clean drops the partitions one by one. */
	if (GUARD(inheritance) && kind == RELKIND_RELATION && get_rel_relispartition(relid) &&
		!superuser_is_restoring() && table_holds_rows(relid))
	{
		foreach_oid(ancestor, get_partition_ancestors(relid))
			command_note(&command->doomed, ancestor);
	}
}

/* Is this column, partition or index one whose loss has to be checked or made good afterwards? */
bool
needs_command_to_drop(Oid relid, int column)
{
	bool		vital = is_slot_index_of_epistemic_table(relid) ||
		(table_is_epistemic(relid) && (column == 0 ? get_rel_relispartition(relid) : column <= FACT_COLUMNS));

	return vital && get_rel_persistence(relid) != RELPERSISTENCE_TEMP;
}

/*
 * Temporary objects are dropped at a commit, as a backend ends, by the next
 * user of their schema, or by autovacuum.  That cascades, and no check follows
 * in time, whatever command may be in progress.  All four drop quietly.
 */
static void
dropped_in_cleanup(Oid relid, int column)
{
	/* An index goes before its table, which may be going whole.  Without one, writes are refused. */
	if (GUARD(cascade) && get_rel_relkind(relid) != RELKIND_INDEX && needs_command_to_drop(relid, column))
		ereport(ERROR,
				errcode(ERRCODE_FEATURE_NOT_SUPPORTED),
				errmsg("%s cannot be dropped along with a temporary object",
					   getObjectDescription(&(ObjectAddress) {RelationRelationId, relid, column}, false)),
				errdetail("It is part of an epistemic table."));
	if (column == 0 && table_is_epistemic(relid) && OidIsValid(logged_relation(relid)))
		disown_records(list_make1_oid(relid));
}

static void
watch_object(ObjectAccessType access, Oid catalog, Oid object, int column, void *argument)
{
	Command    *command = current_command;
	int			flags = access == OAT_DROP ? ((ObjectAccessDrop *) argument)->dropflags : 0;

	if (next_access_hook)
		next_access_hook(access, catalog, object, column, argument);
	if (command == NULL || (flags & PERFORM_DELETION_QUIETLY))
	{
		if (catalog == RelationRelationId && access == OAT_DROP && !IsBinaryUpgrade)
			dropped_in_cleanup(object, column);
		return;
	}

	if (access == OAT_POST_CREATE || access == OAT_POST_ALTER)
		check_not_planted(catalog, object);
	if (command->changes_owner && access == OAT_POST_ALTER)
		check_member_owner(catalog, object);

	if (catalog == InheritsRelationId && access == OAT_POST_ALTER)
		link_changed(command, object, ((ObjectAccessPostAlter *) argument)->auxiliary_id);
	else if (catalog == ConstraintRelationId && access == OAT_POST_CREATE)
		constraint_created(command, object);
	else if (catalog == ExtensionRelationId && access == OAT_POST_ALTER && command->changes_members)
		command->enlarged_extension = object;
	else if (catalog != RelationRelationId)
		return;
	else if (access == OAT_POST_CREATE && column == 0)
		relation_created(command, object);
	else if (access == OAT_DROP && column == 0)
		relation_dropped(command, object, flags);
	else if (access == OAT_POST_CREATE || access == OAT_POST_ALTER || access == OAT_DROP)
		relation_altered(command, object, column);
}

/* DETACH CONCURRENTLY hides the partition and commits, with no hook between. */
static void
refuse_pending_detach(void)
{
	Relation	catalog = table_open(InheritsRelationId, AccessShareLock);
	SysScanDesc scan = systable_beginscan(catalog, InvalidOid, false, SnapshotSelf, 0, NULL);
	HeapTuple	tuple;

	while ((tuple = systable_getnext(scan)) != NULL)
	{
		Form_pg_inherits link = (Form_pg_inherits) GETSTRUCT(tuple);

		if (link->inhdetachpending && written_by_us(tuple) && table_is_epistemic(link->inhparent))
			refuse_ddl(link->inhparent, "detach a partition concurrently", NULL);
	}
	systable_endscan(scan);
	table_close(catalog, AccessShareLock);
}

static void
watch_commit(XactEvent event, void *argument)
{
	transaction_is_committing = event == XACT_EVENT_PRE_COMMIT || event == XACT_EVENT_PRE_PREPARE;
	if (GUARD(inheritance) && transaction_is_committing && current_command != NULL &&
		current_command->detaches_concurrently)
		refuse_pending_detach();
}

void
ddl_initialize(void)
{
	next_access_hook = object_access_hook;
	object_access_hook = watch_object;
	RegisterXactCallback(watch_commit, NULL);
}
