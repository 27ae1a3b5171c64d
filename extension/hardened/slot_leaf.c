/*-------------------------------------------------------------------------
 *
 * slot_leaf.c
 *		A short cut to one leaf page of a slot index, for reading only.
 *
 * Most searches need one entry.  A btree scan would set up its keys, descend
 * and copy out all the matches on the page.  Here we descend and read in place,
 * or do not descend at all if the transaction's last search used the same leaf.
 * Anything that involves a second page is left to btree.
 *
 *-------------------------------------------------------------------------
 */
#include "postgres.h"

#include "access/nbtree.h"
#include "hardened/hardened.h"
#include "storage/proc.h"
#include "utils/inval.h"

/* The leaf that was read last. */
static struct
{
	LocalTransactionId transaction;
	Oid			index;
	BlockNumber block;
}			last_leaf;

StaticAssertDecl(offsetof(LeafEntry, entity) == MAXALIGN(sizeof(IndexTupleData)) && sizeof(LeafEntry) == 32,
				 "LeafEntry does not match index_form_tuple()");

/* The index may have been rebuilt, and be shorter. */
static void
forget_leaf(Datum argument, Oid relid)
{
	if (relid == InvalidOid || relid == last_leaf.index)
		last_leaf.index = InvalidOid;
}

void
slot_leaf_initialize(void)
{
	CacheRegisterRelcacheCallback(forget_leaf, 0);
}

LeafEntry
make_entry(const SlotKey *key, ItemPointerData tid)
{
	return (LeafEntry) {
		{tid, sizeof(LeafEntry)},
		DatumGetInt32(key->column[KEY_ENTITY]), DatumGetInt32(key->column[KEY_ATTRIBUTE]),
		DatumGetInt64(key->column[KEY_SYS_TIME]), DatumGetInt64(key->column[KEY_VALID_TIME]),
	};
}

static LeafEntry *
entry_at(Page page, OffsetNumber offset)
{
	return (LeafEntry *) PageGetItem(page, PageGetItemId(page, offset));
}

bool
entry_precedes(const LeafEntry *a, const LeafEntry *b)
{
	if (a->entity != b->entity)
		return a->entity < b->entity;
	if (a->attribute != b->attribute)
		return a->attribute < b->attribute;
	if (a->state != b->state)
		return a->state < b->state;
	if (a->position != b->position)
		return a->position < b->position;
	return ItemPointerCompare(&((LeafEntry *) a)->header.t_tid, &((LeafEntry *) b)->header.t_tid) < 0;
}

/* The offset at which the entry would go. */
static OffsetNumber
place_on_page(Page page, LeafEntry *entry)
{
	OffsetNumber low = P_FIRSTDATAKEY(BTPageGetOpaque(page));
	OffsetNumber high = OffsetNumberNext(PageGetMaxOffsetNumber(page));

	/* Loads tend to append. */
	if (low < high && entry_precedes(entry_at(page, high - 1), entry))
		return high;
	while (low < high)
	{
		OffsetNumber middle = low + (high - low) / 2;

		if (entry_precedes(entry_at(page, middle), entry))
			low = OffsetNumberNext(middle);
		else
			high = middle;
	}
	return low;
}

/*
 * Lock the leaf that was used last, if the entry belongs there.  The page may
 * have been split, deleted or reused since, so only its contents count: there
 * must be an entry, or the end of the index, on both sides.
 */
static Buffer
lock_remembered_leaf(Relation index, LeafEntry *entry, OffsetNumber *offset)
{
	Buffer		buffer;
	Page		page;
	BTPageOpaque opaque;

	if (last_leaf.index != RelationGetRelid(index) || last_leaf.transaction != MyProc->vxid.lxid)
		return InvalidBuffer;

	buffer = _bt_getbuf(index, last_leaf.block, BT_READ);
	page = BufferGetPage(buffer);
	opaque = BTPageGetOpaque(page);
	if (P_ISLEAF(opaque) && !P_IGNORE(opaque))
	{
		*offset = place_on_page(page, entry);
		if ((*offset > P_FIRSTDATAKEY(opaque) || P_LEFTMOST(opaque)) &&
			(*offset <= PageGetMaxOffsetNumber(page) || P_RIGHTMOST(opaque)))
			return buffer;
	}
	_bt_relbuf(index, buffer);
	return InvalidBuffer;
}

/* Returns InvalidBuffer if the index is empty. */
static Buffer
descend_to_leaf(Relation index, LeafEntry *entry, OffsetNumber *offset)
{
	BTScanInsert key = _bt_mkscankey(index, &entry->header);
	Buffer		buffer;

	_bt_freestack(_bt_search(index, NULL, key, &buffer, BT_READ));
	pfree(key);
	if (BufferIsValid(buffer))
	{
		last_leaf.transaction = MyProc->vxid.lxid;
		last_leaf.index = RelationGetRelid(index);
		last_leaf.block = BufferGetBlockNumber(buffer);
		*offset = place_on_page(BufferGetPage(buffer), entry);
	}
	return buffer;
}

/* Move to the previous entry that has not been killed, if it differs from "wanted" only in position. */
static LeafAnswer
step_back(Page page, OffsetNumber *offset, const LeafEntry *wanted)
{
	while ((*offset)-- > P_FIRSTDATAKEY(BTPageGetOpaque(page)))
	{
		LeafEntry  *entry = entry_at(page, *offset);

		if (entry->entity != wanted->entity || entry->attribute != wanted->attribute || entry->state != wanted->state)
			return LEAF_NO_ENTRY;
		if (!ItemIdIsDead(PageGetItemId(page, *offset)))
			return LEAF_FOUND;
	}
	return P_LEFTMOST(BTPageGetOpaque(page)) ? LEAF_NO_ENTRY : LEAF_CANNOT_TELL;
}

/* Find the last entry that is not after the key and differs from it only in position. */
LeafAnswer
leaf_find_last(Relation index, const SlotKey *key, ItemPointer tid)
{
	ItemPointerData past_every_row;
	LeafEntry	wanted;
	OffsetNumber offset;
	Buffer		buffer;
	Page		page;
	LeafAnswer	answer;

	ItemPointerSet(&past_every_row, MaxBlockNumber, MaxOffsetNumber);
	wanted = make_entry(key, past_every_row);
	buffer = lock_remembered_leaf(index, &wanted, &offset);
	if (!BufferIsValid(buffer))
		buffer = descend_to_leaf(index, &wanted, &offset);
	if (!BufferIsValid(buffer))
		return LEAF_NO_ENTRY;

	page = BufferGetPage(buffer);
	answer = step_back(page, &offset, &wanted);
	if (answer == LEAF_FOUND)
	{
		LeafEntry  *found = entry_at(page, offset);
		LeafAnswer	previous;

		*tid = found->header.t_tid;
		previous = step_back(page, &offset, &wanted);
		if (previous == LEAF_NO_ENTRY)
			answer = LEAF_FOUND_FIRST;
		else if (previous == LEAF_FOUND && entry_at(page, offset)->position != found->position)
			answer = LEAF_FOUND_ALONE;
	}

	/* A hint that btree checks before it uses it: a load that appends need not descend. */
	if (P_RIGHTMOST(BTPageGetOpaque(page)) && !P_ISROOT(BTPageGetOpaque(page)))
		RelationSetTargetBlock(index, BufferGetBlockNumber(buffer));
	_bt_relbuf(index, buffer);
	return answer;
}

/* Does the way down from the root lead to this entry? */
bool
descent_finds(Relation index, LeafEntry entry)
{
	OffsetNumber offset;
	Buffer		buffer = descend_to_leaf(index, &entry, &offset);
	bool		found;

	if (!BufferIsValid(buffer))
		return false;
	found = offset <= PageGetMaxOffsetNumber(BufferGetPage(buffer)) &&
		!entry_precedes(&entry, entry_at(BufferGetPage(buffer), offset));
	_bt_relbuf(index, buffer);
	return found;
}
