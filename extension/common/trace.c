/*-------------------------------------------------------------------------
 *
 * trace.c
 *		Records which callbacks a backend enters.  Only built with TRACE=1.
 *
 * Byte i of epistemic_trace/<pid> in the data directory becomes 1 when the
 * i-th callback of TableAmRoutine is entered.  The file is mapped shared, so
 * a test can read and clear it without running a statement of its own.
 *
 *-------------------------------------------------------------------------
 */
#include "postgres.h"

#include <fcntl.h>
#include <sys/mman.h>
#include <unistd.h>

#include "epistemic.h"
#include "miscadmin.h"
#include "storage/fd.h"

#define TRACE_DIRECTORY "epistemic_trace"
#define TRACE_BYTES 64

#define CALLBACK_NUMBER(name) \
	((offsetof(TableAmRoutine, name) - offsetof(TableAmRoutine, slot_callbacks)) / sizeof(void (*) (void)))

#define EACH_CALLBACK \
	FUNCTION(const TupleTableSlotOps *, slot_callbacks, (Relation a), (a)) \
	FUNCTION(TableScanDesc, scan_begin, (Relation a, Snapshot b, int c, struct ScanKeyData *d, ParallelTableScanDesc e, uint32 f), (a, b, c, d, e, f)) \
	PROCEDURE(scan_end, (TableScanDesc a), (a)) \
	PROCEDURE(scan_rescan, (TableScanDesc a, struct ScanKeyData *b, bool c, bool d, bool e, bool f), (a, b, c, d, e, f)) \
	FUNCTION(bool, scan_getnextslot, (TableScanDesc a, ScanDirection b, TupleTableSlot *c), (a, b, c)) \
	PROCEDURE(scan_set_tidrange, (TableScanDesc a, ItemPointer b, ItemPointer c), (a, b, c)) \
	FUNCTION(bool, scan_getnextslot_tidrange, (TableScanDesc a, ScanDirection b, TupleTableSlot *c), (a, b, c)) \
	FUNCTION(Size, parallelscan_estimate, (Relation a), (a)) \
	FUNCTION(Size, parallelscan_initialize, (Relation a, ParallelTableScanDesc b), (a, b)) \
	PROCEDURE(parallelscan_reinitialize, (Relation a, ParallelTableScanDesc b), (a, b)) \
	FUNCTION(struct IndexFetchTableData *, index_fetch_begin, (Relation a), (a)) \
	PROCEDURE(index_fetch_reset, (struct IndexFetchTableData *a), (a)) \
	PROCEDURE(index_fetch_end, (struct IndexFetchTableData *a), (a)) \
	FUNCTION(bool, index_fetch_tuple, (struct IndexFetchTableData *a, ItemPointer b, Snapshot c, TupleTableSlot *d, bool *e, bool *f), (a, b, c, d, e, f)) \
	FUNCTION(bool, tuple_fetch_row_version, (Relation a, ItemPointer b, Snapshot c, TupleTableSlot *d), (a, b, c, d)) \
	FUNCTION(bool, tuple_tid_valid, (TableScanDesc a, ItemPointer b), (a, b)) \
	PROCEDURE(tuple_get_latest_tid, (TableScanDesc a, ItemPointer b), (a, b)) \
	FUNCTION(bool, tuple_satisfies_snapshot, (Relation a, TupleTableSlot *b, Snapshot c), (a, b, c)) \
	FUNCTION(TransactionId, index_delete_tuples, (Relation a, TM_IndexDeleteOp *b), (a, b)) \
	PROCEDURE(tuple_insert, (Relation a, TupleTableSlot *b, CommandId c, int d, struct BulkInsertStateData *e), (a, b, c, d, e)) \
	PROCEDURE(tuple_insert_speculative, (Relation a, TupleTableSlot *b, CommandId c, int d, struct BulkInsertStateData *e, uint32 f), (a, b, c, d, e, f)) \
	PROCEDURE(tuple_complete_speculative, (Relation a, TupleTableSlot *b, uint32 c, bool d), (a, b, c, d)) \
	PROCEDURE(multi_insert, (Relation a, TupleTableSlot **b, int c, CommandId d, int e, struct BulkInsertStateData *f), (a, b, c, d, e, f)) \
	FUNCTION(TM_Result, tuple_delete, (Relation a, ItemPointer b, CommandId c, Snapshot d, Snapshot e, bool f, TM_FailureData *g, bool h), (a, b, c, d, e, f, g, h)) \
	FUNCTION(TM_Result, tuple_update, (Relation a, ItemPointer b, TupleTableSlot *c, CommandId d, Snapshot e, Snapshot f, bool g, TM_FailureData *h, LockTupleMode *i, TU_UpdateIndexes *j), (a, b, c, d, e, f, g, h, i, j)) \
	FUNCTION(TM_Result, tuple_lock, (Relation a, ItemPointer b, Snapshot c, TupleTableSlot *d, CommandId e, LockTupleMode f, LockWaitPolicy g, uint8 h, TM_FailureData *i), (a, b, c, d, e, f, g, h, i)) \
	PROCEDURE(finish_bulk_insert, (Relation a, int b), (a, b)) \
	PROCEDURE(relation_set_new_filelocator, (Relation a, const RelFileLocator *b, char c, TransactionId *d, MultiXactId *e), (a, b, c, d, e)) \
	PROCEDURE(relation_nontransactional_truncate, (Relation a), (a)) \
	PROCEDURE(relation_copy_data, (Relation a, const RelFileLocator *b), (a, b)) \
	PROCEDURE(relation_copy_for_cluster, (Relation a, Relation b, Relation c, bool d, TransactionId e, TransactionId *f, MultiXactId *g, double *h, double *i, double *j), (a, b, c, d, e, f, g, h, i, j)) \
	PROCEDURE(relation_vacuum, (Relation a, struct VacuumParams *b, BufferAccessStrategy c), (a, b, c)) \
	FUNCTION(bool, scan_analyze_next_block, (TableScanDesc a, ReadStream *b), (a, b)) \
	FUNCTION(bool, scan_analyze_next_tuple, (TableScanDesc a, TransactionId b, double *c, double *d, TupleTableSlot *e), (a, b, c, d, e)) \
	FUNCTION(double, index_build_range_scan, (Relation a, Relation b, struct IndexInfo *c, bool d, bool e, bool f, BlockNumber g, BlockNumber h, IndexBuildCallback i, void *j, TableScanDesc k), (a, b, c, d, e, f, g, h, i, j, k)) \
	PROCEDURE(index_validate_scan, (Relation a, Relation b, struct IndexInfo *c, Snapshot d, struct ValidateIndexState *e), (a, b, c, d, e)) \
	FUNCTION(uint64, relation_size, (Relation a, ForkNumber b), (a, b)) \
	FUNCTION(bool, relation_needs_toast_table, (Relation a), (a)) \
	FUNCTION(Oid, relation_toast_am, (Relation a), (a)) \
	PROCEDURE(relation_fetch_toast_slice, (Relation a, Oid b, int32 c, int32 d, int32 e, struct varlena *f), (a, b, c, d, e, f)) \
	PROCEDURE(relation_estimate_size, (Relation a, int32 *b, BlockNumber *c, double *d, double *e), (a, b, c, d, e)) \
	FUNCTION(bool, scan_bitmap_next_tuple, (TableScanDesc a, TupleTableSlot *b, bool *c, uint64 *d, uint64 *e), (a, b, c, d, e)) \
	FUNCTION(bool, scan_sample_next_block, (TableScanDesc a, struct SampleScanState *b), (a, b)) \
	FUNCTION(bool, scan_sample_next_tuple, (TableScanDesc a, struct SampleScanState *b, TupleTableSlot *c), (a, b, c))

static TableAmRoutine untraced;

static volatile char *
map_trace_file(void)
{
	char		path[MAXPGPATH];
	int			fd;
	void	   *map = MAP_FAILED;

	snprintf(path, sizeof(path), TRACE_DIRECTORY "/%d", MyProcPid);
	(void) MakePGDirectory(TRACE_DIRECTORY);
	fd = OpenTransientFile(path, O_RDWR | O_CREAT);
	if (fd >= 0 && ftruncate(fd, TRACE_BYTES) == 0)
		map = mmap(NULL, TRACE_BYTES, PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);
	if (map == MAP_FAILED)
		ereport(ERROR,
				errcode_for_file_access(),
				errmsg("could not map trace file \"%s\": %m", path));
	CloseTransientFile(fd);
	return map;
}

static pg_noinline void
mark_reached(size_t callback)
{
	static volatile char *reached;

	if (reached == NULL)
		reached = map_trace_file();
	reached[callback] = 1;
}

/* Heap leaves an optional procedure unset, hence the test. */
#define PROCEDURE(name, parameters, arguments) \
	static void traced_##name parameters \
	{ \
		mark_reached(CALLBACK_NUMBER(name)); \
		if (untraced.name != NULL) \
			untraced.name arguments; \
	}
#define FUNCTION(type, name, parameters, arguments) \
	static type traced_##name parameters \
	{ \
		mark_reached(CALLBACK_NUMBER(name)); \
		return untraced.name arguments; \
	}
EACH_CALLBACK
#undef PROCEDURE
#undef FUNCTION

void
trace_callbacks(TableAmRoutine *routine)
{
	StaticAssertStmt(sizeof(TableAmRoutine) == 45 * sizeof(void *),
					 "TableAmRoutine no longer has 44 callbacks");

	untraced = *routine;
#define PROCEDURE(name, parameters, arguments) routine->name = traced_##name;
#define FUNCTION(type, name, parameters, arguments) routine->name = traced_##name;
	EACH_CALLBACK
#undef PROCEDURE
#undef FUNCTION
}
