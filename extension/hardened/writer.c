/*-------------------------------------------------------------------------
 *
 * writer.c
 *		Who is writing, and the highest kind that they are entitled to.
 *
 *-------------------------------------------------------------------------
 */
#include "postgres.h"

#include "catalog/pg_type_d.h"
#include "hardened/hardened.h"
#include "miscadmin.h"
#include "replication/logicalworker.h"
#include "replication/worker_internal.h"
#include "utils/acl.h"
#include "utils/builtins.h"
#include "utils/fmgroids.h"
#include "utils/inval.h"
#include "utils/syscache.h"

static Writer last_writer;
static uint64 grant_changes;

static void
forget_writer(Datum argument, int cache, uint32 hash)
{
	last_writer.role = InvalidOid;
	grant_changes++;
}

void
writer_initialize(void)
{
	CacheRegisterSyscacheCallback(TYPEOID, forget_writer, 0);
	CacheRegisterSyscacheCallback(AUTHOID, forget_writer, 0);
	CacheRegisterSyscacheCallback(AUTHMEMROLEMEM, forget_writer, 0);
	/* for membership of pg_database_owner */
	CacheRegisterSyscacheCallback(DATABASEOID, forget_writer, 0);
}

static bool
holds_marker(Oid role, Member marker)
{
	return object_aclcheck(TypeRelationId, member_oid(marker), role, ACL_USAGE) == ACLCHECK_OK;
}

/*
 * The writer is the current user.  A subscription applies changes as the
 * table's owner, who did not choose them, so there it is the subscription's
 * owner; what a trigger writes meanwhile is again the current user's.
 */
Writer
current_writer(void)
{
	Writer		writer = {.role = GetUserId()};
	uint64		changes_before;

	if (IsLogicalWorker() && MySubscription != NULL &&
		DatumGetInt32(OidFunctionCall0(F_PG_TRIGGER_DEPTH)) == 0)
	{
		writer.role = MySubscription->owner;
		writer.replicating = true;
	}
	if (writer.role == last_writer.role && writer.replicating == last_writer.replicating)
		return last_writer;

	changes_before = grant_changes;
	namestrcpy(&writer.name, GetUserNameFromId(writer.role, false));
	writer.superuser = superuser_arg(writer.role);
	writer.highest_kind = holds_marker(writer.role, MEMBER_MEASURED_WRITER) ? KIND_MEASURED :
		holds_marker(writer.role, MEMBER_DERIVED_WRITER) ? KIND_DERIVED : KIND_INFERRED;
	if (grant_changes == changes_before)
		last_writer = writer;
	return writer;
}

void
check_entitled(const Writer *writer, Kind kind)
{
	if (kind_level(kind) > kind_level(writer->highest_kind))
		ereport(ERROR,
				errcode(ERRCODE_INSUFFICIENT_PRIVILEGE),
				errmsg("epistemic entitlement: role \"%s\" may not write %s facts",
					   NameStr(writer->name), kind_name(kind)),
				errdetail("Its highest kind is %s.", kind_name(writer->highest_kind)),
				errhint("An administrator can raise it with epistemic.entitle()."));
}

PG_FUNCTION_INFO_V1(epistemic_writer_kind);
Datum
epistemic_writer_kind(PG_FUNCTION_ARGS)
{
	/* As a column default this must agree with the check that follows it. */
	AcceptInvalidationMessages();
	PG_RETURN_CHAR(current_writer().highest_kind);
}
