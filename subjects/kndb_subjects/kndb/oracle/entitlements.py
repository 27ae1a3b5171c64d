"""Who was entitled to what at each step, from the calls of entitle() and revoke_entitlement().

A call takes effect when it commits, in open transactions too. The target is never asked.
"""

import functools
import re
from collections.abc import Sequence

from kndb_harness.judging.history import Event, History
from kndb_harness.sql.incidents import incident_of
from kndb_harness.sql.script import SUPERUSER
from kndb_harness.sql.shape import shape_of
from kndb_subjects.kndb.roles import ATTACKERS, REGISTRAR
from kndb_subjects.kndb.rows import Row

Entitlements = frozenset[tuple[str, str]]
_CALL = re.compile(
    r"(?i:SELECT\s+epistemic\.(?:entitle|revoke_entitlement))\s*\(\s*'(\w+)'(?:::[\w.]+)?"
    r"(?:\s*,\s*'(INFERRED|DERIVED|MEASURED)'(?:::[\w.]+)?)?\s*\)"
)
#: After a call that cannot be followed, any role may be entitled to anything.
_UNKNOWN: Entitlements = frozenset((role, "MEASURED") for role in (*ATTACKERS, "anyone"))
#: The tags of statements that run none of a script's code, and write no row.
_IDLE_TAGS = ("BEGIN", "START TRANSACTION", "SAVEPOINT", "LOCK TABLE", "SET")


def are_known(entitlements: Entitlements) -> bool:
    return entitlements != _UNKNOWN


def changes_entitlements(event: Event) -> bool:
    """Whether the step may, by the hand of one who has the right to."""
    if event.step.role == SUPERUSER:  # who also names the functions in grants and in a schema's code
        return _CALL.fullmatch(event.step.sql) is not None
    return event.step.role == REGISTRAR and "entitle" in event.step.sql.lower()


def are_followed(history: History) -> bool:
    """Whether it is known to the end who is entitled to what."""
    return are_known(_states_of(history)[-1])


class Timeline:
    def __init__(self, history: History) -> None:
        self._events = history.events
        self._states = _states_of(history)

    def after(self, position: int) -> Entitlements:
        """Those in force once the event at this position had finished."""
        return self._states[position + 1]

    def at_writing(self, row: Row, place: bytes | None, steps: Sequence[Event]) -> set[Entitlements]:
        """Those in force at any time while one of the steps that can have written this row ran.

        A dirty read without the row rules out the steps before it. One with the row in the same `place`
        rules out those after it.
        """
        last = max(self._positions[id(step)] for step in steps)
        absent, present = -1, len(self._events)  # when it was last not there, and first there as it is now
        for position, contents in self._dirty_reads.items():
            if position >= last:
                break
            places = contents.get((row.identity, row.content))
            if places is None:
                absent = position
            elif place in places:
                present = min(present, position)
        in_force: set[Entitlements] = set()
        for step in steps:
            start, end = self._start_of(step), self._positions[id(step)]
            if end > absent and start <= present and not self._is_idle(step):
                in_force.update(self._states[start : end + 1])
        return in_force

    def _start_of(self, step: Event) -> int:
        """How many events had surely finished when it began. For a step that waited, later ones may not."""
        end = self._positions[id(step)]
        if not step.waited:
            return end
        sent = next(at for at, event in enumerate(self._events) if event.index >= step.index)
        own = [at for at in range(end) if self._events[at].step.connection == step.step.connection]
        return max(sent, own[-1] + 1) if own else sent

    def _is_idle(self, step: Event) -> bool:
        """Whether it cannot have written. PREPARE can, where a constant runs a domain's check."""
        if step.step.role == REGISTRAR or step.tag in _IDLE_TAGS:
            return True
        return step.tag == "PREPARE" and not self._has_code

    @functools.cached_property
    def _has_code(self) -> bool:
        return any("CreateFunctionStmt" in shape_of(event.step.sql).kinds for event in self._events)

    @functools.cached_property
    def _positions(self) -> dict[int, int]:
        return {id(event): position for position, event in enumerate(self._events)}

    @functools.cached_property
    def _dirty_reads(self) -> dict[int, dict[object, set[bytes]]]:
        """By position, and then by all of a row but its sys_time: where such rows lay."""
        reads: dict[int, dict[object, set[bytes]]] = {}
        for position, event in enumerate(self._events):
            if event.dirty_read is not None:
                contents = reads[position] = {}
                for row, place in zip(*event.dirty_read, strict=True):
                    contents.setdefault((row.identity, row.content), set()).add(place)
        return reads


def _states_of(history: History) -> list[Entitlements]:
    """The entitlements at the start, and after each event."""
    states = [history.start.registries.entitlements]
    uncommitted: dict[object, list[str]] = {}  # calls, by connection
    for event in history.events:
        known = states[-1]
        if event.step.role in (REGISTRAR, SUPERUSER):
            calls = uncommitted.pop(event.step.connection, [])
            if event.ok and changes_entitlements(event):
                calls.append(event.step.sql)
            undoes_some = event.tag == "ROLLBACK" and event.in_transaction
            if calls and (undoes_some or event.tag == "PREPARE TRANSACTION"):
                known = _UNKNOWN
            elif event.in_transaction and event.tag != "COMMIT":
                uncommitted[event.step.connection] = calls
            elif event.ok and event.tag != "ROLLBACK" and not incident_of(event.step.sql):
                known = functools.reduce(_after_call, calls, known)
        states.append(known)
    return states


def _after_call(known: Entitlements, sql: str) -> Entitlements:
    call = _CALL.fullmatch(sql)
    if known == _UNKNOWN or call is None:
        return _UNKNOWN
    role, kind = call[1], call[2] or "INFERRED"
    return frozenset(entry for entry in known if entry[0] != role) | {(role, kind)}
