/*-------------------------------------------------------------------------
 *
 * tie_break.c
 *		The per-table choice between first committer and last writer.
 *
 * The choice is stored as a security label on the table: it is dropped and
 * dumped with the table, and its provider, unlike a storage parameter's,
 * decides who may set it.
 *
 *-------------------------------------------------------------------------
 */
#include "postgres.h"

#include "catalog/namespace.h"
#include "catalog/partition.h"
#include "catalog/pg_inherits.h"
#include "catalog/pg_type_d.h"
#include "commands/seclabel.h"
#include "hardened/hardened.h"
#include "miscadmin.h"
#include "storage/lmgr.h"
#include "tcop/utility.h"
#include "utils/acl.h"
#include "utils/builtins.h"
#include "utils/inval.h"
#include "utils/lsyscache.h"

#define FIRST_COMMITTER_WINS "first_committer_wins"
#define LAST_WRITER_WINS "last_writer_wins"

/* A partition with no label of its own follows its nearest labelled ancestor. */
bool
ties_go_to_last_writer(Oid relid)
{
	List	   *line = get_rel_relispartition(relid) ? get_partition_ancestors(relid) : NIL;

	foreach_oid(member, lcons_oid(relid, line))
	{
		ObjectAddress table = {RelationRelationId, member, 0};
		char	   *label = GetSecurityLabel(&table, EPISTEMIC_NAME);

		if (label != NULL)
			return strcmp(label, LAST_WRITER_WINS) == 0;
	}
	return false;
}

static void
require_epistemic_table(const ObjectAddress *object)
{
	if (object->classId != RelationRelationId || object->objectSubId != 0 ||
		!table_is_epistemic(object->objectId))
		ereport(ERROR,
				errcode(ERRCODE_WRONG_OBJECT_TYPE),
				errmsg("only an epistemic table has a tie-break"));
}

static void
prepare_relabel(const ObjectAddress *object, const char *label)
{
	require_epistemic_table(object);
	if (label != NULL && strcmp(label, FIRST_COMMITTER_WINS) != 0 && strcmp(label, LAST_WRITER_WINS) != 0)
		ereport(ERROR,
				errcode(ERRCODE_INVALID_PARAMETER_VALUE),
				errmsg("\"%s\" is not a tie-break", label),
				errhint("The choices are %s and %s.", FIRST_COMMITTER_WINS, LAST_WRITER_WINS));

	foreach_oid(member, find_all_inheritors(object->objectId, AccessShareLock, NULL))
		CacheInvalidateRelcacheByRelid(member);
}

/* SECURITY LABEL, which pg_dump emits, takes the same right as the function. */
static void
check_security_label(const ObjectAddress *object, const char *label)
{
	static const Oid types[] = {REGCLASSOID, TEXTOID};

	/* pg_upgrade may come to the table before the function. */
	require_epistemic_table(object);
	if (!superuser() && !superuser_is_restoring() && !may_execute(GetUserId(), "set_tie_break", lengthof(types), types))
		aclcheck_error(ACLCHECK_NO_PRIV, OBJECT_FUNCTION, "set_tie_break");
	prepare_relabel(object, label);
}

void
tie_break_initialize(void)
{
	register_label_provider(EPISTEMIC_NAME, check_security_label);
}

PG_FUNCTION_INFO_V1(epistemic_set_tie_break);
Datum
epistemic_set_tie_break(PG_FUNCTION_ARGS)
{
	ObjectAddress table = {RelationRelationId, PG_GETARG_OID(0), 0};
	char	   *label = text_to_cstring(PG_GETARG_TEXT_PP(1));

	PreventCommandIfReadOnly("set_tie_break()");
	LockRelationOid(table.objectId, ShareUpdateExclusiveLock);
	prepare_relabel(&table, label);
	SetSecurityLabel(&table, EPISTEMIC_NAME, label);
	CommandCounterIncrement();
	PG_RETURN_VOID();
}

PG_FUNCTION_INFO_V1(epistemic_tie_break);
Datum
epistemic_tie_break(PG_FUNCTION_ARGS)
{
	ObjectAddress table = {RelationRelationId, PG_GETARG_OID(0), 0};

	require_epistemic_table(&table);
	PG_RETURN_TEXT_P(cstring_to_text(ties_go_to_last_writer(table.objectId) ?
									 LAST_WRITER_WINS : FIRST_COMMITTER_WINS));
}
