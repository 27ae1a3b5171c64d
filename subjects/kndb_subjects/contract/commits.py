"""Cuts a history into changes of the committed state, each with the transactions that may be in it."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from kndb_harness.catalog.mentions import mentions
from kndb_harness.judging.history import Event, History
from kndb_harness.sql.incidents import LOOKS, incident_of
from kndb_harness.sql.script import Step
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


def commits(history: History) -> Iterator[Commit]:
    """Nothing is given past a trespass."""
    before, ended, count = history.start, list[Event](), 0
    pending: defaultdict[object, list[Event]] = defaultdict(
        list
    )  # by connection, or by a prepared one's name
    for position, event in enumerate(history.events):
        if event.trespass:
            return
        pending[event.step.connection].append(event)
        if has_ended(event):
            mine, name = pending.pop(event.step.connection), shape_of(event.step.sql).tree.get("gid", "")
            if event.tag == "PREPARE TRANSACTION":
                pending[name] = mine
            elif may_have_committed(event):
                ended += pending.pop(name, []) if event.tag == "COMMIT PREPARED" else []
                ended += mine
                count += 1
        if event.after is not None:
            writers = [earlier.step for earlier in ended if earlier.tag != "COMMIT PREPARED"]
            roles = frozenset(step.role for step in (*writers, *calls_among(event.waiting)))
            several = count > 1 or event.after.midway or any(commits_in_block(step.sql) for step in writers)
            yield Commit(before, event.after, position, tuple(ended) or (event,), roles, several)
            before, ended, count = event.after, [], 0


def calls_among(steps: Iterable[Step]) -> list[Step]:
    """Those that can commit before they end."""
    return [step for step in steps if shape_of(step.sql).kind in _CAN_COMMIT_MIDWAY]


def commits_in_block(sql: str) -> bool:
    return shape_of(sql).kind == "DoStmt" and "commit" in mentions(sql).names
