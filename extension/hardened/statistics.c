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
#include "utils/lsyscache.h"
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

/* The caller need not own the table.  ANALYZE runs the table's expressions as its owner. */
static void
analyze_again(Oid relid)
{
	VacuumParams parameters = {.options = VACOPT_ANALYZE, .log_min_duration = -1};
	Oid			user;
	int			context;

	GetUserIdAndSecContext(&user, &context);
	SetUserIdAndSecContext(BOOTSTRAP_SUPERUSERID, context | SECURITY_LOCAL_USERID_CHANGE);
	analyze_rel(relid, NULL, &parameters, NIL, true, NULL);
	SetUserIdAndSecContext(user, context);
}

/* Of these tables, which have lost rows, and of their ancestors. */
void
renew_statistics(List *relids)
{
	List	   *affected = list_copy(relids);

	foreach_oid(relid, relids)
	{
		if (get_rel_relispartition(relid))
			affected = list_concat_unique_oid(affected, get_partition_ancestors(relid));
	}
	foreach_oid(relid, affected)
	{
		Relation	rel = table_open(relid, ShareUpdateExclusiveLock);
		bool		analyzed = SearchSysCacheExists3(STATRELATTINH, ObjectIdGetDatum(relid), Int16GetDatum(COL_ENTITY + 1),
													 BoolGetDatum(!relation_is_epistemic(rel)));

		remove_statistics(rel);
		table_close(rel, NoLock);
		CommandCounterIncrement();
		if (analyzed)
		{
			PushActiveSnapshot(GetLatestSnapshot());
			analyze_again(relid);
			PopActiveSnapshot();
			CommandCounterIncrement();
		}
	}
}
