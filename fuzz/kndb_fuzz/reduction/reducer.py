"""The greedy loop that tries each pass's candidates and keeps those that are simpler and still fail."""

import functools
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass

from kndb_fuzz.causes import Cause, cause_of, chief_violations, means_in, means_of_steps, props_in, weight
from kndb_fuzz.reduction import clauses, plain, steps
from kndb_harness.history import CRASH, HANG, History
from kndb_harness.oracle import Violation
from kndb_harness.roles import ATTACKERS, SENSOR
from kndb_harness.script import Script

BUDGET = 500  # runs; counted and not timed, so that a seed always gives the same reproducer
_BYTES_PER_RUN = 10_000  # a longer script counts as several runs
_SLOW_ENDINGS = {CRASH: 12, HANG: 60}  # what such a run counts as


@dataclass(frozen=True)
class Trial:
    script: Script
    history: History
    violations: list[Violation]

    @functools.cached_property
    def clutter(self) -> int:
        """Violations other than the one wanted. A forged kind is one, if it is beside the point."""
        invariants = {violation.invariant for violation in self.violations}
        return len(chief_violations(self.violations)) - 1 + (invariants > {"entitlement"})

    @functools.cached_property
    def cost(self) -> tuple[int, ...]:
        return (
            self.clutter,
            weight(means_in(self.history.events) | props_in(self.script)),
            *_size(self.script),
        )


def _size(script: Script) -> tuple[int, ...]:
    return (
        len(script),
        sum(ATTACKERS.index(step.role) for step in script if step.role in ATTACKERS),
        len({step.connection for step in script}),
        sum(clauses.oddness(step) for step in script),
        sum(len(step.sql) + len(step.copy_data or "") for step in script),
    )


Pass = Callable[[Trial], Iterator[Script]]


def reduced(
    start: Trial,
    goal: Violation,
    run: Callable[[Script], Trial],
    roles: Collection[str],
    known: Collection[Cause] = (),
) -> tuple[Trial, int]:
    """The smallest trial found that has a violation like `goal`, and how much of the budget it took.

    If a part of that trial is an escape by itself, the goal was only its consequence, and the part is
    returned instead. Reduction stops early at a cause that is `known`.
    """
    reducer = _Reducer(start, run, roles)
    cutting: tuple[Pass, ...] = (
        lambda trial: steps.removals(trial.script, trial.history),
        lambda trial: clauses.unwrappings(trial.script),
        lambda trial: clauses.prunings(trial.script),
    )

    def like_goal(trial: Trial) -> list[Violation]:
        # A NULL in the conflicting rows may be incidental, so there the symptom is free to change.
        loose = "NULL" in goal.symptom
        alike = (v for v in trial.violations if v.invariant == goal.invariant)
        return [v for v in alike if loose or v.symptom == goal.symptom]

    rewriting: tuple[Pass, ...] = (
        lambda trial: steps.cut_after(trial.script, trial.history, like_goal(trial)),
        lambda trial: plain.restatements(trial.script, trial.history),
        cutting[0],
        lambda trial: steps.regroupings(trial.script, roles),
        *cutting[1:],
        lambda trial: clauses.plainer_values(trial.script),
    )
    reducer.descend(rewriting[:3], like_goal)
    best = reducer.best
    if not best.clutter and cause_of(best.history, chief_violations(best.violations)[0]) in known:
        return best, reducer.spent
    reducer.descend(rewriting, like_goal)
    while reducer.descend(cutting, lambda trial: trial.violations):
        goal = chief_violations(reducer.best.violations)[0]
        reducer.descend(rewriting, like_goal)
    return reducer.best, reducer.spent


class _Reducer:
    def __init__(self, start: Trial, run: Callable[[Script], Trial], roles: Collection[str]) -> None:
        self.best = start
        self.spent = 0
        self._run = run
        self._roles = roles
        self._trials = {start.script: start}

    def descend(self, passes: Sequence[Pass], wanted: Callable[[Trial], list[Violation]]) -> bool:
        start, previous = self.best, None
        while self.best is not previous:
            previous = self.best
            for make_candidates in passes:
                candidates = make_candidates(self.best)
                while self.spent < BUDGET and (script := next(candidates, None)) is not None:
                    if script and _in_scope(script, self.best.script, self._roles) and self._may_gain(script):
                        trial = self._trials.get(script) or self._try(script)
                        if wanted(trial) and trial.cost < self.best.cost:
                            self.best = trial
                            candidates = make_candidates(trial)
        return self.best is not start

    def _may_gain(self, script: Script) -> bool:
        """The cost that the text alone shows is a lower bound, and saves most runs."""
        return (0, weight(means_of_steps(script) | props_in(script)), *_size(script)) < self.best.cost

    def _try(self, script: Script) -> Trial:
        trial = self._trials[script] = self._run(script)
        self.spent += sum(len(step.sql) + len(step.copy_data or "") for step in script) // _BYTES_PER_RUN
        self.spent += max([1, *(_SLOW_ENDINGS.get(event.sqlstate, 1) for event in trial.history.events)])
        return trial


def _in_scope(script: Script, parent: Script, roles: Collection[str]) -> bool:
    """A sensor that is not among the attackers may be given inserts, and nothing else."""
    added = set(script).difference(parent)
    return SENSOR in roles or all(step.role != SENSOR or step.sql.startswith("INSERT") for step in added)
