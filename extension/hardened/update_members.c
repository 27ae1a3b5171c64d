/*-------------------------------------------------------------------------
 *
 * update_members.c
 *		Before an update: the extension's objects are those that its scripts made.
 *
 * Whoever owned them could have added one, taken one out, or rewritten a
 * function.  Owners tell us nothing, since the update to 1.1 changes them all.
 *
 *-------------------------------------------------------------------------
 */
#include "postgres.h"

#include "access/htup_details.h"
#include "catalog/pg_depend.h"
#include "catalog/pg_extension.h"
#include "catalog/pg_language.h"
#include "catalog/pg_proc.h"
#include "catalog/pg_type.h"
#include "commands/extension.h"
#include "hardened/update.h"
#include "utils/array.h"
#include "utils/builtins.h"
#include "utils/fmgroids.h"
#include "utils/lsyscache.h"
#include "utils/syscache.h"

#define OUR_FUNCTION "function epistemic."
#define KIND "epistemic.epistemic_kind"
#define TWO_KINDS "(" KIND "," KIND ")"

#define IS_STRICT		0x01
#define IS_RESTRICTED	0x02	/* PUBLIC has no right on it */
#define IS_DEFINER		0x04	/* it is written in SQL or PL/pgSQL */

typedef struct Expected
{
	Version		since;
	const char *identity;
	const char *code;			/* a function's symbol, its SQL body, or the SHA-256 of its source */
	int			flags;
} Expected;

/* Arrays and row types are left out: they follow what they are made from. */
static const Expected expected_members[] = {
	{VERSION_1_0, OUR_FUNCTION "build()", "epistemic_build"},
	{VERSION_1_0, OUR_FUNCTION "has_guard(pg_catalog.text)", "epistemic_has_guard", IS_STRICT},
	{VERSION_1_0, "type " KIND},
	{VERSION_1_0, OUR_FUNCTION "epistemic_kind_in(pg_catalog.cstring)", "epistemic_kind_in", IS_STRICT},
	{VERSION_1_0, OUR_FUNCTION "epistemic_kind_out(" KIND ")", "epistemic_kind_out", IS_STRICT},
	{VERSION_1_0, OUR_FUNCTION "epistemic_kind_recv(pg_catalog.internal)", "epistemic_kind_recv", IS_STRICT},
	{VERSION_1_0, OUR_FUNCTION "epistemic_kind_send(" KIND ")", "epistemic_kind_send", IS_STRICT},
	{VERSION_1_0, OUR_FUNCTION "epistemic_kind_eq" TWO_KINDS, "epistemic_kind_eq", IS_STRICT},
	{VERSION_1_0, OUR_FUNCTION "epistemic_kind_ne" TWO_KINDS, "epistemic_kind_ne", IS_STRICT},
	{VERSION_1_0, OUR_FUNCTION "epistemic_kind_lt" TWO_KINDS, "epistemic_kind_lt", IS_STRICT},
	{VERSION_1_0, OUR_FUNCTION "epistemic_kind_le" TWO_KINDS, "epistemic_kind_le", IS_STRICT},
	{VERSION_1_0, OUR_FUNCTION "epistemic_kind_gt" TWO_KINDS, "epistemic_kind_gt", IS_STRICT},
	{VERSION_1_0, OUR_FUNCTION "epistemic_kind_ge" TWO_KINDS, "epistemic_kind_ge", IS_STRICT},
	{VERSION_1_0, OUR_FUNCTION "epistemic_kind_cmp" TWO_KINDS, "epistemic_kind_cmp", IS_STRICT},
	{VERSION_1_0, OUR_FUNCTION "epistemic_kind_hash(" KIND ")", "hashchar", IS_STRICT},
	{VERSION_1_0, OUR_FUNCTION "epistemic_kind_hash(" KIND ",bigint)", "hashcharextended", IS_STRICT},
	{VERSION_1_0, "operator pg_catalog.=" TWO_KINDS},
	{VERSION_1_0, "operator pg_catalog.<>" TWO_KINDS},
	{VERSION_1_0, "operator pg_catalog.<" TWO_KINDS},
	{VERSION_1_0, "operator pg_catalog.<=" TWO_KINDS},
	{VERSION_1_0, "operator pg_catalog.>" TWO_KINDS},
	{VERSION_1_0, "operator pg_catalog.>=" TWO_KINDS},
	{VERSION_1_0, "operator family epistemic.epistemic_kind_ops USING btree"},
	{VERSION_1_0, "operator class epistemic.epistemic_kind_ops USING btree"},
	{VERSION_1_0, "operator family epistemic.epistemic_kind_ops USING hash"},
	{VERSION_1_0, "operator class epistemic.epistemic_kind_ops USING hash"},
	{VERSION_1_0, OUR_FUNCTION "precedence(" KIND ",integer,real," KIND ",integer,real)", "epistemic_precedence", IS_STRICT},
	{VERSION_1_0, "table epistemic.source_registry", NULL, IS_RESTRICTED},
	{VERSION_1_0, "table epistemic.slot_kind", NULL, IS_RESTRICTED},
	{VERSION_1_0, "table epistemic.evicted_fact", NULL, IS_RESTRICTED},
	{VERSION_1_0, "table epistemic.corrected_fact", NULL, IS_RESTRICTED},
	{VERSION_1_0, "sequence epistemic.evicted_fact_audit_id_seq", NULL, IS_RESTRICTED},
	{VERSION_1_0, "sequence epistemic.corrected_fact_audit_id_seq", NULL, IS_RESTRICTED},
	{VERSION_1_0, "type epistemic.derived_writer", NULL, IS_RESTRICTED},
	{VERSION_1_0, "type epistemic.measured_writer", NULL, IS_RESTRICTED},
	{VERSION_1_0, OUR_FUNCTION "entitle(pg_catalog.regrole," KIND ")",
	"c4c9193370a1bef327b854c70f850179e2f2ff7c6d5b21f99e8402d89ac02c16", IS_RESTRICTED | IS_DEFINER},
	{VERSION_1_0, OUR_FUNCTION "revoke_entitlement(pg_catalog.regrole)",
	"RETURN epistemic.entitle(role, 'INFERRED'::" KIND ")", IS_RESTRICTED | IS_DEFINER},
	{VERSION_1_0, OUR_FUNCTION "epistemic_am_handler(pg_catalog.internal)", "epistemic_am_handler"},
	{VERSION_1_0, "access method epistemic"},
	{VERSION_1_0, OUR_FUNCTION "writer_kind()", "epistemic_writer_kind"},
	{VERSION_1_0, OUR_FUNCTION "tie_break(pg_catalog.regclass)", "epistemic_tie_break", IS_STRICT},
	{VERSION_1_0, OUR_FUNCTION "set_tie_break(pg_catalog.regclass,pg_catalog.text)", "epistemic_set_tie_break",
	IS_STRICT | IS_RESTRICTED},
	{VERSION_1_0, OUR_FUNCTION "registry_changed()", "epistemic_registry_changed", IS_RESTRICTED},
	{VERSION_1_0, OUR_FUNCTION "slot_index_handler(pg_catalog.internal)", "epistemic_slot_index_handler"},
	{VERSION_1_0, "access method epistemic_slot"},
	{VERSION_1_0, "operator family epistemic.entity_ops USING epistemic_slot"},
	{VERSION_1_0, "operator class epistemic.entity_ops USING epistemic_slot"},
	{VERSION_1_0, "operator family epistemic.attribute_ops USING epistemic_slot"},
	{VERSION_1_0, "operator class epistemic.attribute_ops USING epistemic_slot"},
	{VERSION_1_0, "operator family epistemic.period_ops USING epistemic_slot"},
	{VERSION_1_0, "operator class epistemic.period_ops USING epistemic_slot"},

	{VERSION_1_1, "table epistemic.erasure", NULL, IS_RESTRICTED},
	{VERSION_1_1, OUR_FUNCTION "erase(pg_catalog.regclass,integer,pg_catalog.text)", "epistemic_erase", IS_RESTRICTED},
	{VERSION_1_1, OUR_FUNCTION "prune(pg_catalog.regclass,timestamp with time zone,pg_catalog.text)", "epistemic_prune",
	IS_RESTRICTED},
	{VERSION_1_1, OUR_FUNCTION "verify(pg_catalog.regclass)", "epistemic_verify"},
	{VERSION_1_1, OUR_FUNCTION "load_library()", "epistemic_load_library", IS_RESTRICTED},
	{VERSION_1_1, OUR_FUNCTION "record_arrived()", "epistemic_record_arrived", IS_RESTRICTED},
	{VERSION_1_1, "event trigger epistemic_load_library"},

	{VERSION_1_2, OUR_FUNCTION "load_at_login()",
	"27787b56d503d9ba3f2f7bf42edc82a67f32b8df8bb4bf1ccd263fa568d541bb", IS_RESTRICTED | IS_DEFINER},
	{VERSION_1_2, "event trigger epistemic_load_at_login"},
};

/* Of ObjectAddress. */
List *
list_members(void)
{
	ObjectAddress extension = {ExtensionRelationId, get_extension_oid(EPISTEMIC_NAME, false), 0};
	List	   *members = NIL;

	foreach_ptr(FormData_pg_depend, link, links_to(&extension))
	{
		ObjectAddress *member = palloc_object(ObjectAddress);

		ObjectAddressSet(*member, link->classid, link->objid);
		if (link->deptype == DEPENDENCY_EXTENSION)
			members = lappend(members, member);
	}
	return members;
}

bool
is_name_of_our_function(const char *name)
{
	char	   *start = psprintf(OUR_FUNCTION "%s(", name);

	for (int i = 0; i < lengthof(expected_members); i++)
		if (strncmp(expected_members[i].identity, start, strlen(start)) == 0)
			return true;
	return false;
}

static const Expected *
expectation_for(const ObjectAddress *member)
{
	char	   *identity = psprintf("%s %s", getObjectTypeDescription(member, false), getObjectIdentity(member, false));

	for (int i = 0; i < lengthof(expected_members); i++)
		if (strcmp(expected_members[i].identity, identity) == 0)
			return &expected_members[i];
	return NULL;
}

bool
member_is_restricted(const ObjectAddress *member)
{
	const Expected *expected = expectation_for(member);

	return expected != NULL && (expected->flags & IS_RESTRICTED);
}

static bool
follows_another_member(const ObjectAddress *member)
{
	if (member->classId != TypeRelationId)
		return false;
	foreach_ptr(FormData_pg_depend, link, links_from(member))
	{
		if (link->deptype == DEPENDENCY_INTERNAL && belongs_to_us(link->refclassid, link->refobjid))
			return true;
	}
	return false;
}

/* In the form that Expected has it. */
static char *
function_code(HeapTuple function)
{
	Form_pg_proc form = (Form_pg_proc) GETSTRUCT(function);
	Datum		source = SysCacheGetAttrNotNull(PROCOID, function, Anum_pg_proc_prosrc);

	if (form->prolang == ClanguageId || form->prolang == INTERNALlanguageId)
		return TextDatumGetCString(source);
	if (!heap_attisnull(function, Anum_pg_proc_prosqlbody, NULL))
		return TextDatumGetCString(OidFunctionCall1(F_PG_GET_FUNCTION_SQLBODY, ObjectIdGetDatum(form->oid)));
	return TextDatumGetCString(DirectFunctionCall2(binary_encode, DirectFunctionCall1(sha256_bytea, source),
												   CStringGetTextDatum("hex")));
}

/* As the text of an array, or "" if it has none. */
static char *
function_settings(HeapTuple function)
{
	bool		isnull;
	Datum		settings = SysCacheGetAttr(PROCOID, function, Anum_pg_proc_proconfig, &isnull);

	return isnull ? "" : OidOutputFunctionCall(F_ARRAY_OUT, settings);
}

static bool
function_is_intact(Oid oid, const Expected *expected)
{
	HeapTuple	function = fetch_catalog_row(ProcedureRelationId, oid);
	Form_pg_proc form = (Form_pg_proc) GETSTRUCT(function);
	bool		definer = (expected->flags & IS_DEFINER) != 0;

	if (form->prosecdef != definer || form->proisstrict != ((expected->flags & IS_STRICT) != 0) ||
		form->pronargdefaults != 0)
		return false;
	return strcmp(function_code(function), expected->code) == 0 &&
		strcmp(function_settings(function), definer ? "{\"search_path=pg_catalog, pg_temp\"}" : "") == 0;
}

/* The library reads these tables by position. */
static bool
table_is_intact(Oid relid)
{
	Member		member = member_of(relid);
	Relation	rel;
	bool		intact;

	if (member == MEMBER_NONE)
		return true;			/* a sequence */
	rel = table_open(relid, NoLock);
	intact = rel->rd_tableam == heap_am && RelationIsPermanent(rel);
	if (MEMBER_IS_LOG(member))
		intact = intact && log_has_its_columns(rel, member);
	else
		intact = intact && get_atttype(relid, 1) == TEXTOID && TupleDescAttr(RelationGetDescr(rel), 0)->attnotnull;
	if (member == MEMBER_SLOT_KIND)
		intact = intact && get_atttype(relid, 2) == member_oid_if_any(MEMBER_KIND_TYPE);
	table_close(rel, NoLock);
	return intact;
}

static bool
member_is_intact(const ObjectAddress *member, const Expected *expected)
{
	if (member->classId == ProcedureRelationId)
		return function_is_intact(member->objectId, expected);
	if (member->classId == RelationRelationId)
		return table_is_intact(member->objectId);
	return true;
}

void
inspect_members(Inspection *inspection, List *members)
{
	Version		version = installed_version();
	bool		present[lengthof(expected_members)] = {0};

	foreach_ptr(ObjectAddress, member, members)
	{
		const Expected *expected;

		if (follows_another_member(member))
			continue;
		expected = expectation_for(member);
		if (expected == NULL || expected->since > version)
		{
			note_fault(inspection, member, "is a member of the extension, but not one that it made");
			continue;
		}
		present[expected - expected_members] = true;
		if (!member_is_intact(member, expected))
			note_fault(inspection, member, "is not as the extension made it");
	}

	for (int i = 0; i < lengthof(expected_members); i++)
	{
		if (!present[i] && expected_members[i].since <= version)
			inspection->faults = lappend(inspection->faults,
										 makeString(psprintf("%s is not a member of the extension",
															 expected_members[i].identity)));
	}
}
