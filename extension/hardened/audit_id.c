/*-------------------------------------------------------------------------
 *
 * audit_id.c
 *		Draws the next audit_id from a log's sequence.
 *
 * nextval() would make this the session's lastval(), so that a client which
 * asks for the key of the row it just inserted would get ours, or an error.
 *
 *-------------------------------------------------------------------------
 */
#include "postgres.h"

#include "access/htup_details.h"
#include "access/sequence.h"
#include "access/xact.h"
#include "access/xlog.h"
#include "access/xloginsert.h"
#include "commands/sequence.h"
#include "hardened/hardened.h"
#include "miscadmin.h"

/* One WAL record covers this many values; a crash skips those not yet used. */
#define VALUES_LOGGED_AHEAD 32

static void
log_sequence(Relation sequence, Buffer buffer, HeapTuple tuple)
{
	xl_seq_rec	record = {sequence->rd_locator};

	XLogBeginInsert();
	XLogRegisterBuffer(0, buffer, REGBUF_WILL_INIT);
	XLogRegisterData(&record, sizeof(record));
	XLogRegisterData(tuple->t_data, tuple->t_len);
	PageSetLSN(BufferGetPage(buffer), XLogInsert(RM_SEQ_ID, XLOG_SEQ_LOG));
}

/* Counts up by one, whatever the sequence's options.  The caller has an XID. */
int64
next_audit_id(Oid sequence_oid)
{
	Relation	sequence = sequence_open(sequence_oid, RowExclusiveLock);
	Buffer		buffer = ReadBuffer(sequence, 0);
	Page		page = BufferGetPage(buffer);
	HeapTupleData tuple;
	Form_pg_sequence_data state;
	int64		id;
	bool		wraps;

	LockBuffer(buffer, BUFFER_LOCK_EXCLUSIVE);
	tuple.t_data = (HeapTupleHeader) PageGetItem(page, PageGetItemId(page, FirstOffsetNumber));
	tuple.t_len = ItemIdGetLength(PageGetItemId(page, FirstOffsetNumber));
	state = (Form_pg_sequence_data) GETSTRUCT(&tuple);

	/* Only setval() gets it this far, and that must not stop every eviction. */
	wraps = state->last_value >= PG_INT64_MAX - VALUES_LOGGED_AHEAD;
	id = wraps ? 1 : state->last_value + (state->is_called ? 1 : 0);

	START_CRIT_SECTION();
	MarkBufferDirty(buffer);
	state->is_called = true;

	/* Recovery starts at the last checkpoint and would not see an older record. */
	if (wraps || state->log_cnt <= 0 || PageGetLSN(page) <= GetRedoRecPtr())
	{
		state->last_value = id + VALUES_LOGGED_AHEAD;
		state->log_cnt = 0;
		if (RelationNeedsWAL(sequence))
			log_sequence(sequence, buffer, &tuple);
		state->log_cnt = VALUES_LOGGED_AHEAD;
	}
	else
		state->log_cnt--;
	state->last_value = id;
	END_CRIT_SECTION();

	UnlockReleaseBuffer(buffer);
	sequence_close(sequence, NoLock);
	return id;
}
