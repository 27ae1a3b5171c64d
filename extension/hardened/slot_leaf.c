/*-------------------------------------------------------------------------
 *
 * slot_leaf.c
 *		Short cuts to one leaf page of a slot index.
 *
 * A write looks at one place in the index and then adds one or two entries
 * there.  Through btree's interface each of those is a descent from the root.
 * Here we descend once, or not at all if the transaction's last write used the
 * same leaf.  Anything that involves a second page is left to btree.
 *
 *-------------------------------------------------------------------------
 */
#include "postgres.h"

#include "access/nbtree.h"
#include "access/nbtxlog.h"
#include "access/xloginsert.h"
#include "hardened/hardened.h"
#include "miscadmin.h"
#include "storage/predicate.h"
#include "storage/proc.h"

/* The layout of every leaf entry: there are no nulls and no posting lists. */
typedef struct LeafEntry
{
	IndexTupleData header;
	int32		entity;
	int32		attribute;
	int64		state;
	int64		position;
} LeafEntry;

StaticAssertDecl(offsetof(LeafEntry, entity) == MAXALIGN(sizeof(IndexTupleData)) && sizeof(LeafEntry) == 32,
				 "LeafEntry does not match index_form_tuple()");

static LeafEntry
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

static inline bool
entry_precedes(LeafEntry *a, LeafEntry *b)
{
	if (a->entity != b->entity)
		return a->entity < b->entity;
	if (a->attribute != b->attribute)
		return a->attribute < b->attribute;
	if (a->state != b->state)
		return a->state < b->state;
	if (a->position != b->position)
		return a->position < b->position;
	return ItemPointerCompare(&a->header.t_tid, &b->header.t_tid) < 0;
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
lock_remembered_leaf(Relation index, LeafEntry *entry, int access, OffsetNumber *offset)
{
	BlockNumber block = RelationGetTargetBlock(index);
	Buffer		buffer;
	Page		page;
	BTPageOpaque opaque;

	if (block == InvalidBlockNumber)
		return InvalidBuffer;

	buffer = _bt_getbuf(index, block, access);
	page = BufferGetPage(buffer);
	opaque = BTPageGetOpaque(page);
	if (P_ISLEAF(opaque) && !P_IGNORE(opaque) && !P_INCOMPLETE_SPLIT(opaque))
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
lock_leaf_for_search(Relation index, LeafEntry *entry, OffsetNumber *offset)
{
	static LocalTransactionId last_transaction;
	Buffer		buffer = InvalidBuffer;
	BTScanInsert key;

	if (last_transaction == MyProc->vxid.lxid)
		buffer = lock_remembered_leaf(index, entry, BT_READ, offset);
	last_transaction = MyProc->vxid.lxid;
	if (BufferIsValid(buffer))
		return buffer;

	key = _bt_mkscankey(index, &entry->header);
	_bt_freestack(_bt_search(index, NULL, key, &buffer, BT_READ));
	pfree(key);
	if (BufferIsValid(buffer))
	{
		RelationSetTargetBlock(index, BufferGetBlockNumber(buffer));
		*offset = place_on_page(BufferGetPage(buffer), entry);
	}
	return buffer;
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
	buffer = lock_leaf_for_search(index, &wanted, &offset);
	if (!BufferIsValid(buffer))
		return LEAF_NO_ENTRY;

	page = BufferGetPage(buffer);
	answer = P_LEFTMOST(BTPageGetOpaque(page)) ? LEAF_NO_ENTRY : LEAF_CANNOT_TELL;
	while (offset-- > P_FIRSTDATAKEY(BTPageGetOpaque(page)))
	{
		LeafEntry  *entry = entry_at(page, offset);

		if (entry->entity != wanted.entity || entry->attribute != wanted.attribute || entry->state != wanted.state)
		{
			answer = LEAF_NO_ENTRY;
			break;
		}
		if (!ItemIdIsDead(PageGetItemId(page, offset)))
		{
			*tid = entry->header.t_tid;
			answer = LEAF_FOUND;
			break;
		}
	}
	_bt_relbuf(index, buffer);
	return answer;
}

/* Add an entry if it belongs on the leaf that was used last, and fits. */
bool
leaf_try_insert(Relation index, const SlotKey *key, ItemPointer tid)
{
	LeafEntry	entry = make_entry(key, *tid);
	xl_btree_insert record;
	Buffer		buffer = lock_remembered_leaf(index, &entry, BT_WRITE, &record.offnum);
	Page		page;

	if (!BufferIsValid(buffer))
		return false;
	page = BufferGetPage(buffer);
	if (PageGetFreeSpace(page) < sizeof(entry))
	{
		_bt_relbuf(index, buffer);
		return false;
	}

	CheckForSerializableConflictIn(index, NULL, BufferGetBlockNumber(buffer));

	START_CRIT_SECTION();
	if (PageAddItem(page, (Item) &entry, sizeof(entry), record.offnum, false, false) == InvalidOffsetNumber)
		elog(PANIC, "could not add an entry to index \"%s\"", RelationGetRelationName(index));
	MarkBufferDirty(buffer);
	if (RelationNeedsWAL(index))
	{
		XLogBeginInsert();
		XLogRegisterData(&record, SizeOfBtreeInsert);
		XLogRegisterBuffer(0, buffer, REGBUF_STANDARD);
		XLogRegisterBufData(0, &entry, sizeof(entry));
		PageSetLSN(page, XLogInsert(RM_BTREE_ID, XLOG_BTREE_INSERT_LEAF));
	}
	END_CRIT_SECTION();

	_bt_relbuf(index, buffer);
	return true;
}
