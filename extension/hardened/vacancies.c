/*-------------------------------------------------------------------------
 *
 * vacancies.c
 *		Remembers where in a slot no live row can start.
 *
 * Heap does not call a version dead until the transaction that replaced it has
 * ended, so a load that keeps evicting its own rows would walk over more and
 * more of their index entries.  But once we have replaced a live row, no other
 * live row starts inside its period, and nobody else can put one there until we
 * end: they would have to wait for us.  So a search can step over that stretch.
 *
 * Rows that others committed can have gaps between them, which anyone may fill.
 * So we do not note those as we replace them.  A search that has had to pass
 * many notes that it found none of our own rows there; see incumbents.c.
 *
 * This changes nothing in the index and has no part in reads.  Forgetting is
 * always safe, and is how memory is bounded and rollbacks are dealt with.
 *
 *-------------------------------------------------------------------------
 */
#include "postgres.h"

#include "access/xact.h"
#include "hardened/hardened.h"
#include "lib/rbtree.h"
#include "utils/memutils.h"

/* 2 MB of them. */
#define MOST_VACANCIES 16384

typedef enum Note
{
	NOTE_VACANT,				/* no live row starts here */
	NOTE_SOLE,					/* at most one does */
	NOTE_NONE_OF_OURS,			/* none does that this transaction wrote */
} Note;

typedef struct SlotName
{
	Oid			relid;
	int32		entity;
	Digest		attribute;
	int32		note;			/* each Note has its own stretches */
} SlotName;

/* The positions from first to last.  Those of one slot neither overlap nor touch. */
typedef struct Vacancy
{
	RBTNode		node;
	SlotName	slot;
	int64		first;
	int64		last;
} Vacancy;

static MemoryContext vacancy_context;
static RBTree *vacancies;		/* NULL while there are none */
static int	vacancy_count;
static SubTransactionId last_vacated_in;

static int
compare_vacancies(const RBTNode *left, const RBTNode *right, void *argument)
{
	const Vacancy *a = (const Vacancy *) left;
	const Vacancy *b = (const Vacancy *) right;
	int			order = memcmp(&a->slot, &b->slot, sizeof(SlotName));

	return order != 0 ? order : (a->first > b->first) - (a->first < b->first);
}

static void
combine_vacancies(RBTNode *existing, const RBTNode *added, void *argument)
{
	elog(ERROR, "two vacancies start at one position");
}

static RBTNode *
allocate_vacancy(void *argument)
{
	vacancy_count++;
	return MemoryContextAlloc(vacancy_context, sizeof(Vacancy));
}

static void
free_vacancy(RBTNode *node, void *argument)
{
	vacancy_count--;
	pfree(node);
}

static void
forget_vacancies(void)
{
	if (vacancies == NULL)
		return;
	vacancies = NULL;
	vacancy_count = 0;
	MemoryContextReset(vacancy_context);
}

static void
forget_at_end(XactEvent event, void *argument)
{
	forget_vacancies();
}

static void
forget_at_rollback(SubXactEvent event, SubTransactionId subtransaction, SubTransactionId parent, void *argument)
{
	if (event == SUBXACT_EVENT_ABORT_SUB && last_vacated_in >= subtransaction)
		forget_vacancies();
}

void
vacancies_initialize(void)
{
	vacancy_context = AllocSetContextCreate(TopMemoryContext, "epistemic vacancies", ALLOCSET_DEFAULT_SIZES);
	RegisterXactCallback(forget_at_end, NULL);
	RegisterSubXactCallback(forget_at_rollback, NULL);
}

static Vacancy
vacancy_at(Relation rel, const Fact *fact, int64 position)
{
	return (Vacancy) {
		.slot = {RelationGetRelid(rel), fact->entity, digest_of_attribute(fact->attribute)},
		.first = position, .last = position,
	};
}

/* The slot's last vacancy that starts no later than "from" and lasts until "to", or NULL. */
static Vacancy *
vacancy_reaching(Vacancy probe, int64 from, int64 to)
{
	Vacancy    *found;

	probe.first = from;
	found = (Vacancy *) rbt_find_less(vacancies, &probe.node, true);
	if (found == NULL || memcmp(&found->slot, &probe.slot, sizeof(SlotName)) != 0 || found->last < to)
		return NULL;
	return found;
}

static void
keep_vacancy(Vacancy vacancy)
{
	bool		is_new;

	if (vacancy_count >= MOST_VACANCIES)
		forget_vacancies();
	else
		(void) rbt_insert(vacancies, &vacancy.node, &is_new);
}

/* Can another live row have its position?  One would end at that instant, and the other start just after. */
static bool
may_share_position(const Period *period)
{
	return period->lower.nudge == NUDGE_JUST_AFTER || (period->lower.time == DT_NOBEGIN && period->lower.nudge == NUDGE_NONE) ||
		slot_key_position(period->upper.time) <= slot_key_position(period->lower.time);
}

/* The note that the row's position was vacant when it came, and has had no other since; or NULL. */
static Vacancy *
sole_occupant_note(Relation rel, const Fact *fact)
{
	int64		position = slot_key_position(fact->valid_time.lower.time);
	Vacancy		probe;

	if (vacancies == NULL)
		return NULL;
	probe = vacancy_at(rel, fact, position);
	probe.slot.note = NOTE_SOLE;
	return vacancy_reaching(probe, position, position);
}

/* Of a live row. */
bool
has_position_to_itself(Relation rel, const Fact *fact)
{
	return !may_share_position(&fact->valid_time) || sole_occupant_note(rel, fact) != NULL;
}

/* Note the positions from start up to but not including end. */
static void
note_stretch(Relation rel, const Fact *fact, Note note, int64 start, int64 end)
{
	Vacancy		vacancy;
	Vacancy    *neighbour;

	if (start >= end)
		return;

	if (vacancies == NULL)
	{
		MemoryContext caller = MemoryContextSwitchTo(vacancy_context);

		vacancies = rbt_create(sizeof(Vacancy), compare_vacancies, combine_vacancies,
							   allocate_vacancy, free_vacancy, NULL);
		last_vacated_in = InvalidSubTransactionId;
		MemoryContextSwitchTo(caller);
	}
	last_vacated_in = Max(last_vacated_in, GetCurrentSubTransactionId());

	vacancy = vacancy_at(rel, fact, start);
	vacancy.slot.note = note;
	vacancy.last = end - 1;
	while ((neighbour = vacancy_reaching(vacancy, end, start == PG_INT64_MIN ? start : start - 1)) != NULL)
	{
		vacancy.first = Min(vacancy.first, neighbour->first);
		vacancy.last = Max(vacancy.last, neighbour->last);
		rbt_delete(vacancies, &neighbour->node);
	}
	keep_vacancy(vacancy);
}

/* The first position at which a row that follows the period can start. */
static int64
position_after(const Period *period)
{
	int64		end = slot_key_position(period->upper.time);

	return period->upper.nudge == NUDGE_UNBOUNDED_ABOVE ? end + 1 : end;
}

/* We have replaced this live row, under the slot lock. */
void
note_vacated(Relation rel, const Fact *fact)
{
	int64		start = slot_key_position(fact->valid_time.lower.time);
	int64		end = position_after(&fact->valid_time);

	if (fact->valid_time.empty)
		return;
	if (has_position_to_itself(rel, fact))
		end = Max(end, start + 1);
	else
		start++;
	note_stretch(rel, fact, NOTE_VACANT, start, end);
}

/* This row of ours has beaten all that it overlaps, so no other starts inside it. */
void
note_covered(Relation rel, const Fact *fact)
{
	note_stretch(rel, fact, NOTE_VACANT, slot_key_position(fact->valid_time.lower.time) + 1,
				 position_after(&fact->valid_time));
}

void
note_none_of_ours(Relation rel, const Fact *fact, int64 start, int64 end)
{
	note_stretch(rel, fact, NOTE_NONE_OF_OURS, start, end);
}

static Vacancy *
stretch_around(Relation rel, const Fact *fact, Note note, int64 position)
{
	Vacancy		probe;

	if (vacancies == NULL)
		return NULL;
	probe = vacancy_at(rel, fact, position);
	probe.slot.note = note;
	return vacancy_reaching(probe, position, position);
}

/* Returns false if no stretch had the position. */
static bool
take_position(Relation rel, const Fact *fact, Note note, int64 position)
{
	Vacancy    *found = stretch_around(rel, fact, note, position);
	Vacancy		rest;

	if (found == NULL)
		return false;
	rest = *found;
	rest.first = position + 1;
	if (found->first < position)
		found->last = position - 1;
	else
		rbt_delete(vacancies, &found->node);
	if (rest.first <= rest.last)
		keep_vacancy(rest);
	return true;
}

/* This row has become live. */
void
note_occupied(Relation rel, const Fact *fact)
{
	int64		position = slot_key_position(fact->valid_time.lower.time);
	Vacancy		sole;

	if (vacancies == NULL || fact->valid_time.empty)
		return;
	(void) take_position(rel, fact, NOTE_SOLE, position);
	(void) take_position(rel, fact, NOTE_NONE_OF_OURS, position);
	if (!take_position(rel, fact, NOTE_VACANT, position))
		return;

	sole = vacancy_at(rel, fact, position);
	sole.slot.note = NOTE_SOLE;
	if (vacancies != NULL && may_share_position(&fact->valid_time))
		keep_vacancy(sole);
}

/*
 * Is it known that no live row of the fact's slot starts between *start and the
 * position?  With only_ours, rows of other transactions do not count.
 */
bool
find_vacancy(Relation rel, const Fact *fact, int64 position, bool only_ours, int64 *start)
{
	Vacancy    *found = only_ours ? stretch_around(rel, fact, NOTE_NONE_OF_OURS, position) : NULL;

	if (found == NULL)
		found = stretch_around(rel, fact, NOTE_VACANT, position);
	if (found != NULL)
		*start = found->first;
	return found != NULL;
}
