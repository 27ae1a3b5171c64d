"""Cuts a history into changes of the committed state, each with the transactions that may be in it."""

import itertools
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from kndb_harness.catalog.mentions import mentions
from kndb_harness.judging.history import Event, History
from kndb_harness.judging.transactions import intervals
from kndb_harness.sql.incidents import READ_ONLY, incident_of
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


def may_have_committed(event: Event) -> bool:
    if incident_of(event.step.sql) in READ_ONLY:
        return False
    return event.tag not in _UNDONE if event.ok else shape_of(event.step.sql).kind in _CAN_COMMIT_MIDWAY


def commits(history: History) -> Iterator[Commit]:
    """Nothing is given past a trespass."""
    before, judged = history.start, itertools.takewhile(lambda event: not event.trespass, history.events)
    for positions, transactions in intervals(judged):
        last = history.events[positions[-1]]
        committed = [ended for ended in transactions if may_have_committed(ended.events[-1])]
        events = tuple(event for ended in committed for event in (*ended.prepared, *ended.events))
        writers = [event.step for event in events if event.tag != "COMMIT PREPARED"]
        roles = frozenset(step.role for step in (*writers, *calls_among(last.waiting)))
        several = len(committed) > 1 or last.after.midway or any(commits_in_block(s.sql) for s in writers)
        yield Commit(before, last.after, positions[-1], events or (last,), roles, several)
        before = last.after


def calls_among(steps: Iterable[Step]) -> list[Step]:
    """The steps that can commit before they end."""
    return [step for step in steps if shape_of(step.sql).kind in _CAN_COMMIT_MIDWAY]


def commits_in_block(sql: str) -> bool:
    return shape_of(sql).kind == "DoStmt" and "commit" in mentions(sql).names
