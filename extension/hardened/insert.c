/*-------------------------------------------------------------------------
 *
 * insert.c
 *		The callbacks that add rows: INSERT, COPY and ON CONFLICT.
 *
 *-------------------------------------------------------------------------
 */
#include "postgres.h"

#include "access/htup_details.h"
#include "access/xact.h"
#include "hardened/hardened.h"
#include "miscadmin.h"

/*
 * Is this sys_time history that a restore or a subscription brings along?
 * Anyone else's is overwritten.
 */
static bool
keeps_sys_time(const Writer *writer, const Period *sys_time)
{
	if (!GUARD(stamp))
		return true;

	/* It must be possible to close the row later. */
	if (sys_time->empty || sys_time->lower.time >= END_TIMESTAMP - 1)
		return false;
	if (writer->restoring && !writer->superuser)
		ereport(ERROR,
				errcode(ERRCODE_INSUFFICIENT_PRIVILEGE),
				errmsg("epistemic entitlement: role \"%s\" may not restore facts", NameStr(writer->name)),
				errdetail("Its rows are stamped as new, so their history would be lost."),
				errhint("Connect as a superuser to restore."));
	if (writer->replicating || writer->restoring)
		return true;
	return writer->superuser &&
		(sys_time->lower.time < GetCurrentTransactionStartTimestamp() || !period_is_open(sys_time));
}

static void
replace_column(TupleTableSlot *slot, FactColumn column, Datum value)
{
	int			number = column + 1;
	bool		isnull = false;
	HeapTuple	tuple = heap_modify_tuple_by_cols(ExecCopySlotHeapTuple(slot), slot->tts_tupleDescriptor,
												  1, &number, &value, &isnull);

	ExecForceStoreHeapTuple(tuple, slot, false);
	ExecMaterializeSlot(slot);
	slot_getsomeattrs(slot, FACT_COLUMNS);
}

/* Supply the kind and the sys_time.  Returns whether the row is imported. */
static bool
complete_row(Write *write, TupleTableSlot *slot, bool has_policies)
{
	Period		stamp = {{GetCurrentTransactionStartTimestamp(), NUDGE_NONE}, {DT_NOEND, NUDGE_JUST_BEFORE}};
	Period		given = period_from_datum(slot->tts_values[COL_SYS_TIME], slot->tts_isnull[COL_SYS_TIME]);
	bool		stamped = !given.empty &&
		bound_compare(given.lower, stamp.lower) == 0 && bound_compare(given.upper, stamp.upper) == 0;
	bool		imported = !stamped && !slot->tts_isnull[COL_SYS_TIME] && keeps_sys_time(&write->writer, &given);
	bool		needs_kind = slot->tts_isnull[COL_KIND];
	bool		needs_stamp = !stamped && !imported;

	if (needs_kind)
		replace_column(slot, COL_KIND, CharGetDatum(write->writer.highest_kind));
	if (needs_stamp)
		replace_column(slot, COL_SYS_TIME, period_to_datum(&stamp));
	if (needs_kind || needs_stamp)
	{
		recheck_adjusted_row(write->rel, slot);
		if (has_policies)
			recheck_policies(write->rel, slot);
		ExecMaterializeSlot(slot);
	}
	return imported;
}

void
read_candidate(Candidate *candidate, TupleTableSlot *slot)
{
	*candidate = (Candidate) {.slot = slot};
	fact_from_slot(&candidate->fact, slot);
	candidate->key = slot_key_of(&candidate->fact);
}

/* Everything that can be decided without looking at other rows. */
static void
screen_row(Write *write, TupleTableSlot *slot, int options, BulkInsertState bistate, bool enforce,
		   Candidate *candidate)
{
	const Writer *writer = &write->writer;
	bool		imported;
	bool		historic;

	/* After this, storing the row does not move the values that we point to. */
	ExecMaterializeSlot(slot);
	slot_getsomeattrs(slot, FACT_COLUMNS);

	/* Only COPY and CREATE TABLE AS have a bulk state, and neither applies policies. */
	imported = complete_row(write, slot, bistate == NULL);
	read_candidate(candidate, slot);

	/* A frozen row would show as live to older snapshots even after it had lost. */
	candidate->options = options & ~TABLE_INSERT_FROZEN;
	candidate->bistate = bistate;
	if (!enforce)
		return;

	if (GUARD(entitlement))
		check_entitled(writer, candidate->fact.rank.kind);

	/* The registries may have changed since, or may not be restored yet. */
	historic = imported &&
		(writer->replicating ? !period_is_open(&candidate->fact.sys_time) : writer->superuser);
	check_rules(&candidate->fact, !historic);
}

void
hardened_insert(Relation rel, TupleTableSlot *slot, CommandId cid, int options, BulkInsertState bistate)
{
	Write		write;
	Candidate	candidate;
	TupleTableSlot *copy = NULL;

	if (is_rewrite_copy(rel, bistate))
	{
		heap_am->tuple_insert(rel, slot, cid, options, bistate);
		return;
	}

	begin_write(&write, rel, cid);

	/* CREATE TABLE AS lends us its plan's own slot, which the plan may read again. */
	if (current_command != NULL && list_member_oid(current_command->adopted, RelationGetRelid(rel)))
		slot = copy = ExecCopySlot(MakeSingleTupleTableSlot(RelationGetDescr(rel), &TTSOpsHeapTuple), slot);

	screen_row(&write, slot, options, bistate, true, &candidate);
	arbitrate(&write, &candidate);
	if (copy != NULL)
		ExecDropSingleTupleTableSlot(copy);
	end_write(&write);
}

/*
 * COPY indexes its batch after we return.  For a row that the batch has itself
 * evicted, give it the closed version: an exclusion constraint would take the
 * two versions for two rows.
 */
static void
hand_closed_rows_to_copy(Write *write, TupleTableSlot **slots, int nslots)
{
	for (int64 number = 0; number < write->eviction_count; number++)
	{
		Eviction   *eviction = &write->evictions[number];

		for (int i = 0; i < nslots && eviction->ours && !eviction->indexed; i++)
		{
			if (!ItemPointerEquals(&slots[i]->tts_tid, &eviction->loser))
				continue;
			fresh_scratch(write);
			ExecForceStoreHeapTuple(fetch_stored_tuple(write->rel, eviction->closed), slots[i], false);
			recheck_adjusted_row(write->rel, slots[i]);
			ExecMaterializeSlot(slots[i]);
			MemoryContextSwitchTo(write->context);
			slots[i]->tts_tid = eviction->closed;
			eviction->indexed = true;
		}
	}
}

/*
 * The batch goes into the heap at once and is then arbitrated in order.  A row
 * is no one's rival until it is in the slot index, and a refusal aborts it.
 */
void
hardened_multi_insert(Relation rel, TupleTableSlot **slots, int nslots, CommandId cid,
					  int options, BulkInsertState bistate)
{
	Write		write;
	Candidate  *candidates;

	begin_write(&write, rel, cid);
	candidates = palloc_array(Candidate, nslots);
	for (int i = 0; i < nslots; i++)
		screen_row(&write, slots[i], options, bistate, GUARD(multi_insert), &candidates[i]);

	heap_am->multi_insert(rel, slots, nslots, cid, options & ~TABLE_INSERT_FROZEN, bistate);

	for (int i = 0; i < nslots; i++)
	{
		candidates[i].stored = true;
		if (GUARD(multi_insert))
			arbitrate(&write, &candidates[i]);
		else
			admit_unopposed(&write, &candidates[i]);
	}
	if (write.has_other_indexes)
		hand_closed_rows_to_copy(&write, slots, nslots);
	end_write(&write);
}

void
hardened_insert_speculative(Relation rel, TupleTableSlot *slot, CommandId cid, int options,
							BulkInsertState bistate, uint32 token)
{
	Write		write;
	Candidate	candidate;

	begin_write(&write, rel, cid);
	screen_row(&write, slot, options, bistate, GUARD(speculative), &candidate);
	candidate.token = token;
	reserve_slot(&write, &candidate);
	end_write(&write);
}

/*
 * A speculative row competes only once it is confirmed, so one that is
 * withdrawn has evicted nothing, and no state spans the two calls.
 */
void
hardened_complete_speculative(Relation rel, TupleTableSlot *slot, uint32 token, bool succeeded)
{
	Write		write;
	Candidate	candidate;

	heap_am->tuple_complete_speculative(rel, slot, token, succeeded);
	if (!succeeded || !GUARD(speculative))
		return;

	begin_write(&write, rel, GetCurrentCommandId(true));
	read_candidate(&candidate, slot);
	candidate.stored = candidate.entered = true;
	arbitrate(&write, &candidate);
	end_write(&write);
}
