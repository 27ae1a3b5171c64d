/*-------------------------------------------------------------------------
 *
 * arbitrate.c
 *		Decides between a candidate and the live rows that it overlaps.
 *
 * Writers exclude each other as they do in a unique index.  A short lock on
 * the slot covers the search for incumbents, their eviction and the new index
 * entry.  From then on the uncommitted rows themselves stand in the way: the
 * next writer finds them, lets go of the slot and waits for their transaction.
 * So a transaction holds at most one slot lock, however many rows it writes,
 * and waits show up in pg_locks and in deadlock detection.
 *
 *-------------------------------------------------------------------------
 */
#include "postgres.h"

#include "access/htup_details.h"
#include "hardened/hardened.h"
#include "miscadmin.h"
#include "storage/lmgr.h"

/*
 * The tag is a tuple's, with the entity as block and part of the attribute's
 * hash as offset.  Its top bit keeps it clear of every real tuple, and SQL
 * cannot take such a lock as it could an advisory one.
 */
static LOCKTAG
lock_slot(Write *write, const SlotKey *key)
{
	LOCKTAG		tag;

	SET_LOCKTAG_TUPLE(tag, MyDatabaseId, RelationGetRelid(write->rel),
					  DatumGetUInt32(key->column[KEY_ENTITY]),
					  (uint16) (DatumGetUInt32(key->column[KEY_ATTRIBUTE]) | 0x8000));
	(void) LockAcquire(&tag, ExclusiveLock, false, false);
	return tag;
}

static void
unlock_slot(const LOCKTAG *tag)
{
	LockRelease(tag, ExclusiveLock, false);
}

static void
store_candidate(Write *write, Candidate *candidate)
{
	if (!candidate->stored)
		heap_am->tuple_insert(write->rel, candidate->slot, write->cid, candidate->options, candidate->bistate);
	candidate->stored = true;
}

/*
 * Enter a row that has no one to beat.  The lock is still needed: if this is a
 * new version of a live row, a search in progress could otherwise miss the
 * entry and then find the old version dead.
 */
void
admit_unopposed(Write *write, Candidate *candidate)
{
	LOCKTAG		tag;

	store_candidate(write, candidate);
	tag = lock_slot(write, &candidate->key);
	slot_index_add(write, &candidate->key, &candidate->slot->tts_tid);
	unlock_slot(&tag);
}

/* The first incumbent that the candidate does not beat, or NULL. */
static Incumbent *
find_survivor(Write *write, const Candidate *candidate, List *incumbents)
{
	foreach_ptr(Incumbent, incumbent, incumbents)
	{
		if (!challenger_wins(&candidate->fact, &incumbent->fact,
							 HeapTupleHeaderGetRawXmin(incumbent->tuple->t_data),
							 write->last_writer_wins, &incumbent->reason))
			return incumbent;
	}
	return NULL;
}

/* The first incumbent that cannot be locked without waiting, or NULL. */
static Incumbent *
lock_incumbents(Write *write, List *incumbents)
{
	foreach_ptr(Incumbent, incumbent, incumbents)
	{
		if (!lock_incumbent(write, incumbent, LockWaitSkip))
			return incumbent;
	}
	return NULL;
}

/* Make the candidate live, evicting all that it overlaps, or raise NEW_LOSES. */
void
arbitrate(Write *write, Candidate *candidate)
{
	if (!period_is_open(&candidate->fact.sys_time) || candidate->fact.valid_time.empty)
	{
		admit_unopposed(write, candidate);
		return;
	}

	for (;;)
	{
		LOCKTAG		tag = lock_slot(write, &candidate->key);
		TransactionId wait_for;
		List	   *incumbents = find_incumbents(write, candidate, &wait_for);
		Incumbent  *obstacle;

		CHECK_FOR_INTERRUPTS();
		stress_caches();
		if (TransactionIdIsValid(wait_for))
		{
			unlock_slot(&tag);
			XactLockTableWait(wait_for, write->rel, NULL, XLTW_None);
			continue;
		}

		obstacle = find_survivor(write, candidate, incumbents);
		if (obstacle != NULL)
		{
			unlock_slot(&tag);
			refuse_loser(obstacle->reason);
		}

		/* Whoever holds a lock on one of the rows may want this slot next. */
		obstacle = lock_incumbents(write, incumbents);
		if (obstacle != NULL)
		{
			unlock_slot(&tag);
			(void) lock_incumbent(write, obstacle, LockWaitBlock);
			continue;
		}

		/* A subscriber must get the winner first, to evict the losers itself. */
		store_candidate(write, candidate);
		foreach_ptr(Incumbent, loser, incumbents)
			evict(write, loser, candidate);
		slot_index_add(write, &candidate->key, &candidate->slot->tts_tid);
		unlock_slot(&tag);
		return;
	}
}
