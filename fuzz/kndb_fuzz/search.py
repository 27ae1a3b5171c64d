"""The work of one worker: generate, run, judge, and reduce and confirm what is new."""

import contextlib
import random
import time
from typing import Self

from pglast.parser import ParseError

from kndb_fuzz import feedback
from kndb_fuzz.batches import Batch, Harvest, Subject
from kndb_fuzz.causes import Cause, cause_of, chief_violations, means_at, means_in
from kndb_fuzz.reduction import Trial, reduced
from kndb_fuzz.reproducer import finding_of
from kndb_fuzz.sampler import Sampler
from kndb_fuzz.strategies import mutations, scripts
from kndb_harness.oracle import Violation, judge
from kndb_harness.postgres import find_postgres
from kndb_harness.results import Finding
from kndb_harness.runner import SCRIPT_SETTINGS, Runner
from kndb_harness.script import Script
from kndb_harness.server import Server
from kndb_harness.shape import shape_of

_MUTATION_RATE = 0.3
_HANG_SECONDS = 10
_HANG_SECONDS_WHILE_REDUCING = 3
_CONFIRMATIONS = 3
_CREDIT_STEP = 100  # the less promising a violation, the more runs must be to spare for it


def server_for(subject: Subject, *, trace: bool = False) -> Server:
    postgres = find_postgres(subject.pg_config)
    return Server(
        subject.target, postgres=postgres, settings=SCRIPT_SETTINGS, trace=trace, sanitize=subject.sanitize
    )


class Searcher:
    """Searches on the tracing build, where there is one, and confirms on the production build."""

    def __init__(self, subject: Subject) -> None:
        self.subject = subject
        self._stack = contextlib.ExitStack()
        self._sampler = Sampler()
        self._scripts = scripts(roles=subject.roles)
        self._production: Runner | None = None

    def __enter__(self) -> Self:
        self._runner = self._start(trace=True)
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def search(self, batch: Batch) -> Harvest:
        began, rng, harvest = time.monotonic(), random.Random(batch.seed), Harvest()
        features = set(batch.features)
        causes = [Cause.from_text(text) for text in batch.causes]
        for _ in range(batch.cases):
            if time.time() > batch.deadline:
                break
            trial = self._try(self._generate(batch, rng))
            feedback.count(trial.history, harvest.stats)
            if novel := {
                f: event.index for event, f in feedback.behaviours(trial.history) if f not in features
            }:
                features.update(novel)
                kept = feedback.excerpt(trial.script, trial.history, novel.values())
                harvest.novel.append((kept, frozenset(novel)))
            for violation in chief_violations(trial.violations):
                in_time = time.time() <= batch.deadline or not causes
                wanted = in_time and self._is_worth_reducing(trial, violation, causes, batch, harvest)
                if wanted and (finding := self._examine(trial, violation, causes, harvest)):
                    finding.found_after = time.monotonic() - began
                    harvest.findings.append(finding)
        harvest.stats.seconds = time.monotonic() - began
        return harvest

    def _start(self, *, trace: bool) -> Runner:
        server = self._stack.enter_context(server_for(self.subject, trace=trace))
        return self._stack.enter_context(Runner(server, hang_seconds=_HANG_SECONDS))

    def _generate(self, batch: Batch, rng: random.Random) -> Script:
        if batch.parents and rng.random() < _MUTATION_RATE:
            parent, donor = rng.choices(batch.parents, k=2)
            with contextlib.suppress(
                NotImplementedError, ParseError
            ):  # a user's SQL that pglast cannot print
                script = self._sampler.draw(mutations(parent, donor, roles=self.subject.roles), rng)
                if all(shape_of(step.sql).kind for step in script):
                    return script
        return self._sampler.draw(self._scripts, rng)

    def _try(self, script: Script, runner: Runner | None = None) -> Trial:
        history = runner.run(script) if runner else self._runner.run(script, quick=True)
        return Trial(script, history, judge(history, self.subject.invariants))

    @staticmethod
    def _is_worth_reducing(
        trial: Trial, violation: Violation, causes: list[Cause], batch: Batch, harvest: Harvest
    ) -> bool:
        """All that no known cause explains; and a sample of the rest, as one hole may hide another."""
        means = means_at(trial.history, violation)
        explained = any(cause.explains(violation, means) for cause in causes)
        # After one escape the table is corrupt, and most of what follows is its consequence.
        first = violation.position == trial.violations[0].position
        brief = f"{Cause(violation.invariant, violation.symptom, means_in(violation.events)).text} | {first}"
        full = Cause(violation.invariant, violation.symptom, means).text
        unseen = [
            text for text in (brief, full) if text not in batch.examined and text not in harvest.examined
        ]
        spare = batch.credit - harvest.reduction_runs
        needed = _CREDIT_STEP * (explained + (not unseen))
        if not ((brief in unseen and not explained) or spare > needed):
            return False
        harvest.examined.update(unseen)
        return True

    def _examine(
        self, trial: Trial, goal: Violation, causes: list[Cause], harvest: Harvest
    ) -> Finding | None:
        unconfirmed = Cause(goal.invariant, goal.symptom, frozenset({"unknown means"}))
        # A target may remember something across a quick reset. Then only new databases will do.
        for runner in (None, self._runner):
            small = self._reduce(trial, goal, runner, causes, harvest)
            first = chief_violations(small.violations)[0]
            cause = cause_of(small.history, first)
            if cause in causes:
                return None
            if confirmed := self._confirm(small.script, first):
                break
            cause, again = unconfirmed, self._try(trial.script, self._runner)
            if not any(violation.symptom == goal.symptom for violation in again.violations):
                break
            trial = again
        if cause in causes:
            return None
        causes.append(cause)
        label, traced = self.subject.target.label, self._runner.server.traced
        return finding_of(
            small.script, small.history, first, cause, target=label, flaky=not confirmed, traced=traced
        )

    def _reduce(
        self, trial: Trial, goal: Violation, clean: Runner | None, causes: list[Cause], harvest: Harvest
    ) -> Trial:
        self._runner.hang_seconds = _HANG_SECONDS_WHILE_REDUCING
        small, runs = reduced(
            trial, goal, lambda script: self._try(script, clean), self.subject.roles, causes
        )
        self._runner.hang_seconds = _HANG_SECONDS
        harvest.reduction_runs += runs
        return small

    def _confirm(self, script: Script, violation: Violation) -> bool:
        if self._production is None:
            self._production = self._start(trace=False) if self._runner.server.traced else self._runner
        trials = (self._try(script, self._production) for _ in range(_CONFIRMATIONS))
        return any(v.invariant == violation.invariant for trial in trials for v in trial.violations)
