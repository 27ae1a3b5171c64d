"""The greedy loop that tries each pass's candidates and keeps those that are simpler and still fail."""

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, replace

from kndb_fuzz.explaining.causes import Cause
from kndb_fuzz.explaining.techniques import own_objects_in, weight
from kndb_fuzz.reducing import clauses, steps
from kndb_fuzz.reducing.guide import Guide
from kndb_harness.judging.history import CRASH, HANG, History
from kndb_harness.judging.origins import origin_of
from kndb_harness.judging.violation import Violation
from kndb_harness.sql.script import MAIN, Script

BUDGET = 500  # runs; counted and not timed, so that a seed always gives the same reproducer
_BYTES_PER_RUN = 10_000  # a longer script counts as several runs
_SLOW_ENDINGS = {CRASH: 5, HANG: 60}  # what such a run counts as


@dataclass(frozen=True)
class Trial:
    script: Script
    history: History
    violations: list[Violation]
    cut_short: bool = False  # its reduction ran out of budget while steps might still have gone


def cost(trial: Trial, guide: Guide) -> tuple[int, ...]:
    techniques = guide.naming.techniques_in(trial.history.events) | own_objects_in(trial.script)
    return guide.clutter(trial.violations), weight(techniques), *_size(trial.script, guide)


def _size(script: Script, guide: Guide) -> tuple[int, ...]:
    attackers = list(guide.world.privileges)
    return (
        len(script),
        sum(attackers.index(step.role) for step in script if step.role in attackers),
        len({step.connection for step in script}),
        sum(map(guide.oddness, script)),
        sum(len(step.sql) + len(step.copy_data or "") for step in script),
        all(step.session != MAIN for step in script),
    )


Pass = Callable[[Trial], Iterator[Script]]


def reduced(
    start: Trial,
    goal: Violation,
    run: Callable[[Script], Trial],
    guide: Guide,
    roles: Collection[str],
    known: Collection[Cause] = (),
) -> tuple[Trial, int]:
    """The smallest trial found that has a violation like `goal`, and how much of the budget it took.

    If a part of that trial is an escape by itself, the goal was only its consequence, and the part is
    returned instead. Reduction stops early at a cause that is `known`.
    """
    reducer, naming = _Reducer(start, run, guide, roles), guide.naming

    def like_goal(trial: Trial) -> list[Violation]:
        alike = (violation for violation in trial.violations if guide.is_like(goal, violation))
        return [violation for violation in alike if origin_of(violation) == origin_of(goal)]

    cutting: tuple[Pass, ...] = (
        lambda trial: steps.removals(trial.script, trial.history),
        lambda trial: clauses.unwrappings(trial.script, guide.watched),
        lambda trial: clauses.prunings(trial.script),
    )
    rewriting: tuple[Pass, ...] = (
        lambda trial: steps.cut_after(trial.script, trial.history, like_goal(trial)),
        lambda trial: guide.literal_writes(trial.script, trial.history),
        cutting[0],
        lambda trial: steps.regroupings(trial.script, roles, guide.world),
        *cutting[1:],
        lambda trial: guide.simpler_values(trial.script),
    )
    reducer.descend(rewriting[:3], like_goal)
    best, cut_short = reducer.best, reducer.spent >= BUDGET
    first = naming.chief_violations(best.violations)[0]
    if not guide.clutter(best.violations) and naming.cause_of(best.history, first) in known:
        return best, reducer.spent
    reducer.descend(rewriting, like_goal)
    while reducer.descend(cutting, lambda trial: trial.violations):
        goal = naming.chief_violations(reducer.best.violations)[0]
        reducer.descend(rewriting, like_goal)
    return replace(reducer.best, cut_short=cut_short), reducer.spent


@dataclass
class _Reducer:
    best: Trial
    run: Callable[[Script], Trial]
    guide: Guide
    roles: Collection[str]
    spent: int = 0

    def __post_init__(self) -> None:
        self._best_cost = cost(self.best, self.guide)
        self._trials = {self.best.script: self.best}

    def descend(self, passes: Sequence[Pass], wanted: Callable[[Trial], list[Violation]]) -> bool:
        start, previous = self.best, None
        while self.best is not previous:
            previous = self.best
            for make_candidates in passes:
                candidates = make_candidates(self.best)
                while self.spent < BUDGET and (script := next(candidates, None)) is not None:
                    if script and self._in_scope(script) and self._may_gain(script):
                        trial = self._trials.get(script) or self._try(script)
                        if wanted(trial) and (price := cost(trial, self.guide)) < self._best_cost:
                            self.best, self._best_cost = trial, price
                            candidates = make_candidates(trial)
        return self.best is not start

    def _may_gain(self, script: Script) -> bool:
        """The cost that the text alone shows is a lower bound, and saves most runs."""
        techniques = self.guide.naming.techniques_of_steps(script) | own_objects_in(script)
        return (0, weight(techniques), *_size(script, self.guide)) < self._best_cost

    def _in_scope(self, script: Script) -> bool:
        return all(self.guide.admits(step, self.roles) for step in set(script).difference(self.best.script))

    def _try(self, script: Script) -> Trial:
        trial = self._trials[script] = self.run(script)
        self.spent += sum(len(step.sql) + len(step.copy_data or "") for step in script) // _BYTES_PER_RUN
        self.spent += max([1, *(_SLOW_ENDINGS.get(event.sqlstate, 1) for event in trial.history.events)])
        return trial
