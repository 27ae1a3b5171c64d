"""Drops the steps that an internal error does not need, while the step that raised it still does.

The reducer is content with any step that fails alike. So in a script with an error of the enforcer's and
one of PostgreSQL's own from the same line, it could keep the wrong one, and both would be excused.
"""

import dataclasses
from collections.abc import Callable

from kndb_fuzz.reducing.reducer import Trial
from kndb_fuzz.reducing.steps import without_chunks
from kndb_fuzz.searching.timing import recurrence
from kndb_harness.judging.violation import Violation
from kndb_harness.sql.script import Script

_BUDGET = 200  # runs


def isolated(trial: Trial, goal: Violation, run: Callable[[Script], Trial]) -> tuple[Trial, int]:
    """The shortest trial found, whose only violation is the goal as it showed there; and the runs it took."""
    failing = goal.events[0].index
    best = dataclasses.replace(trial, violations=[goal])
    tried: set[tuple[int, ...]] = set()
    candidates = without_chunks([index for index in range(len(trial.script)) if index != failing])
    while len(tried) < _BUDGET and (others := next(candidates, None)) is not None:
        if others in tried:
            continue
        tried.add(others)
        kept = sorted([*others, failing])
        shorter = run(tuple(trial.script[index] for index in kept))
        if found := recurrence(goal, shorter.violations, step=kept.index(failing)):
            best = dataclasses.replace(shorter, violations=[found])
            candidates = without_chunks(others)
    return best, len(tried)
