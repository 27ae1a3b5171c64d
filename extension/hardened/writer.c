/*-------------------------------------------------------------------------
 *
 * writer.c
 *		Who is writing, and the highest kind that they are entitled to.
 *
 *-------------------------------------------------------------------------
 */
#include "postgres.h"

#include "catalog/namespace.h"
#include "hardened/hardened.h"
#include "miscadmin.h"
#include "replication/logicalworker.h"
#include "replication/worker_internal.h"
#include "utils/builtins.h"
#include "utils/guc.h"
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

/*
 * Every dump starts by making these two settings.  Anyone can, so on its
 * own this must never give a right.
 */
bool
session_is_restoring(void)
{
	return !check_function_bodies && namespace_search_path[0] == '\0';
}

/*
 * A superuser's restore may become each table's owner in turn.  It could stop
 * being that at any time, unless what runs is somebody's SECURITY DEFINER
 * function or index expression.
 */
bool
superuser_is_restoring(void)
{
	return session_is_restoring() && MyBackendType == B_BACKEND && !InLocalUserIdChange() &&
		!InSecurityRestrictedOperation() && superuser_arg(GetAuthenticatedUserId());
}

/*
 * Is a replication worker applying a change itself?  It does that without a
 * query or a command, and code that it runs cannot write without one.
 */
bool
subscription_is_writing(void)
{
	return IsLogicalWorker() && MySubscription != NULL && !query_is_running() && current_command == NULL;
}

static Writer
describe_role(Oid role)
{
	Writer		writer = {.role = role};
	uint64		changes_before = grant_changes;

	if (role == last_writer.role)
		return last_writer;

	namestrcpy(&writer.name, GetUserNameFromId(role, false));
	writer.superuser = superuser_arg(role);
	writer.highest_kind = writer.superuser || marker_is_granted(MEMBER_MEASURED_WRITER, role) ? KIND_MEASURED :
		marker_is_granted(MEMBER_DERIVED_WRITER, role) ? KIND_DERIVED : KIND_INFERRED;
	if (grant_changes == changes_before)
		last_writer = writer;
	return writer;
}

/*
 * The writer is the current user.  But a subscription or a restore may write
 * as the table's owner, who did not choose the rows, so there it is whoever
 * set that going.
 */
Writer
current_writer(void)
{
	bool		replicating = subscription_is_writing();
	Writer		writer = describe_role(replicating ? MySubscription->owner :
									   superuser_is_restoring() ? GetAuthenticatedUserId() : GetUserId());

	writer.replicating = replicating;
	writer.restoring = !replicating && session_is_restoring();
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
