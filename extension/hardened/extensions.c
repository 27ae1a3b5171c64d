/*-------------------------------------------------------------------------
 *
 * extensions.c
 *		What other extensions may do to an epistemic table.
 *
 * Any role that can create objects can create a trusted extension, and add to it
 * whatever it owns.  pg_dump leaves a member out.  And an extension in a
 * temporary schema takes its members along when the session ends, with all that
 * depends on them.  We can refuse that drop, but then the schema stays full and
 * is of no use to the next session that gets it.  So we cut the link beforehand.
 *
 *-------------------------------------------------------------------------
 */
#include "postgres.h"

#include "access/htup_details.h"
#include "access/xact.h"
#include "catalog/dependency.h"
#include "catalog/indexing.h"
#include "catalog/namespace.h"
#include "catalog/pg_depend.h"
#include "catalog/pg_extension.h"
#include "commands/extension.h"
#include "hardened/hardened.h"
#include "miscadmin.h"
#include "storage/procarray.h"
#include "utils/lsyscache.h"
#include "utils/snapmgr.h"

/* The table has just become epistemic or a partition, or has been added to an extension. */
void
check_not_in_extension(Oid relid)
{
	Oid			extension;

	if (!GUARD(cascade) || creating_extension || superuser())
		return;
	extension = getExtensionOfObject(RelationRelationId, relid);
	if (OidIsValid(extension))
		ereport(ERROR,
				errcode(ERRCODE_FEATURE_NOT_SUPPORTED),
				errmsg("epistemic table \"%s\" cannot be a member of extension \"%s\"",
					   get_rel_name(relid), get_extension_name(extension)),
				errdetail("pg_dump would leave it out."));
}

static ObjectAddress
dependent_in(HeapTuple row)
{
	Form_pg_depend link = (Form_pg_depend) GETSTRUCT(row);

	return (ObjectAddress) {link->classid, link->objid, link->objsubid};
}

/* The current command has added an object to this extension, or taken one out. */
void
check_new_members(Oid extension)
{
	Relation	catalog = table_open(DependRelationId, AccessShareLock);

	foreach_ptr(HeapTupleData, row, dependencies_of(catalog, &(ObjectAddress) {ExtensionRelationId, extension, 0}, true))
	{
		ObjectAddress member = dependent_in(row);

		if (member.classId == RelationRelationId && written_by_us(row) && table_is_epistemic(member.objectId))
			check_not_in_extension(member.objectId);
	}
	table_close(catalog, AccessShareLock);
}

/* Would dropping this object take along something that only a command may drop? */
static bool
cascade_reaches_us(Relation catalog, ObjectAddress object, ObjectAddresses *seen)
{
	check_stack_depth();
	CHECK_FOR_INTERRUPTS();
	if (object_address_present(&object, seen))
		return false;
	add_exact_object_address(&object, seen);
	if (object.classId == RelationRelationId && needs_command_to_drop(object.objectId, object.objectSubId))
		return true;

	foreach_ptr(HeapTupleData, row, dependencies_of(catalog, &object, true))
	{
		if (cascade_reaches_us(catalog, dependent_in(row), seen))
			return true;
	}

	/* To drop a part of something, such as a table's row type, is to drop the whole. */
	foreach_ptr(HeapTupleData, row, dependencies_of(catalog, &object, false))
	{
		Form_pg_depend link = (Form_pg_depend) GETSTRUCT(row);

		if (link->deptype == DEPENDENCY_INTERNAL &&
			cascade_reaches_us(catalog, (ObjectAddress) {link->refclassid, link->refobjid, link->refobjsubid}, seen))
			return true;
	}
	return false;
}

/* Nobody's command should wait for the transaction that holds the link. */
static bool
is_being_changed(HeapTuple row)
{
	return !(row->t_data->t_infomask & HEAP_XMAX_INVALID) &&
		((row->t_data->t_infomask & HEAP_XMAX_IS_MULTI) || TransactionIdIsInProgress(HeapTupleHeaderGetRawXmax(row->t_data)));
}

/* The extension will go with a session, and so will any that requires it. */
static void
loosen_extension(Relation catalog, ObjectAddress extension)
{
	check_stack_depth();
	foreach_ptr(HeapTupleData, row, dependencies_of(catalog, &extension, true))
	{
		ObjectAddress dependent = dependent_in(row);

		if (dependent.classId == ExtensionRelationId)
			loosen_extension(catalog, dependent);
		else if (!is_being_changed(row) && cascade_reaches_us(catalog, dependent, new_object_addresses()))
		{
			ereport(WARNING,
					errmsg("%s is no longer tied to %s", getObjectDescription(&dependent, false),
						   getObjectDescription(&extension, false)),
					errdetail("The extension is temporary, and would take part of an epistemic table with it."));
			CatalogTupleDelete(catalog, &row->t_self);
			CommandCounterIncrement();
		}
	}
}

static List *
temporary_extensions(Oid schema)
{
	Relation	catalog = table_open(ExtensionRelationId, AccessShareLock);
	SysScanDesc scan = systable_beginscan(catalog, InvalidOid, false, NULL, 0, NULL);
	List	   *extensions = NIL;
	HeapTuple	tuple;

	while ((tuple = systable_getnext(scan)) != NULL)
	{
		Form_pg_extension extension = (Form_pg_extension) GETSTRUCT(tuple);

		if (OidIsValid(schema) ? extension->extnamespace == schema : isAnyTempNamespace(extension->extnamespace))
			extensions = lappend_oid(extensions, extension->oid);
	}
	systable_endscan(scan);
	table_close(catalog, AccessShareLock);
	return extensions;
}

/* Those of one temporary schema, or with InvalidOid of all.  Returns false if there are none. */
bool
loosen_temporary_extensions(Oid schema)
{
	List	   *extensions = GUARD(cascade) ? temporary_extensions(schema) : NIL;

	if (XactReadOnly || IsInParallelMode())
		return extensions != NIL;
	foreach_oid(extension, extensions)
	{
		Relation	catalog = table_open(DependRelationId, RowExclusiveLock);

		loosen_extension(catalog, (ObjectAddress) {ExtensionRelationId, extension, 0});
		table_close(catalog, RowExclusiveLock);
	}
	return extensions != NIL;
}
