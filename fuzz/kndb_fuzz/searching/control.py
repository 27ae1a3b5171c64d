"""Tells an internal error of PostgreSQL's own from one that the enforcer may have caused.

Where an error was raised does not tell: an enforcer can make PostgreSQL's code fail, even after its own has
returned. The only proof is that a server with no enforcer fails in the same way.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator

from kndb_fuzz.reducing.reducer import Trial
from kndb_fuzz.reducing.steps import without_chunks
from kndb_fuzz.searching.timing import delays_for, recurrence, run_delayed
from kndb_fuzz.subject import Subject
from kndb_harness.judging.history import Event, History
from kndb_harness.judging.origins import failure_in
from kndb_harness.judging.violation import Violation
from kndb_harness.running.runner import SCRIPT_SETTINGS, Runner
from kndb_harness.running.server import Server
from kndb_harness.sql.script import Script
from kndb_harness.sql.shape import shape_of

_INTERNAL_ERRORS = "XX"  # a class of SQLSTATEs
_ISOLATING_BUDGET = 200  # runs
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


def isolated(trial: Trial, goal: Violation, run: Callable[[Script], Trial]) -> tuple[Trial, int]:
    """The shortest trial found, whose only violation is the goal as it showed there; and the runs it took.

    The reducer is content with any step that fails alike. So in a script with an error of the enforcer's and
    one of PostgreSQL's own from the same line, it could keep the wrong one, and both would be excused.
    """
    failing = goal.events[0].index
    best = dataclasses.replace(trial, violations=[goal])
    tried: set[tuple[int, ...]] = set()
    candidates = without_chunks([index for index in range(len(trial.script)) if index != failing])
    while len(tried) < _ISOLATING_BUDGET and (others := next(candidates, None)) is not None:
        if others in tried:
            continue
        tried.add(others)
        kept = sorted([*others, failing])
        shorter = run(tuple(trial.script[index] for index in kept))
        if found := recurrence(goal, shorter.violations, step=kept.index(failing)):
            best = dataclasses.replace(shorter, violations=[found])
            candidates = without_chunks(others)
    return best, len(tried)


@dataclasses.dataclass
class Control:
    """The subject's tables and roles with no enforcer, on a server that starts when it is first needed."""

    subject: Subject | None
    stack: contextlib.ExitStack  # which stops the server

    @functools.cached_property
    def _runner(self) -> Runner[Server]:
        assert self.subject is not None
        server = self.stack.enter_context(self.subject.server(SCRIPT_SETTINGS))
        return self.stack.enter_context(Runner(server))

    def raises_too(self, script: Script, history: History, violation: Violation) -> bool:
        """Whether the same step raises the same internal error from the same line, under any timing."""
        failed = error_in_postgres(violation)
        if self.subject is None or failed is None:
            return False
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
