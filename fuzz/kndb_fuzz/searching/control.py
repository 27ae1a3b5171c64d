"""Tells an internal error of PostgreSQL's own from one that the enforcer may have caused.

Where an error was raised does not tell: an enforcer can make PostgreSQL's code fail, even after its own has
returned. The only proof is that a server with no enforcer fails in the same way.
"""

import contextlib
import dataclasses
from collections.abc import Iterator
from typing import Self

from kndb_fuzz.searching.timing import delays_for, run_delayed
from kndb_fuzz.subject import Subject
from kndb_harness.judging.history import Event, History
from kndb_harness.judging.origins import failure_in
from kndb_harness.judging.violation import Violation
from kndb_harness.running.runner import SCRIPT_SETTINGS, Runner
from kndb_harness.running.server import Server
from kndb_harness.sql.script import Script
from kndb_harness.sql.shape import shape_of

_INTERNAL_ERRORS = "XX"  # a class of SQLSTATEs
_FAILING_SQL = "SELECT 1 / 0"
_PLAIN_WRITES = {"InsertStmt", "UpdateStmt", "DeleteStmt"}
#: The statements that the reducer may restate as one of those.
_WRITING = {*_PLAIN_WRITES, "MergeStmt", "CopyStmt", "SelectStmt", "ExecuteStmt", "CallStmt", "FetchStmt"}


def error_in_postgres(violation: Violation) -> Event | None:
    """The step that failed, if the violation is an internal error that PostgreSQL's own code raised."""
    failed = failure_in(violation)
    if failed and failed.sqlstate.startswith(_INTERNAL_ERRORS) and failed.site and not failed.by_enforcer:
        return failed
    return None


def is_same_error(goal: Violation, other: Violation) -> bool:
    """Whether both come from one line, and from the same kind of statement or one that is inside it.

    One line can raise the enforcer's error for one statement, and PostgreSQL's own for another.
    """
    was, now = error_in_postgres(goal), error_in_postgres(other)
    if not (was and now and was.site == now.site):
        return False
    kinds, kind = shape_of(was.step.sql).kinds, shape_of(now.step.sql).kind
    return kind in kinds or (kind in _PLAIN_WRITES and not kinds.isdisjoint(_WRITING))


class Control:
    """The subject's tables and roles with no enforcer, on a server that starts when it is first needed."""

    def __init__(self, subject: Subject) -> None:
        self._subject = subject.control
        self._stack = contextlib.ExitStack()
        self._runner: Runner[Server] | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def raises_too(self, script: Script, history: History, violation: Violation) -> bool:
        """Whether the same step raises the same internal error from the same line, under any timing."""
        failed = error_in_postgres(violation)
        if self._subject is None or failed is None:
            return False
        if self._runner is None:
            server = self._stack.enter_context(self._subject.server(SCRIPT_SETTINGS))
            self._runner = self._stack.enter_context(Runner(server))
        wanted = failed.index, failed.sqlstate, failed.site
        for delay in delays_for(history):
            for version in _versions(script, history):
                events = run_delayed(self._runner, version, delay).events
                if any((event.index, event.sqlstate, event.site) == wanted for event in events):
                    return True
        return False


def _versions(script: Script, history: History) -> Iterator[Script]:
    """The script, and then one in which the steps that the enforcer refused fail without it too.

    A refusal ends a transaction and frees its locks, which may be what let the other sessions meet.
    """
    yield script
    if refused := {event.index for event in history.events if event.by_enforcer}:
        yield tuple(
            dataclasses.replace(step, sql=_FAILING_SQL, copy_data=None) if index in refused else step
            for index, step in enumerate(script)
        )
