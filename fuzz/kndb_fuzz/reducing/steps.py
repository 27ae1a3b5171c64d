"""Candidates with fewer steps, fewer sessions, or humbler roles."""

import dataclasses
import itertools
from collections.abc import Collection, Iterator, Sequence
from typing import TypeVar

from kndb_fuzz.generator.world import World
from kndb_harness.judging.history import History
from kndb_harness.judging.violation import Violation
from kndb_harness.sql.incidents import OF_A_SESSION, Incident, incident_of
from kndb_harness.sql.script import MAIN, Script, Step
from kndb_harness.sql.shape import shape_of

T = TypeVar("T")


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


def regroupings(script: Script, roles: Collection[str], world: World) -> Iterator[Script]:
    attackers = list(world.privileges)
    connections = list(dict.fromkeys(step.connection for step in script))
    control = [shape_of(step.sql).kind == "TransactionStmt" for step in script]
    for chosen in (connections, *([connection] for connection in connections)):
        yield tuple(
            s
            for s, is_control in zip(script, control, strict=True)
            if not is_control or s.connection not in chosen
        )
    yield tuple(dataclasses.replace(step, session=MAIN) for step in script)
    # The same work, one session after another.
    for order in itertools.islice(itertools.permutations(connections), 6):
        yield tuple(
            dataclasses.replace(s, session=MAIN)
            for s in sorted(script, key=lambda s: order.index(s.connection))
        )
    yield from _plainest_races(script, connections)
    humbler = [role for role in attackers if role in roles or role == world.seeder]
    for role in humbler:
        for connection in connections:
            if connection[1] in attackers and connection[1] != role:
                yield tuple(
                    dataclasses.replace(s, role=role) if s.connection == connection else s for s in script
                )
                apart = f"{connection[0]}2"[-8:]
                yield tuple(
                    dataclasses.replace(s, role=role, session=apart) if s.connection == connection else s
                    for s in script
                )
        for index, step in enumerate(script if len(script) <= 8 and role in attackers[:2] else ()):
            if step.role in attackers:
                yield replaced(script, index, dataclasses.replace(step, role=role))


def _plainest_races(script: Script, connections: Sequence[tuple[str, str]]) -> Iterator[Script]:
    """One transaction, during which the others do all their work: after its own, or after its snapshot."""
    control = [at for at, step in enumerate(script) if shape_of(step.sql).kind == "TransactionStmt"]
    if not control or len(connections) < 2:
        return
    earlier = script[: control[0]]
    work = [step for at, step in enumerate(script) if at > control[0] and at not in control]
    for connection in connections:
        own = [step for step in work if step.connection == connection]
        others = [step for step in work if step.connection != connection]
        begin, snapshot, look, commit = (
            Step(*connection, sql)
            for sql in ("BEGIN", "BEGIN ISOLATION LEVEL REPEATABLE READ", "SELECT 1", "COMMIT")
        )
        yield (*earlier, begin, *own, *others, commit)
        yield (*earlier, snapshot, look, *others, *own, commit)


def replaced(items: tuple[T, ...], index: int, *replacement: T) -> tuple[T, ...]:
    return (*items[:index], *replacement, *items[index + 1 :])
