"""A whole run, phase by phase: the matrix, the fuzzer, the comparison, the report."""

import contextlib
import dataclasses
import importlib.metadata
import math
import platform
import random
import threading
import time
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

from rich.console import Console

from kndb_fuzz.campaigns import grouping, output, revising
from kndb_fuzz.campaigns.baseline import load_baseline, mark
from kndb_fuzz.campaigns.campaign import Budget, Campaign
from kndb_fuzz.campaigns.corpus import Entry, load_corpus
from kndb_fuzz.campaigns.matrix import Column, Matrix, attack_path, replay_command
from kndb_fuzz.campaigns.memory import MemoryLog
from kndb_fuzz.campaigns.outcome import conclude
from kndb_fuzz.campaigns.pools import DaskPool, LocalPool
from kndb_fuzz.campaigns.state import STATE_FILE, State, load_state, save_state
from kndb_fuzz.explaining import feedback
from kndb_fuzz.explaining.causes import Naming
from kndb_fuzz.generator.surface import ALL_KINDS, EXCLUDED
from kndb_fuzz.subject import Diagnosis, Escape, Subject
from kndb_harness.errors import HarnessError, InputError
from kndb_harness.files.store import save_results
from kndb_harness.files.textfile import write_text
from kndb_harness.results import Cell, Finding, Results, Section, Status, Verdict
from kndb_harness.sql.script import Script, format_script
from kndb_reports.files import write_reports, write_verdict
from kndb_reports.progress import Progress
from kndb_reports.terminal import plain, print_summary

_SAVE_SECONDS = 15
_REPEATS_FOR_A_FLAKY_FINDING = 100
_DEFAULT_SECONDS = 60
#: By name, further sections of the report. Each is made last, and says whether it came out as expected.
Extras = Mapping[str, Callable[[], tuple[Section, bool]]]


def run_campaign(
    subject: Subject,
    *,
    seconds: float | None = None,
    cases: int | None = None,
    seed: int | None = None,
    jobs: int = 1,
    attacks: bool = True,
    corpus: Iterable[Path | str] | None = None,
    baseline: Path | str | None = None,
    out: Path | str = "kndb-out/run",
    resume: bool = False,
    compare: Iterable[Subject] = (),
    scheduler: str | None = None,
    extras: Extras | None = None,
    console: Console | None = None,
    stop: threading.Event | None = None,
) -> Results:
    """Runs the known attacks, the corpus and the fuzzer on a subject, and writes the report to `out`.

    The arguments are the options of `kndb-fuzz run`; docs/python.md describes them. Progress is shown on
    `console`, if there is one. Setting `stop` ends the run early, with the results so far.
    """
    if jobs < 1:
        raise InputError(f"jobs must be at least 1, not {jobs}.")
    folders = subject.corpus_folders if corpus is None else [Path(folder) for folder in corpus]
    entries = load_corpus(folders, subject.cast)
    budget = _budget(seconds, cases)
    earlier = load_baseline(Path(baseline)) if baseline else None
    out, console = Path(out), console or Console(quiet=True)
    with output.claimed(out):
        with Progress(console) as progress:
            results = _Job(
                subject=subject,
                compare=list(compare),
                budget=budget,
                seed=seed,
                jobs=jobs,
                attacks=attacks,
                corpus=[entry for entry in entries if subject.attacker_in(entry.script) in subject.roles],
                baseline=earlier,
                out=out,
                resumes=resume and (out / STATE_FILE).exists(),
                scheduler=scheduler,
                extras=extras or {},
                progress=progress,
                stop=stop or threading.Event(),
            ).run()
        print_summary(results, console)
        save_results(results, out)
        index = write_reports(results, out)
        write_verdict(results, out)
    console.print(plain(f"Report: {index.absolute()}"), soft_wrap=True)
    return results


def _budget(seconds: float | None, cases: int | None) -> Budget:
    if cases is None:
        return Budget(_DEFAULT_SECONDS if seconds is None else seconds)
    if seconds is not None:
        raise InputError("Give seconds or cases, not both.")
    return Budget(math.inf, cases)


@dataclass
class _Job:
    subject: Subject
    compare: list[Subject]
    budget: Budget
    seed: int | None
    jobs: int
    attacks: bool  # whether the known ones are run
    corpus: list[Entry]
    baseline: Results | None
    out: Path
    resumes: bool
    scheduler: str | None
    extras: Extras
    progress: Progress
    stop: threading.Event

    def __post_init__(self) -> None:
        advance, expect = self.progress.advance, self.progress.expect
        self.matrix = Matrix(self.subject.judged, self.compare, self.jobs, self.stop, advance, expect)
        self.state = self._state()
        self.memory = MemoryLog()
        self.doubts: list[str] = []
        self.script_causes: dict[tuple[Script, str], str] = {}
        meanings = self.subject.descriptions
        self.results = Results(
            target=self.subject.label,
            seed=self.state.seed,
            stats=self.state.stats,
            started=datetime.now(UTC).isoformat(timespec="seconds"),
            has_baseline=self.baseline is not None,
            roles=list(self.subject.roles),
            invariants={name: meanings[name] for name in self.subject.invariants or meanings},
            versions={"PostgreSQL": "", "Python": platform.python_version()},
        )
        for name in ("hypothesis", "pglast", "psycopg", "kndb-fuzz"):
            for found in importlib.metadata.distributions(name=name):
                self.results.versions[name] = found.version

    def run(self) -> Results:
        results = self.results
        fuzzes = self.budget.seconds > 0 and self.budget.cases > 0
        column = self._fill_matrix()
        # Only now is the target known to work, and the last run's files may make way.
        if not self.resumes:
            output.set_aside(self.out)
        assert column.guide is not None
        self._recheck_earlier_findings(column.guide.naming)
        self._save(self.state.findings)
        self._write_scripts(column)
        results.stopped = self._fuzz(self._leads(column)) if fuzzes else "no fuzzing was asked for"
        results.findings, results.coverage = self.state.findings, self.state.coverage
        results.sightings = self.state.sightings
        if results.findings and self.compare:
            self.progress.phase("Findings on the other targets", len(results.findings) * len(self.compare))
            self.matrix.compare(results.findings)
        self._add_sections()
        results.stats.excluded_kinds = dict(sorted(EXCLUDED.items()))
        unseen = ALL_KINDS - results.stats.statement_kinds.keys()
        results.stats.never_reached = sorted(unseen - EXCLUDED.keys())
        mark(results, self.baseline)
        self.script_causes |= revising.revise(column, results.findings, self.subject.judged)
        self._write_scripts(column)
        self._group(column)
        feedback.add(column.stats, results.stats)
        particular = self.subject.review(results, column.guide, column.stats)
        min_reach = 0 if column.guide.has_no_way_in else self.subject.min_reach
        conclude(results, fuzzed=fuzzes, doubts=self.doubts, particular=particular, min_reach=min_reach)
        return results

    def _state(self) -> State:
        if not self.resumes:
            return State(self.subject.label, random.randrange(10**9) if self.seed is None else self.seed)
        state = load_state(self.out)
        if state.target != self.subject.label:
            raise InputError(
                f"--resume: {self.out} holds a campaign on {state.target}, not on {self.subject.label}."
            )
        state.seed = state.seed if self.seed is None else self.seed
        return state

    def _fill_matrix(self) -> Column:
        self.progress.phase("Attacks and corpus" if self.attacks or self.corpus else "Building")
        columns = self.matrix.fill(
            lambda subject, server: subject.attacks(server) if self.attacks else (), self.corpus
        )
        self.results.targets = [column.info for column in columns]
        self.results.matrix = [cell for column in columns for cell in column.cells]
        self.results.versions["PostgreSQL"] = columns[0].version.removeprefix("PostgreSQL ")
        if not columns[0].complete:
            self.doubts.append("the run was interrupted before the matrix was complete")
        return columns[0]

    def _write_scripts(self, column: Column) -> None:
        for cell in column.cells:
            if script := column.scripts.get(cell.attack):
                text = format_script(script, [cell.description], self.subject.cast)
                write_text(self.out / attack_path(cell.attack), text)
        for entry in self.corpus:
            write_text(self.out / f"attacks/corpus/{entry.name}.sql", entry.text)

    def _recheck_earlier_findings(self, naming: Naming) -> None:
        """Whether one is fixed is settled by replaying it, not by the fuzzer's luck in finding it again."""
        saved = {finding.id: finding for finding in self.state.findings}
        inherited = self.baseline.findings if self.baseline else []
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
                self._refresh(finding, cell, naming)
                self.state.findings.append(finding)
            else:
                finding.status, finding.verdicts = Status.FIXED, {cell.target: cell.verdict}
                self.results.fixed.append(finding)
                output.save_finding(finding, self.out, self.subject)

    def _refresh(self, finding: Finding, cell: Cell, naming: Naming) -> None:
        """It keeps its id, and takes the place at which today's build fails.

        A crash keeps its own, which came from a build with line numbers.
        """
        if not finding.flaky and not (finding.evidence.signal and cell.evidence.signal):
            finding.origin = "" if cell.evidence.signal else cell.origin
            finding.evidence.site = cell.evidence.site
        finding.harm = finding.harm or naming.harm_of(finding.invariant, cell.reason)

    def _group(self, column: Column) -> None:
        results, subject = self.results, self.subject.judged
        assert column.guide is not None
        naming, roles = column.guide.naming, list(subject.roles)
        scripts = column.scripts | {entry.name: entry.script for entry in self.corpus}
        escapes = grouping.escapes_in(results, subject, naming, scripts, self.script_causes)
        diagnoses: Mapping[Escape, Diagnosis] = {}
        if escapes and not self.stop.is_set():
            self.progress.phase("Causes")
            try:
                diagnoses = subject.diagnose(escapes, column.guide, self.stop)
            except HarnessError as error:  # the escapes stand all the same
                results.stopped += f"; escapes are grouped by their techniques alone, as {error}"
        results.groups = grouping.groups_of(escapes, diagnoses, naming, roles)
        results.findings = grouping.ranked_findings(results.findings, roles)

    def _leads(self, column: Column) -> list[Script]:
        escaped = (cell.attack for cell in column.cells if cell.verdict == Verdict.ESCAPED)
        scripts = dict.fromkeys(column.scripts[name] for name in escaped if name in column.scripts)
        return sorted(scripts, key=len) if self.subject.reduces_attacks else []

    def _fuzz(self, leads: list[Script]) -> str:
        corpus, progress = [entry.script for entry in self.corpus], self.progress
        campaign = Campaign(self.subject, self.state, corpus=corpus, leads=leads)
        progress.phase("Fuzzing")
        saved = time.monotonic()
        with contextlib.closing(DaskPool(self.scheduler) if self.scheduler else LocalPool(self.jobs)) as pool:
            try:
                for new in campaign.run(pool, self.budget, self.stop):
                    if new or time.monotonic() - saved > _SAVE_SECONDS:
                        campaign.snapshot()
                        self._save(new)
                        saved = time.monotonic()
                        self.memory.sample(self.state.stats.seconds)
                    mark(Results(findings=new), self.baseline)
                    for finding in new:
                        progress.found(finding)
                    progress.fuzzing(self.state.stats, len(self.state.findings), campaign.fraction)
                save_state(campaign.snapshot(), self.out)
            except OSError as error:
                advice = "What was saved is intact; --resume goes on from it"
                raise OSError(error.errno, f"{error.strerror}. {advice}") from None
        self.script_causes = campaign.script_causes
        if not (errors := campaign.lost_batches):
            return campaign.stopped
        lost = f"batches lost to a failed worker: {len(errors)} ({errors[-1]})"
        if campaign.failed:
            self.doubts.append(lost)
        return f"{campaign.stopped}; {lost}"

    def _save(self, new: list[Finding]) -> None:
        """The state first, since it holds every reproducer too."""
        for finding in new:
            finding.verdicts[self.subject.label] = Verdict.INCONCLUSIVE if finding.flaky else Verdict.ESCAPED
            finding.evidence.replay = replay_command(finding.reproducer, self.subject)
            if finding.flaky:
                finding.evidence.replay += f" --repeat {_REPEATS_FOR_A_FLAKY_FINDING}"
        save_state(self.state, self.out)
        for finding in new:
            output.save_finding(finding, self.out, self.subject)

    def _add_sections(self) -> None:
        sections = self.results.sections
        sections += self.memory.sections()
        for name, make in self.extras.items():
            if not self.stop.is_set():
                self.progress.phase(name)
                section, passed = make()
                sections.append(section)
                if not passed:
                    self.doubts.append(f"{name.lower()} did not come out as expected")
