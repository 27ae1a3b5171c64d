/*-------------------------------------------------------------------------
 *
 * update_parts.c
 *		Before an update: nothing on or beside the extension's objects runs another role's code.
 *
 * A part is what hangs on an object: a trigger, a constraint, an index, a
 * default, a policy.  Parts have no owner, so we cannot tell who made one, and
 * judge it by what it could do.  Its dependencies do not show that alone.  They
 * leave out built-in functions, and some of those run any query that they are
 * given as text.
 *
 *-------------------------------------------------------------------------
 */
#include "postgres.h"

#include "access/htup_details.h"
#include "catalog/pg_cast.h"
#include "catalog/pg_constraint.h"
#include "catalog/pg_depend.h"
#include "catalog/pg_event_trigger.h"
#include "catalog/pg_extension.h"
#include "catalog/pg_index.h"
#include "catalog/pg_inherits.h"
#include "catalog/pg_namespace.h"
#include "catalog/pg_operator.h"
#include "catalog/pg_proc.h"
#include "catalog/pg_rewrite.h"
#include "catalog/pg_trigger.h"
#include "catalog/pg_type.h"
#include "commands/extension.h"
#include "commands/trigger.h"
#include "hardened/update.h"
#include "nodes/nodeFuncs.h"
#include "utils/builtins.h"
#include "utils/fmgroids.h"
#include "utils/lsyscache.h"
#include "utils/syscache.h"

/* Of the stable built-ins, those for XML run queries, and an input function can check any domain. */
static bool
function_is_unsafe(Oid function, void *context)
{
	Oid		   *arguments;
	int			count;
	Oid			result;

	if (func_volatile(function) == PROVOLATILE_IMMUTABLE ||
		function == F_CLOCK_TIMESTAMP || function == F_NEXTVAL || function == F_GEN_RANDOM_UUID)
		return false;
	if (func_volatile(function) == PROVOLATILE_VOLATILE || function >= FirstUnpinnedObjectId)
		return true;
	result = get_func_signature(function, &arguments, &count);
	return result == XMLOID || (count > 0 && arguments[0] == CSTRINGOID);
}

static bool
expression_is_unsafe(Node *node, void *context)
{
	if (node == NULL)
		return false;
	if (IsA(node, SubLink) || check_functions_in_node(node, function_is_unsafe, NULL))
		return true;
	return expression_tree_walker(node, expression_is_unsafe, NULL);
}

/* Whichever of its columns hold expressions. */
static bool
row_has_unsafe_expression(Oid catalog, HeapTuple row)
{
	Relation	rel = table_open(catalog, AccessShareLock);
	TupleDesc	desc = RelationGetDescr(rel);
	bool		unsafe = false;

	for (int i = 0; i < desc->natts && !unsafe; i++)
	{
		bool		isnull;
		Datum		tree = heap_getattr(row, i + 1, desc, &isnull);

		if (TupleDescAttr(desc, i)->atttypid == PG_NODE_TREEOID && !isnull)
			unsafe = expression_is_unsafe(stringToNode(TextDatumGetCString(tree)), NULL);
	}
	table_close(rel, AccessShareLock);
	return unsafe;
}

static void
inspect_expressions(Inspection *inspection, const ObjectAddress *object)
{
	Oid			catalog = object->classId;
	HeapTuple	row;

	if (catalog == RelationRelationId && get_rel_relkind(object->objectId) == RELKIND_INDEX)
	{
		catalog = IndexRelationId;
		row = SearchSysCacheCopy1(INDEXRELID, ObjectIdGetDatum(object->objectId));
	}
	else
		row = fetch_catalog_row(catalog, object->objectId);
	if (row != NULL && row_has_unsafe_expression(catalog, row))
		note_fault(inspection, object, "has an expression that could run any code");
}

/* Otherwise it only names the relation, as a row filter on a log does. */
static bool
is_tied_to_relation(const ObjectAddress *object, Oid relid)
{
	if (object->classId == ConstraintRelationId)
		return ((Form_pg_constraint) GETSTRUCT(fetch_catalog_row(ConstraintRelationId, object->objectId)))->confrelid == relid;
	return object->classId == RelationRelationId && member_of(object->objectId) != MEMBER_NONE;
}

/* That covers functions, operators, types, a parent table, the other end of a foreign key, and a publication. */
static void
inspect_what_it_uses(Inspection *inspection, const ObjectAddress *object)
{
	foreach_ptr(FormData_pg_depend, link, links_from(object))
	{
		ObjectAddress used = {link->refclassid, link->refobjid, 0};

		/* A schema's owner can drop what is in it, but not change it. */
		if (used.classId == NamespaceRelationId)
			continue;
		if (used.classId == RelationRelationId && !is_tied_to_relation(object, used.objectId))
			continue;
		if (!belongs_to_us(used.classId, used.objectId) && has_untrusted_owner(&used))
			note_fault(inspection, object,
					   psprintf("uses %s, which no superuser owns", getObjectDescription(&used, false)));
	}
}

/* Whoever makes a trigger chooses its condition and its arguments, and for a built-in function those are all there is. */
static void
inspect_trigger(Inspection *inspection, const ObjectAddress *trigger)
{
	HeapTuple	row = fetch_catalog_row(TriggerRelationId, trigger->objectId);
	Form_pg_trigger form = (Form_pg_trigger) GETSTRUCT(row);

	if (!heap_attisnull(row, Anum_pg_trigger_tgqual, NULL) || form->tgnargs > 0 || form->tgfoid < FirstNormalObjectId)
		note_fault(inspection, trigger, "has a condition, arguments or a built-in function");
}

static void
inspect_index(Inspection *inspection, const ObjectAddress *index)
{
	HeapTuple	row = SearchSysCacheCopy1(INDEXRELID, ObjectIdGetDatum(index->objectId));
	Form_pg_index form = (Form_pg_index) GETSTRUCT(row);

	if (MEMBER_IS_LOG(member_of(form->indrelid)) && (form->indisunique || form->indisexclusion))
		inspection->doubts = lappend(inspection->doubts,
									 psprintf("%s can refuse a record, and with it a write to any epistemic table",
											  getObjectDescription(index, false)));
}

static void
inspect_part(Inspection *inspection, const ObjectAddress *part)
{
	if (part->classId == RewriteRelationId)
	{
		note_fault(inspection, part, "could run any code");
		return;
	}

	inspect_what_it_uses(inspection, part);
	if (part->classId == TriggerRelationId)
		inspect_trigger(inspection, part);
	else
		inspect_expressions(inspection, part);

	/* A relation's owner is that of its table.  A statistics object has its own. */
	if (part->classId != RelationRelationId && has_untrusted_owner(part))
		note_fault(inspection, part, "is owned by no superuser");
}

static bool
type_is_another_roles(Oid type)
{
	return !belongs_to_us(TypeRelationId, type) && has_untrusted_owner(&(ObjectAddress) {TypeRelationId, type, 0});
}

/* Anyone may cast between a type of their own and ours, and nobody else's query will do so. */
static void
inspect_cast(Inspection *inspection, const ObjectAddress *cast)
{
	Form_pg_cast form = (Form_pg_cast) GETSTRUCT(fetch_catalog_row(CastRelationId, cast->objectId));

	if (!type_is_another_roles(form->castsource) && !type_is_another_roles(form->casttarget))
		inspect_what_it_uses(inspection, cast);
}

/* The update writes to the logs, which sets such a key off.  It leaves the registries alone. */
static void
inspect_key_to(Inspection *inspection, const ObjectAddress *constraint, Oid relid)
{
	Form_pg_constraint form = (Form_pg_constraint) GETSTRUCT(fetch_catalog_row(ConstraintRelationId, constraint->objectId));

	if (form->confrelid != relid || belongs_to_us(RelationRelationId, form->conrelid) ||
		!has_untrusted_owner(&(ObjectAddress) {RelationRelationId, form->conrelid, 0}))
		return;
	if (MEMBER_IS_LOG(member_of(relid)))
		note_fault(inspection, constraint, "refers to a log from a table that no superuser owns");
	else
		inspection->doubts = lappend(inspection->doubts,
									 psprintf("%s lets that table's owner stop or act on changes to \"%s\"",
											  getObjectDescription(constraint, false), get_rel_name(relid)));
}

static void
inspect_relatives(Inspection *inspection, const ObjectAddress *table)
{
	Relation	rel = table_open(table->objectId, NoLock);
	List	   *indexes = RelationGetIndexList(rel);

	table_close(rel, NoLock);
	foreach_oid(oid, indexes)
	{
		ObjectAddress index = {RelationRelationId, oid, 0};

		inspect_part(inspection, &index);
		inspect_index(inspection, &index);
	}

	/* What is done to the table is done to a child, under the child's own triggers and constraints. */
	foreach_oid(child, find_inheritance_children(table->objectId, NoLock))
		note_fault(inspection, &(ObjectAddress) {RelationRelationId, child, 0},
				   psprintf("inherits from %s", getObjectDescription(table, false)));
}

void
inspect_parts(Inspection *inspection, const ObjectAddress *member)
{
	inspect_what_it_uses(inspection, member);
	if (member->classId == TypeRelationId)
		inspect_expressions(inspection, member);
	else if (member->classId != RelationRelationId)
		return;
	else if (member_of(member->objectId) != MEMBER_NONE)
		inspect_relatives(inspection, member);

	foreach_ptr(FormData_pg_depend, link, links_to(member))
	{
		ObjectAddress other = {link->classid, link->objid, 0};

		if (belongs_to_us(other.classId, other.objectId))
			continue;
		if (link->deptype == DEPENDENCY_AUTO || link->deptype == DEPENDENCY_INTERNAL)
			inspect_part(inspection, &other);
		else if (other.classId == CastRelationId)
			inspect_cast(inspection, &other);
		else if (other.classId == ConstraintRelationId && member->classId == RelationRelationId)
			inspect_key_to(inspection, &other, member->objectId);
	}
}

/* A call of epistemic.verify('fact') would prefer verify(text) to ours, or even a cast to a domain of that name. */
void
inspect_schema(Inspection *inspection)
{
	Oid			schema = get_extension_schema(get_extension_oid(EPISTEMIC_NAME, false));

	foreach_ptr(FormData_pg_depend, link, links_to(&(ObjectAddress) {NamespaceRelationId, schema, 0}))
	{
		ObjectAddress object = {link->classid, link->objid, 0};

		if (object.classId != ProcedureRelationId && object.classId != OperatorRelationId &&
			object.classId != TypeRelationId)
			continue;
		if (!belongs_to_us(object.classId, object.objectId) && has_untrusted_owner(&object))
			note_fault(inspection, &object, "is in the extension's schema, and no superuser owns it");
	}
}

/* Only a superuser can make one, but it may have been demoted since, or have named another role's function. */
void
inspect_event_triggers(Inspection *inspection)
{
	Relation	catalog = table_open(EventTriggerRelationId, AccessShareLock);
	SysScanDesc scan = systable_beginscan(catalog, InvalidOid, false, NULL, 0, NULL);
	HeapTuple	row;

	while ((row = systable_getnext(scan)) != NULL)
	{
		Form_pg_event_trigger form = (Form_pg_event_trigger) GETSTRUCT(row);

		if (form->evtenabled != TRIGGER_DISABLED)
			inspect_what_it_uses(inspection, &(ObjectAddress) {EventTriggerRelationId, form->oid, 0});
	}
	systable_endscan(scan);
	table_close(catalog, AccessShareLock);
}
