"""The work of one worker: generate, run, judge, and reduce and confirm what is new."""

import contextlib
import functools
import gc
import random
import time
from collections.abc import Iterator
from typing import Self

from pglast.parser import ParseError

from kndb_fuzz.explaining import feedback
from kndb_fuzz.explaining.causes import Cause
from kndb_fuzz.explaining.techniques import from_labels
from kndb_fuzz.generator.mutation import mutations
from kndb_fuzz.generator.retries import Precedents, retries
from kndb_fuzz.generator.sampler import Sampler
from kndb_fuzz.generator.schedules import other_schedules
from kndb_fuzz.generator.scripts import scripts
from kndb_fuzz.reducing.reducer import Trial, reduced
from kndb_fuzz.searching import sightings
from kndb_fuzz.searching.batches import Batch, Harvest
from kndb_fuzz.searching.control import Control, error_in_postgres, is_same_error, isolated
from kndb_fuzz.searching.lookahead import Lookahead
from kndb_fuzz.searching.reproducer import finding_of
from kndb_fuzz.searching.steering import steered
from kndb_fuzz.searching.timing import DELAYS, delays_for, recurrence, replays, run_delayed
from kndb_fuzz.searching.triage import Triage
from kndb_fuzz.splicing.splices import is_spliced, with_splices
from kndb_fuzz.subject import Subject
from kndb_harness.errors import HarnessError
from kndb_harness.judging.origins import origin_of
from kndb_harness.judging.violation import Violation
from kndb_harness.results import Finding
from kndb_harness.running.runner import SCRIPT_SETTINGS, Runner
from kndb_harness.running.server import Server
from kndb_harness.sql.script import Script
from kndb_harness.sql.shape import shape_of

_MUTATION_RATE = 0.3
_HANG_SECONDS = 10
_HANG_SECONDS_WHILE_REDUCING = 3
_CONFIRMATIONS = 3
_REPLAYS_OF_A_FLAKY_ONE = 2 * len(DELAYS)
_UNKNOWN = from_labels(["unknown means"])  # of a finding that is not confirmed; it is part of the id
_SCRIPTS_AHEAD = 12
_OBJECTS_BETWEEN_COLLECTIONS = 100_000


def server_for(subject: Subject, *, trace: bool = False) -> Server:
    return subject.server(SCRIPT_SETTINGS, trace=trace)


class Searcher:
    """Searches on the instrumented build, where there is one, and confirms on the production build."""

    def __init__(self, subject: Subject) -> None:
        self.subject = subject
        self._stack = contextlib.ExitStack()
        self._sampler = Sampler()
        self._unfollowed: list[str] = []

    def __enter__(self) -> Self:
        with self._stack as stack:
            self._runner = self._start_instrumented()
            self._guide = self.subject.guide(self._runner.server)
            self._stack = stack.pop_all()
        self._control = Control(self.subject.control, self._stack)
        self._naming, world, roles = self._guide.naming, self._guide.world, self.subject.roles
        self._scripts = with_splices(scripts(world, roles=roles), world, self.subject.passages, roles=roles)
        # A search makes short-lived trees by the million, and the collector would walk all else with them.
        gc.freeze()
        gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def search(self, batch: Batch) -> Harvest:
        began, harvest = time.monotonic(), Harvest()
        triage = Triage(self._naming, batch, harvest)

        def examine(trial: Trial, violation: Violation) -> Cause:
            started = time.monotonic()
            sightings.mark(harvest.sightings, violation, trial.script, "reduced")
            cause, finding = self._examine(trial, violation, triage)
            harvest.stats.reducing_seconds += time.monotonic() - started
            if finding:
                finding.found_after = time.monotonic() - began
                harvest.findings.append(finding)
            return cause

        for trial in map(self._try, batch.leads):
            sightings.note(harvest.sightings, trial.violations, trial.script)
            for violation in _first_of_each(trial.violations):
                known = triage.explanation(trial, violation) if time.time() > batch.deadline else None
                cause = known or examine(trial, violation)
                harvest.script_causes[trial.script, violation.invariant] = cause.text
        for trial in self._trials(batch, harvest):
            if batch.stops_at_escape and trial.violations:
                harvest.escape = trial.script
                break
            for violation in triage.to_reduce(trial):
                examine(trial, violation)
        harvest.stats.cases = min(harvest.stats.cases, batch.cases)
        harvest.unfollowed = self._unfollowed
        if meter := self._runner.server.meter:
            harvest.marks, harvest.listings = meter.marks(), meter.listings if batch.wants_listings else []
        harvest.stats.seconds = harvest.stats.worker_seconds = time.monotonic() - began
        return harvest

    def _trials(self, batch: Batch, harvest: Harvest) -> Iterator[Trial]:
        """Draws and runs the batch's scripts until its deadline, and counts what each did."""
        rng, features = random.Random(batch.seed), set(batch.features)
        precedents = Precedents(self._guide.world, self.subject.roles)
        for script in self._drawn(batch, rng, precedents):
            if time.time() > batch.deadline:
                break
            trial = self._try(script)
            precedents.learn(trial.history)
            self._guide.count(trial.history, harvest.stats)
            _note_novelty(trial, features, batch, harvest)
            if trial.violations:
                harvest.stats.broken_cases += 1
            yield trial

    def _start_instrumented(self) -> Runner[Server]:
        """A library may build without the optimiser and then fail to load."""
        try:
            runner = self._start(trace=True)
        except HarnessError as error:
            why = " ".join(str(error).split()).rstrip(".")
            self._unfollowed = [f"No lines were followed, as the instrumented server did not start: {why}."]
            return self._start(trace=False)
        if meter := runner.server.meter:
            with runner.server.connect(options="-c search_path=pg_catalog") as admin:
                meter.begin(admin)
            self._unfollowed = meter.notes
        return runner

    def _start(self, *, trace: bool) -> Runner[Server]:
        server = self._stack.enter_context(server_for(self.subject, trace=trace))
        return self._stack.enter_context(Runner(server, hang_seconds=_HANG_SECONDS))

    def _drawn(self, batch: Batch, rng: random.Random, precedents: Precedents) -> Iterator[Script]:
        """A small race is run in every order, and those runs are one case."""
        own = random.Random(rng.random())  # so that drawing early changes no script
        draws = (steered(self._generate(batch, own), batch.shunned, own) for _ in range(batch.cases))
        fresh = Lookahead(draws, depth=_SCRIPTS_AHEAD)
        self._runner.meanwhile = fresh.prepare
        for _ in range(batch.cases):
            retry = self._retry(rng, precedents)
            script = steered(retry, batch.shunned, rng) if retry else next(fresh)
            yield script
            yield from other_schedules(script)

    def _retry(self, rng: random.Random, precedents: Precedents) -> Script | None:
        """It is drawn from what the scripts before it did, so it cannot be drawn early."""
        world = self._guide.world
        if precedents and rng.random() < world.mix.retries:
            with contextlib.suppress(NotImplementedError, ParseError):
                return self._sampler.draw(retries(world, precedents.pick(rng), roles=self.subject.roles), rng)
        return None

    def _generate(self, batch: Batch, rng: random.Random) -> Script:
        if batch.parents and rng.random() < _MUTATION_RATE:
            parent, donor = rng.choices(batch.parents, k=2)
            # A user's SQL may be more than pglast can print.
            with contextlib.suppress(NotImplementedError, ParseError):
                strategy = mutations(self._guide.world, parent, donor, roles=self.subject.roles)
                script = self._sampler.draw(strategy, rng)
                if all(shape_of(step.sql).kind for step in script):
                    return script
        return self._sampler.draw(self._scripts, rng)

    def _try(
        self,
        script: Script,
        runner: Runner[Server] | None = None,
        goal: Violation | None = None,
        delay: int = 0,
    ) -> Trial:
        """With a `runner`, on a new database. With a `goal`, only what may stand for that is kept."""
        history = run_delayed(runner or self._runner, script, delay, quick=runner is None)
        scope = (goal and self._guide.kin(goal)) or self.subject.invariants
        violations = (runner or self._runner).server.judge(history, scope)
        return Trial(script, history, self._bearing_on(goal, violations, delay) if goal else violations)

    def _bearing_on(self, goal: Violation, violations: list[Violation], delay: int) -> list[Violation]:
        """The violations that a reduction may end with in place of the goal.

        Another error in PostgreSQL's code is not among them, as to excuse that would excuse the goal. With a
        delay nothing else is, as the delay could pass for a hang.
        """
        kin = self._guide.kin(goal)
        violations = [found for found in violations if not kin or found.invariant in kin]
        if delay:
            violations = [found for found in violations if recurrence(goal, [found])]
        return [found for found in violations if not error_in_postgres(found) or is_same_error(goal, found)]

    def _examine(self, trial: Trial, goal: Violation, triage: Triage) -> tuple[Cause, Finding | None]:
        """Its cause, and a finding if that is new and is not PostgreSQL's own."""
        causes, harvest = triage.causes, triage.harvest
        unconfirmed = Cause(goal.invariant, goal.symptom, _UNKNOWN).at(origin_of(goal))
        delay = self._delay_that_shows(trial, goal)
        if error_in_postgres(goal):
            trial = self._isolate(trial, goal, delay, harvest)
            (goal,) = trial.violations
            if self._excuse(trial, goal, harvest):
                return self._naming.cause_of(trial.history, goal), None
        # A target may remember something across a quick reset. Then only new databases will do.
        for runner in (None, self._runner):
            small = self._reduce(trial, goal, runner, delay, triage)
            first = self._naming.chief_violations(small.violations)[0]
            cause = self._naming.cause_of(small.history, first)
            if _is_among(cause, causes):
                return cause, None
            if small.script != trial.script and self._excuse(small, first, harvest):
                return cause, None
            if confirmed := self._confirm(small.script, first):
                break
            cause, again = unconfirmed, self._try(trial.script, self._runner, goal)
            if not _shows(again, goal):
                break
            trial, delay = again, 0
        if _is_among(cause, causes):
            return cause, None
        causes.append(cause)
        traced = self._runner.server.traced
        finding = finding_of(
            small, first, cause, subject=self.subject, guide=self._guide, flaky=not confirmed, traced=traced
        )
        if not confirmed:
            finding.replays, finding.recurrences = _REPLAYS_OF_A_FLAKY_ONE, self._recurrences(small, first)
        return cause, finding

    def _isolate(self, trial: Trial, goal: Violation, delay: int | None, harvest: Harvest) -> Trial:
        if delay is None:
            return Trial(trial.script, trial.history, [goal])
        self._runner.hang_seconds = _HANG_SECONDS_WHILE_REDUCING
        shorter, runs = isolated(trial, goal, lambda script: self._try(script, None, goal, delay))
        self._runner.hang_seconds = _HANG_SECONDS
        harvest.reduction_runs += runs
        return shorter

    def _excuse(self, trial: Trial, violation: Violation, harvest: Harvest) -> bool:
        """Lists it as PostgreSQL's own, if it is."""
        is_upstream = self._control.raises_too(trial.script, trial.history, violation)
        if is_upstream:
            sightings.mark(harvest.sightings, violation, trial.script, "upstream")
        return is_upstream

    def _delay_that_shows(self, trial: Trial, goal: Violation) -> int | None:
        """The least with which a race ends in the goal again. None if it does with none."""
        delays = delays_for(trial.history)
        if delays == (0,):
            return 0
        return next((d for d in delays if _shows(self._try(trial.script, None, goal, d), goal)), None)

    def _reduce(
        self, trial: Trial, goal: Violation, clean: Runner[Server] | None, delay: int | None, triage: Triage
    ) -> Trial:
        """What no `delay` shows again cannot be reduced, and stays as it was drawn."""
        if delay is None:
            return Trial(trial.script, trial.history, [goal], cut_short=True)
        self._runner.hang_seconds = _HANG_SECONDS_WHILE_REDUCING
        start = Trial(trial.script, trial.history, self._bearing_on(goal, trial.violations, delay))
        run = functools.partial(self._try, runner=clean, goal=goal, delay=delay)
        small, runs = reduced(start, goal, run, self._guide, self.subject.roles, triage.causes)
        self._runner.hang_seconds = _HANG_SECONDS
        triage.harvest.reduction_runs += runs
        return small

    @functools.cached_property
    def _production(self) -> Runner[Server]:
        server = self._runner.server
        rebuilt = server.traced or (server.meter and server.meter.blocks)
        return self._start(trace=False) if rebuilt else self._runner

    def _confirm(self, script: Script, violation: Violation) -> bool:
        trials = (self._try(script, self._production) for _ in range(_CONFIRMATIONS))
        if error_in_postgres(violation):
            return any(_shows(trial, violation) for trial in trials)
        found = (other for trial in trials for other in trial.violations if not error_in_postgres(other))
        return any(other.invariant == violation.invariant for other in found)

    def _recurrences(self, trial: Trial, violation: Violation) -> int:
        """How many replays on the production build, under varied timing, show the violation."""
        histories = replays(self._production, trial.script, _REPLAYS_OF_A_FLAKY_ONE)
        return sum(1 for history in histories if _recurs(violation, self._production.server.judge(history)))


def _recurs(goal: Violation, among: list[Violation]) -> bool:
    """An error in PostgreSQL's code must do so at the same step. Another step's may have another cause."""
    failed = error_in_postgres(goal)
    return recurrence(goal, among, failed.index if failed else None) is not None


def _shows(trial: Trial, goal: Violation) -> bool:
    if error_in_postgres(goal):
        return _recurs(goal, trial.violations)
    return any(violation.symptom == goal.symptom for violation in trial.violations)


def _first_of_each(violations: list[Violation]) -> list[Violation]:
    """The first of each invariant, and every error in PostgreSQL's code, as any of those may be excused."""
    errors = [found for found in violations if error_in_postgres(found)]
    firsts = {found.invariant: found for found in reversed(violations) if not error_in_postgres(found)}
    return [*firsts.values(), *errors]


def _is_among(cause: Cause, causes: list[Cause]) -> bool:
    """An earlier finding whose origin could not be learnt stands for any."""
    return cause in causes or cause.at("") in causes


def _note_novelty(trial: Trial, features: set[int], batch: Batch, harvest: Harvest) -> None:
    novel = {f: event.index for event, f in feedback.behaviours(trial.history) if f not in features}
    if novel:
        features.update(novel)
        # A mutant of a spliced script could lose its time limit, and then seem to hang.
        keeps = batch.keeps and not is_spliced(trial.script)
        kept = feedback.excerpt(trial.script, trial.history, novel.values()) if keeps else ()
        harvest.novel.append((kept, frozenset(novel)))
