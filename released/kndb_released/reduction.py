"""Reduction, with KNDB's hints."""

from collections.abc import Callable, Collection, Iterator

from kndb_fuzz.explaining.causes import Cause
from kndb_fuzz.reducing import clauses, reducer, steps
from kndb_harness.judging.violation import Violation
from kndb_harness.sql.script import Script
from kndb_subjects.kndb.guide import Guide

_GUIDE = Guide()
oddness, plainer_values, restatements = _GUIDE.oddness, _GUIDE.simpler_values, _GUIDE.literal_writes


class Trial(reducer.Trial):
    @property
    def clutter(self) -> int:
        return _GUIDE.clutter(self.violations)

    @property
    def cost(self) -> tuple[int, ...]:
        return reducer.cost(self, _GUIDE)


def reduced(
    start: reducer.Trial,
    goal: Violation,
    run: Callable[[Script], reducer.Trial],
    roles: Collection[str],
    known: Collection[Cause] = (),
) -> tuple[reducer.Trial, int]:
    return reducer.reduced(start, goal, run, _GUIDE, roles, known)


def unwrappings(script: Script) -> Iterator[Script]:
    return clauses.unwrappings(script, _GUIDE.watched)


def regroupings(script: Script, roles: Collection[str]) -> Iterator[Script]:
    return steps.regroupings(script, roles, _GUIDE.world)
