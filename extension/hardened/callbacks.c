/*-------------------------------------------------------------------------
 *
 * callbacks.c
 *		Start-up of the hardened build, and the callbacks that only refuse.
 *
 *-------------------------------------------------------------------------
 */
#include "postgres.h"

#include "hardened/hardened.h"
#include "miscadmin.h"

void
build_initialize(void)
{
	bool		preloaded = process_shared_preload_libraries_in_progress;

	/* First, since it may refuse. */
	if (!preloaded)
		start_without_preload();

	catalog_initialize();
	log_reading_initialize();
	planting_initialize();
	rights_initialize();
	slot_leaf_initialize();
	writer_initialize();
	if (!preloaded)
		return;

	command_initialize();
	confine_initialize();
	ddl_initialize();
	preload_initialize();
	registry_initialize();
	replica_close_initialize();
	replica_delete_initialize();
	replica_log_initialize();
	replica_sync_initialize();
	replica_trigger_initialize();
	replica_wire_initialize();
	running_initialize();
	tie_break_initialize();
	vacancies_initialize();
	write_initialize();
}

static TM_Result
hardened_delete(Relation rel, ItemPointer tid, CommandId cid, Snapshot snapshot,
				Snapshot crosscheck, bool wait, TM_FailureData *tmfd, bool changing_partition)
{
	if (changing_partition)
		ereport(ERROR,
				errcode(ERRCODE_CHECK_VIOLATION),
				errmsg("epistemic update: a row cannot move to another partition"));
	if (!accept_replicated_delete(rel, tid))
		refuse_delete(rel);
	return heap_am->tuple_delete(rel, tid, cid, snapshot, crosscheck, wait, tmfd, false);
}

/* A parallel pg_restore truncates each new table, so that must stay possible. */
static void
refuse_unless_empty(Relation rel)
{
	if (RelationGetNumberOfBlocks(rel) > 0)
		ereport(ERROR,
				errcode(ERRCODE_FEATURE_NOT_SUPPORTED),
				errmsg("epistemic truncate: rows cannot be removed from \"%s\"",
					   RelationGetRelationName(rel)));
}

static void
hardened_set_new_filelocator(Relation rel, const RelFileLocator *locator, char persistence,
							 TransactionId *freeze_xid, MultiXactId *min_multi)
{
	/* A table that is being created already bears the locator. */
	if (!RelFileLocatorEquals(rel->rd_locator, *locator))
		refuse_unless_empty(rel);
	heap_am->relation_set_new_filelocator(rel, locator, persistence, freeze_xid, min_multi);
}

static void
hardened_nontransactional_truncate(Relation rel)
{
	/* Fail the commit that creates such a table. */
	if (transaction_is_committing)
		ereport(ERROR,
				errcode(ERRCODE_FEATURE_NOT_SUPPORTED),
				errmsg("epistemic truncate: \"%s\" cannot be ON COMMIT DELETE ROWS",
					   RelationGetRelationName(rel)));
	refuse_unless_empty(rel);
	heap_am->relation_nontransactional_truncate(rel);
}

void
build_override_callbacks(TableAmRoutine *routine)
{
	/* These maintain the slot index, so they are needed whatever guards are off. */
	routine->tuple_insert = hardened_insert;
	routine->multi_insert = hardened_multi_insert;
	routine->tuple_insert_speculative = hardened_insert_speculative;
	routine->tuple_complete_speculative = hardened_complete_speculative;
	routine->tuple_update = hardened_update;

	routine->tuple_lock = hardened_lock;
	routine->index_build_range_scan = hardened_index_build_scan;
	routine->index_validate_scan = hardened_index_validate_scan;

	if (GUARD(delete))
		routine->tuple_delete = hardened_delete;
	if (GUARD(rewrite))
	{
		routine->finish_bulk_insert = hardened_finish_bulk_insert;
		routine->relation_copy_for_cluster = hardened_copy_for_cluster;
	}
	if (GUARD(truncate))
	{
		routine->relation_set_new_filelocator = hardened_set_new_filelocator;
		routine->relation_nontransactional_truncate = hardened_nontransactional_truncate;
	}
}
