/*-------------------------------------------------------------------------
 *
 * verify_index.c
 *		verify(): the slot index leads to each row once, under the right key.
 *
 *-------------------------------------------------------------------------
 */
#include "postgres.h"

#include "access/relscan.h"
#include "hardened/verify.h"
#include "miscadmin.h"
#include "utils/memutils.h"

/* A row, as the table or the index has it.  The table's comes after the index's. */
typedef struct Sighting
{
	ItemPointerData tid;
	uint16		in_table;
} Sighting;

static void
sight_row(Relation rel, TupleTableSlot *slot, void *verification)
{
	sort_item(verification, &(Sighting) {slot->tts_tid, 1}, sizeof(Sighting));
}

static bool
entry_is_for(const LeafEntry *entry, TupleTableSlot *slot)
{
	SlotKey		key;
	LeafEntry	wanted;

	slot_getsomeattrs(slot, FACT_COLUMNS);
	for (int column = 0; column < KEY_COLUMNS; column++)
		key.column[column] = slot_key_digest(column, slot->tts_values[slot_key_sources[column]],
											 slot->tts_isnull[slot_key_sources[column]]);
	wanted = make_entry(&key, entry->header.t_tid);
	return !entry_precedes(entry, &wanted) && !entry_precedes(&wanted, entry);
}

/* Along the leaves, from left to right. */
static void
sight_entries(Verification *verification, Relation rel, Relation index)
{
	TupleTableSlot *slot = table_slot_create(rel, NULL);
	IndexScanDesc scan = index_beginscan(rel, index, verification->snapshot, NULL, 0, 0);
	MemoryContext per_entry = AllocSetContextCreate(CurrentMemoryContext, "epistemic entry", ALLOCSET_DEFAULT_SIZES);

	scan->xs_want_itup = true;
	index_rescan(scan, NULL, 0, NULL, 0);
	while (index_getnext_slot(scan, ForwardScanDirection, slot))
	{
		MemoryContext caller = MemoryContextSwitchTo(per_entry);
		LeafEntry	entry = *(LeafEntry *) scan->xs_itup;

		CHECK_FOR_INTERRUPTS();
		if (!entry_is_for(&entry, slot))
			report_problem(verification, RelationGetRelid(rel), "index", &slot->tts_tid,
						   "an entry of the slot index has another key than its row");
		else if (descent_finds(index, entry))
			sort_item(verification, &(Sighting) {slot->tts_tid, 0}, sizeof(Sighting));
		MemoryContextSwitchTo(caller);
		MemoryContextReset(per_entry);
	}
	index_endscan(scan);
	ExecDropSingleTupleTableSlot(slot);
}

void
verify_slot_index(Verification *verification, Relation rel)
{
	Oid			relid = RelationGetRelid(rel);
	Oid			index_oid = find_slot_index(rel);
	Relation	index;
	Sighting	sighting;
	int			entries = 0;

	if (!OidIsValid(index_oid))
	{
		report_problem(verification, relid, "index", NULL, "the table has no valid slot index");
		return;
	}

	begin_sorting(verification);
	index = index_open(index_oid, AccessShareLock);
	sight_entries(verification, rel, index);
	index_close(index, AccessShareLock);
	visit_rows(rel, verification->snapshot, sight_row, verification);

	tuplesort_performsort(verification->sorter);
	while (next_sorted_item(verification, &sighting, sizeof(sighting)))
	{
		if (sighting.in_table && entries != 1)
			report_problem(verification, relid, "index", &sighting.tid,
						   entries == 0 ? "a search of the slot index does not find it" :
						   "the slot index has more than one entry for it");
		entries = sighting.in_table ? 0 : entries + 1;
	}
}
