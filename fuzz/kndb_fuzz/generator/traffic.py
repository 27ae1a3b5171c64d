"""Scripts of mostly honest writes that crowd a few keys, from one to three sessions, in a prepared state.

They look for the bugs that need no trick, only a state or a schedule that is hard to reach.
"""

from collections.abc import Sequence

from kndb_fuzz.generator import actions, context, honest, incidents, layouts, nesting, schema, states
from kndb_fuzz.generator.case import Case, Client, weighted
from kndb_fuzz.generator.odds import MOSTLY, OFTEN, SELDOM, SOMETIMES
from kndb_fuzz.generator.schedules import RACERS
from kndb_fuzz.generator.weights import PUT, TABLE
from kndb_fuzz.generator.workers import Worker
from kndb_fuzz.generator.world import Action
from kndb_harness.sql.incidents import Incident
from kndb_harness.sql.script import MAIN

_SESSIONS = (1, 1, 2, 2, 3)
#: Some scripts have few of the parts and some many. Three rare ones then meet twice as often.
_RICHNESS = (0.4, 1, 1.8)
_TICKS_WITH_A_REPLICA = 150
_BODIES = (honest.put, honest.put, honest.correct, honest.lock, honest.upsert, nesting.in_block)


def _one_of(options: Sequence[Action]) -> Action:
    return lambda case, actor: case.pick(options)(case, actor)


def _has_part(case: Case, chance: float) -> bool:
    return case.chance(chance * case.settled("richness", _RICHNESS))


def _writes(case: Case, *, without: Action | None = None) -> tuple[Action, ...]:
    """The kinds of write that this script keeps to."""
    entries = (entry for entry in TABLE if entry.write and entry.action is not without)
    return weighted({e.in_traffic: e.write for e in entries if e is PUT or case.chance(MOSTLY)})


def _begin(case: Case, share: float = 1) -> Client:
    """Chooses the script's main writer and its table, and prepares a state."""
    actor, case.crowded = actions.take_turn(case), True
    for entry in TABLE:
        if entry.start and _has_part(case, entry.start * share):
            case.role = actor.role
            entry._replace(session="").in_traffic(case, actor)
    return actor


def _set_off(write: Action, other: Action) -> Action:
    """A write during which the table's code runs. If that is a pause, another session works meanwhile."""

    def run(case: Case, actor: Client) -> None:
        with nesting.gate(case, actor):
            nesting.arm(case, actor)
            write(case, actor)
            for _ in range(1 + case.below(2) if case.objects["pause", ""] else 0):
                other(case, Client(actor.role, "meanwhile"))

    return run


def _work(case: Case, main: Client, step: Action, ticks: int) -> None:
    """Most sessions have the main writer's role, which can then correct all that it has written."""
    workers = [
        Worker(Client(actions.attacker(case).role if case.chance(OFTEN) else main.role, session), step)
        for session in (MAIN, "b", "c")[: case.pick(_SESSIONS)]
    ]
    worker = workers[0]
    for _ in range(ticks):
        worker = case.pick(workers) if case.chance(MOSTLY) else worker
        worker.tick(case)
    for worker in workers:
        worker.finish(case)


def followed(case: Case) -> None:
    """A replica is slow to start and follows no DDL, so its script is long and does nothing but write."""
    if not (replica := incidents.choose(case, {Incident.SUBSCRIBE: 3, Incident.STANDBY: 1})):
        return traffic(case)
    actor = _begin(case, share=0.6)
    states.release_snapshot(case, actor)
    incidents.happen(case, actor, replica)
    _work(case, actor, _one_of(_writes(case, without=actions.wrapped_write)), _TICKS_WITH_A_REPLICA)


def traffic(case: Case) -> None:
    actor = _begin(case)
    kept = _writes(case)
    others: tuple[Action, ...] = weighted(
        {e.in_traffic: e.meanwhile[1] for e in TABLE if _has_part(case, e.meanwhile[0])}
    )
    if (owner := case.owner()) and case.chance(SELDOM):
        nesting.plant(case, Client(owner), _BODIES)
        others += (_set_off(_one_of(kept), _one_of((*kept, *others))),) * 6
    _work(case, actor, _one_of((*kept, *others)), case.pick(case.world.mix.ticks))
    states.release_snapshot(case, actor)
    if case.chance(MOSTLY if case.known("partition", case.table.name) else SOMETIMES):
        _assault(case, actor)
    if case.chance(OFTEN) or any(step.session == "ddl" for step in case.steps):
        incidents.inspect(case, actor)
    incidents.aftermath(case, actor, PUT.in_traffic)


def _assault(case: Case, actor: Client) -> None:
    """Tries to lose or change the rows that the traffic has left."""
    if case.chance(SOMETIMES):
        states.duplicate(case, actor)
    actions.by_owner(case, actor, layouts.assault)
    attempts: list[Action] = [honest.meddle] * case.pick((0, 3, 6))
    if case.chance(OFTEN):
        attempts += case.world.intrusions
    for attempt in attempts:
        attempt(case, Client(case.pick((actor.role, case.owner() or actor.role))))
    PUT.in_traffic(case, actor)


def small_race(case: Case) -> None:
    """So few steps that the search can run them in every order."""
    actor = _begin(case, share=0.3)
    for _ in range(case.below(4)):
        PUT.in_traffic(case, actor)
    case.careful = True
    left, right = (Client(actor.role, session) for session in RACERS)
    write, count = _one_of(_writes(case)), case.pick((1, 2))
    context.begin(case, left, case.pick(context.ISOLATION_LEVELS))
    for _ in range(count):
        write(case, left)
    case.emit(left, case.pick(("COMMIT", "COMMIT", "ROLLBACK")))
    if count == 1 and case.chance(MOSTLY):
        context.begin(case, right, case.pick(context.ISOLATION_LEVELS))
        write(case, right)
        return case.emit(right, "COMMIT")
    for _ in range(1 + case.below(2)):
        if case.owner() and case.chance(SOMETIMES):
            actions.by_owner(case, right, schema.maintain)
        else:
            write(case, right)
