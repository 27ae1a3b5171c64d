/*-------------------------------------------------------------------------
 *
 * statistics.c
 *		Takes what was erased out of the planner's statistics, which any reader of the table can see.
 *
 *-------------------------------------------------------------------------
 */
#include "postgres.h"

#include "access/xact.h"
#include "catalog/heap.h"
#include "catalog/partition.h"
#include "catalog/pg_authid_d.h"
#include "commands/defrem.h"
#include "commands/vacuum.h"
#include "hardened/hardened.h"
#include "miscadmin.h"
#include "nodes/makefuncs.h"
#include "utils/lsyscache.h"
#include "utils/resowner.h"
#include "utils/snapmgr.h"
#include "utils/syscache.h"

/* ANALYZE alone would keep the old statistics of a table that is now empty. */
static void
remove_statistics(Relation rel)
{
	RemoveStatistics(RelationGetRelid(rel), 0);
	foreach_oid(index, RelationGetIndexList(rel))
		RemoveStatistics(index, 0);
	foreach_oid(object, RelationGetStatExtList(rel))
	{
		RemoveStatisticsDataById(object, false);
		RemoveStatisticsDataById(object, true);
	}
}

/*
 * Of these tables, which have lost rows, and of their ancestors.  No user code
 * runs.  Returns the tables that had statistics, for renew_statistics().
 */
List *
discard_statistics(List *relids)
{
	List	   *affected = list_copy(relids);
	List	   *analyzed = NIL;

	foreach_oid(relid, relids)
	{
		if (get_rel_relispartition(relid))
			affected = list_concat_unique_oid(affected, get_partition_ancestors(relid));
	}
	foreach_oid(relid, affected)
	{
		Relation	rel = table_open(relid, ShareUpdateExclusiveLock);

		if (SearchSysCacheExists3(STATRELATTINH, ObjectIdGetDatum(relid), Int16GetDatum(COL_ENTITY + 1),
								  BoolGetDatum(!relation_is_epistemic(rel))))
			analyzed = lappend_oid(analyzed, relid);
		remove_statistics(rel);
		table_close(rel, NoLock);
		CommandCounterIncrement();
	}
	return analyzed;
}

/*
 * The caller need not own the table.  ANALYZE runs the table's expressions as
 * its owner.  It is not reentrant, and only vacuum() refuses a second one,
 * whether that is ours or one that those expressions start.
 */
static void
analyze_again(Oid relid)
{
	VacuumParams parameters = {.options = VACOPT_ANALYZE, .log_min_duration = -1};
	List	   *cursors;
	Oid			user;
	int			context;

	PushActiveSnapshot(GetLatestSnapshot());
	GetUserIdAndSecContext(&user, &context);
	SetUserIdAndSecContext(BOOTSTRAP_SUPERUSERID, context | SECURITY_LOCAL_USERID_CHANGE);
	cursors = shield_cursors();
	PG_TRY();
	{
		vacuum(list_make1(makeVacuumRelation(NULL, relid, NIL)), &parameters, NULL, CurrentMemoryContext, false);
	}
	PG_FINALLY();
	{
		release_cursors(cursors);
	}
	PG_END_TRY();
	SetUserIdAndSecContext(user, context);
	PopActiveSnapshot();
}

/* An expression of the owner's that fails must not undo the erasure. */
static void
try_to_analyze(Oid relid)
{
	MemoryContext context = CurrentMemoryContext;
	ResourceOwner owner = CurrentResourceOwner;
	char	   *name = get_rel_name(relid);

	/* The owner's code has dropped it. */
	if (name == NULL)
		return;

	BeginInternalSubTransaction(NULL);
	PG_TRY();
	{
		analyze_again(relid);
		ReleaseCurrentSubTransaction();
	}
	PG_CATCH();
	{
		ErrorData  *error;

		MemoryContextSwitchTo(context);
		error = CopyErrorData();
		FlushErrorState();
		RollbackAndReleaseCurrentSubTransaction();
		if (error->sqlerrcode == ERRCODE_QUERY_CANCELED)
			ReThrowError(error);
		ereport(WARNING,
				errmsg("\"%s\" has no planner statistics until it is next analyzed", name),
				errdetail("ANALYZE failed: %s", error->message));
	}
	PG_END_TRY();
	MemoryContextSwitchTo(context);
	CurrentResourceOwner = owner;
}

/* This runs the owner's code, which can alter or drop any of the tables, so it comes last. */
void
renew_statistics(List *relids)
{
	/* There, vacuum() would commit our transaction. */
	if (AmAutoVacuumWorkerProcess())
		return;
	foreach_oid(relid, relids)
		try_to_analyze(relid);
}
