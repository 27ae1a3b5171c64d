/*-------------------------------------------------------------------------
 *
 * rights.c
 *		Rights on the extension's own objects come from a grant and nothing else.
 *
 * The extension's script hands its objects to the bootstrap superuser and takes
 * back what default privileges gave away.  Here we keep the other routes shut:
 * a change of owner, pg_write_all_data, and owning the database.
 *
 *-------------------------------------------------------------------------
 */
#include "postgres.h"

#include "access/htup_details.h"
#include "access/xact.h"
#include "catalog/pg_authid_d.h"
#include "catalog/pg_subscription_rel.h"
#include "catalog/pg_type.h"
#include "commands/defrem.h"
#include "commands/extension.h"
#include "executor/executor.h"
#include "hardened/hardened.h"
#include "miscadmin.h"
#include "replication/worker_internal.h"
#include "storage/lmgr.h"
#include "utils/acl.h"
#include "utils/fmgroids.h"
#include "utils/lsyscache.h"
#include "utils/rls.h"
#include "utils/snapmgr.h"
#include "utils/syscache.h"

#define WRITE_RIGHTS (ACL_INSERT | ACL_UPDATE | ACL_DELETE)

static ExecutorCheckPerms_hook_type next_permission_hook;

/* What a catalog row's ACL gives the role, less what comes of owning the object or the database. */
static AclMode
granted_by(int cache, HeapTuple tuple, AttrNumber acl_column, Oid owner, Oid role)
{
	bool		isnull;
	Datum		stored = SysCacheGetAttr(cache, tuple, acl_column, &isnull);
	Acl		   *acl = isnull ? NULL : DatumGetAclPCopy(stored);
	AclMode		rights = 0;

	ReleaseSysCache(tuple);
	for (int i = 0; acl != NULL && i < ACL_NUM(acl); i++)
	{
		AclItem		item = ACL_DAT(acl)[i];

		if (item.ai_grantee == owner || (item.ai_grantee != ACL_ID_PUBLIC && !has_privs_of_role(role, item.ai_grantee)))
			continue;
		rights |= ACLITEM_GET_PRIVS(item) & ~(item.ai_grantee == ROLE_PG_DATABASE_OWNER ? ACL_SELECT : 0);
	}
	return rights;
}

bool
marker_is_granted(Member marker, Oid role)
{
	HeapTuple	tuple = SearchSysCache1(TYPEOID, ObjectIdGetDatum(member_oid(marker)));

	return HeapTupleIsValid(tuple) &&
		(granted_by(TYPEOID, tuple, Anum_pg_type_typacl, ((Form_pg_type) GETSTRUCT(tuple))->typowner, role) & ACL_USAGE);
}

/* On one column, or with InvalidAttrNumber on the table as a whole. */
static AclMode
granted_on(Oid relid, AttrNumber column, Oid role)
{
	HeapTuple	tuple = SearchSysCache1(RELOID, ObjectIdGetDatum(relid));
	Oid			owner;

	if (!HeapTupleIsValid(tuple))
		return 0;
	owner = ((Form_pg_class) GETSTRUCT(tuple))->relowner;
	if (column == InvalidAttrNumber)
		return granted_by(RELOID, tuple, Anum_pg_class_relacl, owner, role);
	ReleaseSysCache(tuple);

	tuple = SearchSysCacheAttNum(relid, column);
	return HeapTupleIsValid(tuple) ? granted_by(ATTNUM, tuple, Anum_pg_attribute_attacl, owner, role) : 0;
}

static int
column_count(Oid relid)
{
	HeapTuple	tuple = SearchSysCache1(RELOID, ObjectIdGetDatum(relid));
	int			count;

	if (!HeapTupleIsValid(tuple))
		return 0;
	count = ((Form_pg_class) GETSTRUCT(tuple))->relnatts;
	ReleaseSysCache(tuple);
	return count;
}

/* A grant on any column counts; the executor sees to it that the right ones are granted. */
bool
table_right_is_granted(Oid relid, Oid role, AclMode rights)
{
	AclMode		held;

	if (superuser_arg(role))
		return true;
	held = granted_on(relid, InvalidAttrNumber, role);
	for (int column = column_count(relid); column > 0 && (held & rights) != rights; column--)
		held |= granted_on(relid, column, role);
	return (held & rights) == rights;
}

/* The executor does not see to that for the database's owner, who has SELECT on the whole of each log. */
static bool
selected_columns_are_granted(const RTEPermissionInfo *wanted, Oid role)
{
	if (granted_on(wanted->relid, InvalidAttrNumber, role) & ACL_SELECT)
		return true;
	for (int member = -1; (member = bms_next_member(wanted->selectedCols, member)) >= 0;)
	{
		if (!(granted_on(wanted->relid, member + FirstLowInvalidHeapAttributeNumber, role) & ACL_SELECT))
			return false;
	}
	return true;
}

Oid
role_that_asks(const RTEPermissionInfo *wanted)
{
	return OidIsValid(wanted->checkAsUser) ? wanted->checkAsUser : GetUserId();
}

/* Is this a log that the role can read only because it owns the database, or in version 1.0 the log? */
bool
reads_log_without_grant(const RTEPermissionInfo *wanted)
{
	Oid			role = role_that_asks(wanted);

	if (!(wanted->requiredPerms & ACL_SELECT) || !MEMBER_IS_LOG(member_of(wanted->relid)) ||
		has_privs_of_role(role, ROLE_PG_READ_ALL_DATA) ||
		pg_class_aclcheck(wanted->relid, role, ACL_SELECT) != ACLCHECK_OK)
		return false;
	return !table_right_is_granted(wanted->relid, role, ACL_SELECT) || !selected_columns_are_granted(wanted, role);
}

bool
may_read_all_of(Oid relid, Oid role)
{
	return pg_class_aclcheck(relid, role, ACL_SELECT) == ACLCHECK_OK && check_enable_rls(relid, role, true) != RLS_ENABLED;
}

static bool
may_read_every_fact(Oid role)
{
	Relation	catalog = table_open(RelationRelationId, AccessShareLock);
	bool		may = true;
	ScanKeyData key;
	SysScanDesc scan;
	HeapTuple	tuple;

	ScanKeyInit(&key, Anum_pg_class_relam, BTEqualStrategyNumber, F_OIDEQ,
				ObjectIdGetDatum(get_table_am_oid(EPISTEMIC_NAME, false)));
	scan = systable_beginscan(catalog, InvalidOid, false, NULL, 1, &key);
	while (may && (tuple = systable_getnext(scan)) != NULL)
	{
		Form_pg_class table = (Form_pg_class) GETSTRUCT(tuple);

		may = table->relpersistence == RELPERSISTENCE_TEMP || may_read_all_of(table->oid, role);
	}
	systable_endscan(scan);
	table_close(catalog, AccessShareLock);
	return may;
}

/* Why PostgreSQL's own yes is not enough, or NULL. */
static const char *
objection_to(const RTEPermissionInfo *wanted)
{
	AclMode		writes = wanted->requiredPerms & WRITE_RIGHTS;

	if (member_of(wanted->relid) == MEMBER_NONE)
		return NULL;
	if (writes && !table_right_is_granted(wanted->relid, role_that_asks(wanted), writes))
		return "Writing to the extension's tables takes a grant on them.";

	/* The database's owner can read the logs so that pg_dump works for them.  See also log_reading.c. */
	if (!reads_log_without_grant(wanted))
		return NULL;
	if (!may_read_every_fact(role_that_asks(wanted)))
		return "Without a grant, reading the logs takes the right to read every epistemic table in full.";
	if (table_is_being_copied_out())
		return "The name came to mean this log after the COPY had begun.";
	return NULL;
}

void
refuse_access(Oid relid, const char *objection)
{
	ereport(ERROR,
			errcode(ERRCODE_INSUFFICIENT_PRIVILEGE),
			errmsg("permission denied for table %s", get_rel_name(relid)),
			errdetail_internal("%s", objection));
}

static bool
check_permissions(List *range_table, List *permissions, bool raise)
{
	foreach_node(RTEPermissionInfo, wanted, permissions)
	{
		const char *objection = objection_to(wanted);

		if (objection != NULL && raise)
			refuse_access(wanted->relid, objection);
		if (objection != NULL)
			return false;
	}
	return next_permission_hook == NULL || next_permission_hook(range_table, permissions, raise);
}

/* A replication worker asks no hook before it writes, so it is asked before it commits. */
static void
check_subscription_rights(XactEvent event, void *argument)
{
	if ((event != XACT_EVENT_PRE_COMMIT && event != XACT_EVENT_PRE_PREPARE) || !subscription_is_writing() ||
		!TransactionIdIsValid(GetTopTransactionIdIfAny()) || superuser_arg(MySubscription->owner) ||
		!has_privs_of_role(MySubscription->owner, ROLE_PG_WRITE_ALL_DATA))
		return;

	for (Member member = 0; MEMBER_IS_TABLE(member); member++)
	{
		Oid			relid = member_oid_if_any(member);
		XLogRecPtr	ignored;

		if (OidIsValid(relid) && CheckRelationOidLockedByMe(relid, RowExclusiveLock, true) &&
			GetSubscriptionRelState(MySubscription->oid, relid, &ignored) != SUBREL_STATE_UNKNOWN &&
			!table_right_is_granted(relid, MySubscription->owner, WRITE_RIGHTS))
			refuse_access(relid, "The subscription's owner needs a grant of INSERT, UPDATE and DELETE on it.");
	}
}

void
rights_initialize(void)
{
	next_permission_hook = ExecutorCheckPerms_hook;
	ExecutorCheckPerms_hook = check_permissions;
	RegisterXactCallback(check_subscription_rights, NULL);
}

/* An object has just been altered by a command that changes owners. */
void
check_member_owner(Oid catalog, Oid object)
{
	ObjectAddress address = {catalog, object, 0};
	Oid			owner;

	/* Our script takes back whatever an event trigger gives away while it runs. */
	if (creating_extension || !belongs_to_us(catalog, object))
		return;

	owner = owner_of(catalog, object);
	if (OidIsValid(owner) && !superuser_arg(owner))
		ereport(ERROR,
				errcode(ERRCODE_FEATURE_NOT_SUPPORTED),
				errmsg("%s must be owned by a superuser", getObjectDescription(&address, false)),
				errdetail("Its owner could get around the rules of every epistemic table."),
				errhint("Grant the rights that are needed instead."));
}
