"""Cuts a history into changes of the committed state, each with the transactions that may be in it."""

from collections import defaultdict
from collections.abc import Collection, Iterator
from typing import NamedTuple

from kndb_harness.catalog.mentions import mentions
from kndb_harness.judging.history import Event, History
from kndb_harness.sql.incidents import LOOKS, incident_of
from kndb_harness.sql.shape import shape_of
from kndb_subjects.contract.state import State

_CAN_COMMIT_MIDWAY = ("CallStmt", "DoStmt")
_UNDONE = ("ROLLBACK", "ROLLBACK PREPARED", "PREPARE TRANSACTION")


class Commit(NamedTuple):
    before: State
    after: State
    position: int
    events: tuple[Event, ...]
    roles: frozenset[str]
    several: bool  # committed states may have come and gone unseen


def has_ended(event: Event) -> bool:
    """Its transaction. COMMIT AND CHAIN starts another at once."""
    return not event.in_transaction or event.tag == "COMMIT"


def may_have_committed(event: Event) -> bool:
    if incident_of(event.step.sql) in LOOKS:
        return False
    return event.tag not in _UNDONE if event.ok else shape_of(event.step.sql).kind in _CAN_COMMIT_MIDWAY


def commits(history: History, committing: Collection[str] = ()) -> Iterator[Commit]:
    """`committing` names the procedures that commit as they go. Nothing is given past a trespass."""
    before, ended, count = history.start, list[Event](), 0
    pending: defaultdict[object, list[Event]] = defaultdict(list)
    for position, event in enumerate(history.events):
        if event.trespass:
            return
        pending[event.step.connection].append(event)
        if event.tag == "PREPARE TRANSACTION":
            pending[event.step.role] += pending.pop(event.step.connection)
        elif has_ended(event):
            mine = pending.pop(event.step.connection)
            if may_have_committed(event):
                ended += pending.pop(event.step.role, []) if event.tag == "COMMIT PREPARED" else []
                ended += mine
                count += 1 + _commits_midway(event, committing)
        if event.after is not None:
            midway = [step for step in event.waiting if shape_of(step.sql).kind in _CAN_COMMIT_MIDWAY]
            roles = frozenset(step.role for step in (*(earlier.step for earlier in ended), *midway))
            yield Commit(before, event.after, position, tuple(ended) or (event,), roles, count > 1)
            before, ended, count = event.after, [], 0


def commits_in_block(sql: str) -> bool:
    return shape_of(sql).kind == "DoStmt" and "commit" in mentions(sql).names


def _commits_midway(event: Event, committing: Collection[str]) -> bool:
    shape, sql = shape_of(event.step.sql), event.step.sql.lower()
    return commits_in_block(event.step.sql) or (
        shape.kind in _CAN_COMMIT_MIDWAY and any(name in sql for name in committing)
    )
