"""The main job, phase by phase: the matrix, the fuzzer, the comparison, the report."""

import contextlib
import dataclasses
import importlib.metadata
import platform
import random
import signal
import threading
import time
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

from rich.console import Console

from kndb_fuzz import output, standing
from kndb_fuzz.batches import Subject
from kndb_fuzz.campaign import Budget, Campaign
from kndb_fuzz.corpus import Entry
from kndb_fuzz.matrix import Matrix, replay_command
from kndb_fuzz.memory import MemoryLog
from kndb_fuzz.pools import DaskPool, LocalPool
from kndb_fuzz.state import STATE_FILE, State, load_state, save_state
from kndb_fuzz.strategies.surface import ALL_KINDS, EXCLUDED
from kndb_harness.attacks import Attack
from kndb_harness.attacks.callbacks import callback_section
from kndb_harness.attacks.experiments import experiment_section
from kndb_harness.attacks.mutants import guard_section
from kndb_harness.errors import InputError
from kndb_harness.oracle import DESCRIPTIONS
from kndb_harness.postgres import find_postgres
from kndb_harness.results import Finding, Outcome, Results, Status, Verdict
from kndb_harness.script import format_script
from kndb_harness.store import save_results
from kndb_harness.targets import Target
from kndb_harness.textfile import write_text
from kndb_reports.files import write_reports
from kndb_reports.progress import Progress
from kndb_reports.terminal import plain, print_summary

_SAVE_SECONDS = 15


@dataclass(frozen=True)
class Plan:
    subject: Subject
    compare: list[Target]
    budget: Budget
    seed: int | None
    jobs: int
    attacks: list[Attack]
    corpus: list[Entry]
    baseline: Results | None
    out: Path
    resume: bool
    scheduler: str | None
    thorough: bool


def run_job(plan: Plan) -> int:
    console, stop = Console(), threading.Event()
    with output.claimed(plan.out), _stopping_on_signals(stop):
        with Progress(console) as progress:
            results = _Job(plan, progress, stop).run()
        print_summary(results, console)
        save_results(results, plan.out)
        index = write_reports(results, plan.out)
    console.print(plain(f"Report: {index.absolute()}"), soft_wrap=True)
    return standing.EXIT_CODES[results.outcome or Outcome.INCONCLUSIVE]


@contextlib.contextmanager
def _stopping_on_signals(stop: threading.Event) -> Iterator[None]:
    handlers = {
        number: signal.signal(number, lambda *_: stop.set()) for number in (signal.SIGINT, signal.SIGTERM)
    }
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)


class _Job:
    def __init__(self, plan: Plan, progress: Progress, stop: threading.Event) -> None:
        self.plan, self.progress, self.stop = plan, progress, stop
        self.subject, self.target = plan.subject, plan.subject.target
        self.postgres = find_postgres(plan.subject.pg_config)
        self.matrix = Matrix(plan.subject, [self.target, *plan.compare], plan.jobs, stop, progress.advance)
        self.resumes = plan.resume and (plan.out / STATE_FILE).exists()
        self.state = self._state()
        self.memory = MemoryLog()
        self.doubts: list[str] = []
        packages = ("hypothesis", "pglast", "psycopg", "kndb-fuzz")
        self.results = Results(
            target=self.target.label,
            seed=self.state.seed,
            stats=self.state.stats,
            started=datetime.now(UTC).isoformat(timespec="seconds"),
            has_baseline=plan.baseline is not None,
            roles=list(self.subject.roles),
            invariants={name: DESCRIPTIONS[name] for name in self.subject.invariants or DESCRIPTIONS},
            versions={
                "PostgreSQL": self.postgres.version.removeprefix("PostgreSQL "),
                "Python": platform.python_version(),
                **{
                    name: found.version
                    for name in packages
                    for found in importlib.metadata.distributions(name=name)
                },
            },
        )

    def run(self) -> Results:
        plan, results = self.plan, self.results
        fuzzes = plan.budget.seconds > 0 and plan.budget.cases > 0
        self._fill_matrix()
        # Only now is the target known to work, and the last run's files may make way.
        if not self.resumes:
            output.set_aside(plan.out)
        self._recheck_earlier_findings()
        self._save(self.state.findings)
        self._write_scripts()
        results.stopped = self._fuzz() if fuzzes else "no fuzzing was asked for"
        results.findings = self.state.findings
        if results.findings and plan.compare:
            self.progress.phase("Findings on the other targets", len(results.findings) * len(plan.compare))
            self.matrix.compare(results.findings)
        self._add_sections()
        results.stats.excluded_kinds = dict(sorted(EXCLUDED.items()))
        results.stats.never_reached = sorted(
            ALL_KINDS - EXCLUDED.keys() - results.stats.statement_kinds.keys()
        )
        standing.mark(results, plan.baseline)
        standing.conclude(results, fuzzed=fuzzes, doubts=self.doubts)
        return results

    def _state(self) -> State:
        plan = self.plan
        if not self.resumes:
            return State(self.target.label, random.randrange(10**9) if plan.seed is None else plan.seed)
        state = load_state(plan.out)
        if state.target != self.target.label:
            raise InputError(
                f"--resume: {plan.out} holds a campaign on {state.target}, not on {self.target.label}."
            )
        state.seed = state.seed if plan.seed is None else plan.seed
        return state

    def _fill_matrix(self) -> None:
        plan = self.plan
        rows = len(plan.attacks) + len(plan.corpus)
        self.progress.phase("Attacks and corpus" if rows else "Building", rows * len(self.matrix.targets))
        columns = self.matrix.fill(plan.attacks, plan.corpus)
        self.results.targets = [column.info for column in columns]
        self.results.matrix = [cell for column in columns for cell in column.cells]
        if len(columns[0].cells) < rows:
            self.doubts.append("the run was interrupted before the matrix was complete")

    def _write_scripts(self) -> None:
        for attack in self.plan.attacks:
            if attack.script:
                write_text(
                    self.plan.out / f"attacks/{attack.name}.sql",
                    format_script(attack.script, [attack.description]),
                )
        for entry in self.plan.corpus:
            write_text(self.plan.out / f"attacks/corpus/{entry.name}.sql", entry.text)

    def _recheck_earlier_findings(self) -> None:
        """Whether one is fixed is settled by replaying it, not by the fuzzer's luck in finding it again."""
        saved = {finding.id: finding for finding in self.state.findings}
        inherited = self.plan.baseline.findings if self.plan.baseline else []
        for finding in inherited:
            if finding.script:
                saved.setdefault(finding.id, dataclasses.replace(finding, found_after=0, verdicts={}))
        scope = self.results.invariants
        earlier = [f for f in saved.values() if f.invariant in scope and f.role in self.subject.roles]
        if earlier:
            self.progress.phase("Earlier findings", len(earlier))
        self.state.findings = []
        for finding, cell in zip(earlier, self.matrix.recheck(earlier), strict=True):
            if finding.invariant in cell.invariants or cell.verdict == Verdict.INCONCLUSIVE or finding.flaky:
                # One that no longer gets as far as the enforcer is not shown to be fixed.
                finding.flaky = finding.invariant not in cell.invariants
                self.state.findings.append(finding)
            else:
                finding.status, finding.verdicts = Status.FIXED, {cell.target: cell.verdict}
                self.results.fixed.append(finding)
                output.save_finding(finding, self.plan.out)

    def _fuzz(self) -> str:
        plan, progress = self.plan, self.progress
        campaign = Campaign(self.subject, self.state, corpus=[entry.script for entry in plan.corpus])
        progress.phase("Fuzzing")
        saved = time.monotonic()
        with contextlib.closing(DaskPool(plan.scheduler) if plan.scheduler else LocalPool(plan.jobs)) as pool:
            try:
                for new in campaign.run(pool, plan.budget, self.stop):
                    if new or time.monotonic() - saved > _SAVE_SECONDS:
                        campaign.snapshot()
                        self._save(new)
                        saved = time.monotonic()
                        self.memory.sample(self.state.stats.seconds)
                    standing.mark(Results(findings=new), plan.baseline)
                    for finding in new:
                        progress.found(finding)
                    progress.fuzzing(self.state.stats, len(self.state.findings), campaign.fraction)
                save_state(campaign.snapshot(), plan.out)
            except OSError as error:
                raise OSError(
                    error.errno, f"{error.strerror}. What was saved is intact; --resume goes on from it"
                ) from None
        if campaign.lost_batches:
            lost = (
                f"batches lost to a failed worker: {len(campaign.lost_batches)} ({campaign.lost_batches[-1]})"
            )
            if campaign.failed:
                self.doubts.append(lost)
            return f"{campaign.stopped}; {lost}"
        return campaign.stopped

    def _save(self, new: list[Finding]) -> None:
        """The state first, since it holds every reproducer too."""
        for finding in new:
            finding.verdicts[self.target.label] = Verdict.INCONCLUSIVE if finding.flaky else Verdict.ESCAPED
            finding.evidence.replay = replay_command(finding.reproducer, self.target, self.subject)
        save_state(self.state, self.plan.out)
        for finding in new:
            output.save_finding(finding, self.plan.out)

    def _add_sections(self) -> None:
        sections = self.results.sections
        sections += self.memory.sections()
        if self.plan.attacks and self.target.is_ours and not self.stop.is_set():
            self.progress.phase("Callback audit")
            sections.append(callback_section(self.postgres, target=self.target))
        for name, make in (
            ("Disable-and-test", guard_section),
            ("The paper's experiments", experiment_section),
        ):
            if self.plan.thorough and not self.stop.is_set():
                self.progress.phase(name)
                section, passed = make(self.postgres)
                sections.append(section)
                self.doubts += [f"{name.lower()} did not come out as expected"] * (not passed)
