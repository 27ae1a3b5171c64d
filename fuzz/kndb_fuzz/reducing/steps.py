"""Candidates with fewer steps, fewer sessions, or roles with fewer privileges."""

import functools
import itertools
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from typing import TypeVar

from kndb_fuzz.generator.world import World
from kndb_harness.judging.history import History
from kndb_harness.judging.violation import Violation
from kndb_harness.sql.incidents import OF_A_SESSION, Incident, incident_of
from kndb_harness.sql.script import MAIN, Script, Step
from kndb_harness.sql.shape import shape_of

T = TypeVar("T")
_STEPS_OF_A_RACE = 4


def without_chunks(items: Sequence[T]) -> Iterator[tuple[T, ...]]:
    """The items less a half, then less a quarter, and so on down to less one."""
    size = (len(items) + 1) // 2
    while size:
        for start in range(0, len(items), size):
            yield (*items[:start], *items[start + size :])
        size = (size + 1) // 2 if size > 1 else 0


def cut_after(script: Script, history: History, violations: Sequence[Violation]) -> Iterator[Script]:
    for violation in violations[:2]:
        guilty = {event.index for event in violation.events}
        yield tuple(script[index] for index in sorted(guilty))
        yield script[: 1 + max(event.index for event in history.events[: violation.position + 1])]


def removals(script: Script, history: History) -> Iterator[Script]:
    # These go first, if they can, as each may take longer than all the other steps.
    yield tuple(step for step in script if incident_of(step.sql) in (None, Incident.INSPECT, *OF_A_SESSION))
    failed = {event.index for event in history.events[:-1] if not event.ok and not event.in_transaction}
    yield tuple(step for index, step in enumerate(script) if index not in failed)
    yield from without_chunks(script)
    if len(script) <= 6:  # two steps that each make sense only with the other
        for pair in itertools.combinations(range(len(script)), 2):
            yield tuple(step for index, step in enumerate(script) if index not in pair)


def is_transaction_control(step: Step) -> bool:
    return shape_of(step.sql).kind == "TransactionStmt"


def regroupings(script: Script, roles: Collection[str], world: World) -> Iterator[Script]:
    connections = list(dict.fromkeys(step.connection for step in script))
    for chosen in (connections, *([connection] for connection in connections)):
        yield tuple(
            step for step in script if not (is_transaction_control(step) and step.connection in chosen)
        )
    yield tuple(replace(step, session=MAIN) for step in script)
    # The same work, one session after another.
    for order in itertools.islice(itertools.permutations(connections), 6):
        in_turn = sorted(script, key=lambda step: order.index(step.connection))
        yield tuple(replace(step, session=MAIN) for step in in_turn)
    yield from _simplest_races(script, connections)
    attackers = list(world.privileges)  # the one with the fewest privileges first
    for role in attackers:
        if role in roles or role == world.seeder:
            yield from _run_by(role, script, attackers)


def _run_by(role: str, script: Script, attackers: Sequence[str]) -> Iterator[Script]:
    """The role takes over another attacker's connection or, in a short script, a single step."""
    for session, other in dict.fromkeys(step.connection for step in script):
        if other in attackers and other != role:
            for name in (session, f"{session}2"[-8:]):  # the second keeps apart from the role's own steps
                yield tuple(
                    replace(step, role=role, session=name) if step.connection == (session, other) else step
                    for step in script
                )
    if len(script) <= 8 and role in attackers[:2]:
        for index, step in enumerate(script):
            if step.role in attackers:
                yield replaced(script, index, replace(step, role=role))


def _simplest_races(script: Script, connections: Sequence[tuple[str, str]]) -> Iterator[Script]:
    """One transaction, during which the others do all their work: after its own, or after its snapshot."""
    first = next((at for at, step in enumerate(script) if is_transaction_control(step)), None)
    if first is None or len(connections) < 2:
        return
    earlier, work = script[:first], list(itertools.filterfalse(is_transaction_control, script[first:]))
    for connection in connections:
        own = [step for step in work if step.connection == connection]
        others = [step for step in work if step.connection != connection]
        send = functools.partial(Step, *connection)
        snapshot = send("BEGIN ISOLATION LEVEL REPEATABLE READ"), send("SELECT 1")
        yield (*earlier, send("BEGIN"), *own, *others, send("COMMIT"))
        yield (*earlier, *snapshot, *others, *own, send("COMMIT"))


def self_races(script: Script) -> Iterator[Script]:
    """Where sessions interleave, one of their statements racing itself often does as well as all of them."""
    begin = next(filter(is_transaction_control, script), None)
    if begin and len(script) > _STEPS_OF_A_RACE and len({step.connection for step in script}) > 1:
        for work in dict.fromkeys(itertools.filterfalse(is_transaction_control, script)):
            mine, other = replace(work, session=MAIN), replace(work, session="b")
            yield Step(MAIN, work.role, begin.sql), mine, other, Step(MAIN, work.role, "COMMIT")


def replaced(items: tuple[T, ...], index: int, *replacement: T) -> tuple[T, ...]:
    return (*items[:index], *replacement, *items[index + 1 :])
