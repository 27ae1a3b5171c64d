/*-------------------------------------------------------------------------
 *
 * wal.c
 *		The annotation record on custom resource manager 128.
 *
 * Heap's own record carries the row, so replay has nothing to do here.  The
 * record is only a marker for whoever reads the WAL.
 *
 *-------------------------------------------------------------------------
 */
#include "postgres.h"

#include "access/xlog_internal.h"
#include "access/xloginsert.h"
#include "miscadmin.h"
#include "paper/paper.h"

#define XLOG_EPISTEMIC_INSERT 0x00

typedef struct xl_epistemic_insert
{
	Oid			relid;
	BlockNumber block;
	OffsetNumber offset;
	uint16		tuple_len;		/* always zero: no tuple follows */
} xl_epistemic_insert;

static bool rmgr_registered;

static void
annotation_redo(XLogReaderState *record)
{
}

static void
annotation_describe(StringInfo buffer, XLogReaderState *record)
{
	xl_epistemic_insert *marker = (xl_epistemic_insert *) XLogRecGetData(record);

	appendStringInfo(buffer, "rel %u; tid (%u,%u)", marker->relid, marker->block, marker->offset);
}

static const char *
annotation_identify(uint8 info)
{
	return (info & ~XLR_INFO_MASK) == XLOG_EPISTEMIC_INSERT ? "INSERT" : NULL;
}

void
build_initialize(void)
{
	static const RmgrData rmgr = {
		.rm_name = EPISTEMIC_NAME,
		.rm_redo = annotation_redo,
		.rm_desc = annotation_describe,
		.rm_identify = annotation_identify,
	};

	/* Recovery could not read the record of a library that is not preloaded. */
	if (process_shared_preload_libraries_in_progress)
	{
		RegisterCustomRmgr(RM_EXPERIMENTAL_ID, &rmgr);
		rmgr_registered = true;
	}
}

void
annotate_insert(Relation rel, ItemPointer tid)
{
	xl_epistemic_insert marker = {
		RelationGetRelid(rel), ItemPointerGetBlockNumber(tid), ItemPointerGetOffsetNumber(tid), 0
	};

	if (!GUARD(wal_annotation) || !rmgr_registered || !RelationNeedsWAL(rel))
		return;

	XLogBeginInsert();
	XLogRegisterData(&marker, sizeof(marker));
	(void) XLogInsert(RM_EXPERIMENTAL_ID, XLOG_EPISTEMIC_INSERT);
}
