/*-------------------------------------------------------------------------
 *
 * insert.c
 *		The callbacks that add rows: INSERT, COPY, ON CONFLICT and rewrites.
 *
 *-------------------------------------------------------------------------
 */
#include "postgres.h"

#include "access/htup_details.h"
#include "access/xact.h"
#include "hardened/hardened.h"
#include "miscadmin.h"
#include "utils/lsyscache.h"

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
	if (writer->replicating)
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
complete_row(Write *write, TupleTableSlot *slot)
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
		ExecMaterializeSlot(slot);
	}
	return imported;
}

static void
read_candidate(Candidate *candidate, TupleTableSlot *slot)
{
	*candidate = (Candidate) {.slot = slot};
	fact_from_slot(&candidate->fact, slot);
	candidate->key = slot_key_of(&candidate->fact);
}

/* Everything that can be decided without looking at other rows. */
static void
screen_row(Write *write, TupleTableSlot *slot, bool enforce, Candidate *candidate)
{
	const Writer *writer = &write->writer;
	bool		imported;
	bool		historic;

	/* After this, storing the row does not move the values that we point to. */
	ExecMaterializeSlot(slot);
	slot_getsomeattrs(slot, FACT_COLUMNS);
	imported = complete_row(write, slot);
	read_candidate(candidate, slot);
	if (!enforce)
		return;

	if (GUARD(entitlement))
		check_entitled(writer, candidate->fact.rank.kind);

	/* The registries may have changed since, or may not be restored yet. */
	historic = imported &&
		(writer->replicating ? !period_is_open(&candidate->fact.sys_time) : writer->superuser);
	check_rules(&candidate->fact, !historic);
}

/*
 * Is ALTER TABLE itself copying a row into its transient table?  Code that it
 * runs can name that table too, but an INSERT has no bulk state, and a COPY
 * is a command of its own.
 */
static bool
is_rewrite_copy(Relation rel, BulkInsertState bistate)
{
	if (bistate == NULL || current_command == NULL ||
		!list_member_oid(current_command->rewrite_targets, RelationGetRelid(rel)))
		return false;

	if (!table_is_epistemic(rel->rd_rel->relrewrite))
		ereport(ERROR,
				errcode(ERRCODE_FEATURE_NOT_SUPPORTED),
				errmsg("cannot make \"%s\" an epistemic table while it has rows",
					   get_rel_name(rel->rd_rel->relrewrite)),
				errhint("Create a new epistemic table and fill it with INSERT ... SELECT."));
	return true;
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

	screen_row(&write, slot, true, &candidate);
	candidate.options = options;
	candidate.bistate = bistate;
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
	foreach_ptr(Eviction, eviction, write->evictions)
	{
		for (int i = 0; i < nslots && !eviction->left_to_copy; i++)
		{
			if (!ItemPointerEquals(&slots[i]->tts_tid, &eviction->loser->tuple->t_self))
				continue;
			ExecForceStoreHeapTuple(eviction->closed, slots[i], false);
			recheck_adjusted_row(write->rel, slots[i]);
			ExecMaterializeSlot(slots[i]);
			slots[i]->tts_tid = eviction->closed->t_self;
			eviction->left_to_copy = true;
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
		screen_row(&write, slots[i], GUARD(multi_insert), &candidates[i]);

	heap_am->multi_insert(rel, slots, nslots, cid, options, bistate);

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
	screen_row(&write, slot, GUARD(speculative), &candidate);
	heap_am->tuple_insert_speculative(rel, slot, cid, options, bistate, token);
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
	if (!succeeded)
		return;

	begin_write(&write, rel, GetCurrentCommandId(true));
	read_candidate(&candidate, slot);
	candidate.stored = true;
	if (GUARD(speculative))
		arbitrate(&write, &candidate);
	else
		admit_unopposed(&write, &candidate);
	end_write(&write);
}
