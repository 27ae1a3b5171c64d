/*-------------------------------------------------------------------------
 *
 * links.c
 *		Reading pg_depend.
 *
 *-------------------------------------------------------------------------
 */
#include "postgres.h"

#include "access/htup_details.h"
#include "catalog/pg_depend.h"
#include "hardened/hardened.h"
#include "utils/fmgroids.h"

/* Copies of the pg_depend rows in which the object, or a part of it, is the referenced or the dependent side. */
List *
dependencies_of(Relation catalog, const ObjectAddress *object, bool referenced)
{
	List	   *rows = NIL;
	ScanKeyData keys[3];
	SysScanDesc scan;
	HeapTuple	tuple;

	ScanKeyInit(&keys[0], referenced ? Anum_pg_depend_refclassid : Anum_pg_depend_classid,
				BTEqualStrategyNumber, F_OIDEQ, ObjectIdGetDatum(object->classId));
	ScanKeyInit(&keys[1], referenced ? Anum_pg_depend_refobjid : Anum_pg_depend_objid,
				BTEqualStrategyNumber, F_OIDEQ, ObjectIdGetDatum(object->objectId));
	ScanKeyInit(&keys[2], referenced ? Anum_pg_depend_refobjsubid : Anum_pg_depend_objsubid,
				BTEqualStrategyNumber, F_INT4EQ, Int32GetDatum(object->objectSubId));
	scan = systable_beginscan(catalog, referenced ? DependReferenceIndexId : DependDependerIndexId, true, NULL,
							  object->objectSubId != 0 ? 3 : 2, keys);
	while ((tuple = systable_getnext(scan)) != NULL)
		rows = lappend(rows, heap_copytuple(tuple));
	systable_endscan(scan);
	return rows;
}

static List *
read_links(const ObjectAddress *object, bool referenced)
{
	Relation	catalog = table_open(DependRelationId, AccessShareLock);
	List	   *links = NIL;

	foreach_ptr(HeapTupleData, row, dependencies_of(catalog, object, referenced))
		links = lappend(links, GETSTRUCT(row));
	table_close(catalog, AccessShareLock);
	return links;
}

/* A Form_pg_depend for each thing that depends on the object. */
List *
links_to(const ObjectAddress *object)
{
	return read_links(object, true);
}

/* And one for each thing that it depends on. */
List *
links_from(const ObjectAddress *object)
{
	return read_links(object, false);
}
