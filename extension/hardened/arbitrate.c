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

#include "access/xact.h"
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
	if (candidate->stored)
		return;
	if (candidate->token != 0)
		heap_am->tuple_insert_speculative(write->rel, candidate->slot, write->cid, candidate->options,
										  candidate->bistate, candidate->token);
	else if (candidate->replaces == NULL)
		heap_am->tuple_insert(write->rel, candidate->slot, write->cid, candidate->options, candidate->bistate);
	else if (replace_row(write, candidate->replaces, candidate->slot) != TM_Ok)
	{
		/* The row is locked, so only a foreign key's second snapshot can object. */
		ereport(ERROR,
				errcode(ERRCODE_T_R_SERIALIZATION_FAILURE),
				errmsg("could not serialize access due to concurrent update"));
	}
	candidate->stored = true;
}

/* Under the slot lock. */
static void
enter_candidate(Write *write, Candidate *candidate)
{
	if (!candidate->entered)
		slot_index_add(write, &candidate->key, &candidate->slot->tts_tid);
	candidate->entered = true;
	if (period_is_open(&candidate->fact.sys_time))
		note_occupied(write->rel, &candidate->fact);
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

	check_placement(write, &candidate->fact);
	tag = lock_slot(write, &candidate->key);
	store_candidate(write, candidate);
	enter_candidate(write, candidate);
	unlock_slot(&tag);
}

static bool
has_to_compete(const Candidate *candidate)
{
	return period_is_open(&candidate->fact.sys_time) && !candidate->fact.valid_time.empty;
}

/*
 * Wait until no transaction in progress has a say in the contest.  Returns
 * with the slot locked, and with the rows that the candidate beats locked and
 * added to the write's evictions.
 */
static Contest
settle_contest(Write *write, const Candidate *candidate, LOCKTAG *tag)
{
	int64		first = write->eviction_count;

	check_placement(write, &candidate->fact);
	for (;;)
	{
		Contest		contest;
		int64		next = first;

		*tag = lock_slot(write, &candidate->key);
		contest = hold_contest(write, candidate);
		CHECK_FOR_INTERRUPTS();
		stress_caches();
		while (next < write->eviction_count && lock_loser(write, &write->evictions[next], LockWaitSkip))
			next++;
		if (next == write->eviction_count && !TransactionIdIsValid(contest.wait_for))
			return contest;

		/* Whoever we wait for may want this slot next. */
		unlock_slot(tag);
		if (contest.wait_token != 0)
			SpeculativeInsertionWait(contest.wait_for, contest.wait_token);
		else if (TransactionIdIsValid(contest.wait_for))
			XactLockTableWait(contest.wait_for, write->rel, NULL, XLTW_None);
		else
			(void) lock_loser(write, &write->evictions[next], LockWaitBlock);
		write->eviction_count = first;
	}
}

/*
 * A speculative row takes its place in the slot before it goes into the unique
 * indexes, as any other row does; the opposite order would deadlock with them.
 * It evicts nothing and is not refused until it is confirmed.
 */
void
reserve_slot(Write *write, Candidate *candidate)
{
	int64		first = write->eviction_count;
	LOCKTAG		tag;

	if (!has_to_compete(candidate))
	{
		admit_unopposed(write, candidate);
		return;
	}
	(void) settle_contest(write, candidate, &tag);
	write->eviction_count = first;
	store_candidate(write, candidate);
	enter_candidate(write, candidate);
	unlock_slot(&tag);
}

/* The old version of a row that moves. */
static void
vacate_old_period(Write *write, ItemPointerData tid)
{
	StoredRow  *old = fetch_stored_row(write->rel, tid);

	if (written_by_us(old->tuple) && period_is_open(&old->fact.sys_time))
		note_vacated(write->rel, &old->fact);
}

/*
 * Make the candidate live, evicting all that it overlaps, or raise NEW_LOSES.
 *
 * The losers of a new row end where it starts.  A subscriber gets that row
 * first and makes the same evictions itself.  The losers of an updated row end
 * now, which a subscriber could not work out, so it gets those first.
 */
void
arbitrate(Write *write, Candidate *candidate)
{
	int64		first = write->eviction_count;
	TimestampTz end = candidate->fact.sys_time.lower.time;
	LOCKTAG		tag;
	Contest		contest;

	if (!has_to_compete(candidate))
	{
		admit_unopposed(write, candidate);
		return;
	}

	contest = settle_contest(write, candidate, &tag);
	if (contest.lost)
	{
		unlock_slot(&tag);
		refuse_loser(contest.reason);
	}

	if (candidate->replaces == NULL)
		store_candidate(write, candidate);
	else
	{
		end = Max(end, GetCurrentTransactionStartTimestamp());
		vacate_old_period(write, *candidate->replaces->old);
	}
	for (int64 i = first; i < write->eviction_count; i++)
	{
		CHECK_FOR_INTERRUPTS();
		evict(write, &write->evictions[i], candidate->replaces ? end_sent_for(write, &write->evictions[i], end) : end);
	}
	store_candidate(write, candidate);
	enter_candidate(write, candidate);
	if (GUARD(all_incumbents) && write->eviction_count - first > FEW_REPLACED_ROWS)
		note_covered(write->rel, &candidate->fact);
	unlock_slot(&tag);

	if (write->writer.replicating)
		claim_closed_rows(write, candidate);
	for (int64 i = first; i < write->eviction_count; i++)
		write->evictions[i].winner = candidate->slot->tts_tid;
}
