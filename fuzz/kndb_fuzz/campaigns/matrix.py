"""Runs the known attacks, the corpus and the findings on the subject and on its comparisons."""

import shlex
import threading
from collections.abc import Callable, Collection, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any, TypeVar

from kndb_fuzz.campaigns.corpus import Entry
from kndb_fuzz.reducing.guide import Guide
from kndb_fuzz.subject import KnownAttack, Subject
from kndb_harness.judging.evidence import evidence_of
from kndb_harness.judging.origins import origin_of
from kndb_harness.results import Cell, Finding, Stats, TargetInfo
from kndb_harness.running.runner import SCRIPT_SETTINGS, Runner
from kndb_harness.running.server import Server
from kndb_harness.sql.script import Script, parse_script

T = TypeVar("T")
CORPUS_FAMILY = "corpus"
#: Gives the rows of the matrix for a subject and its running server.
Attacks = Callable[[Subject, Server], Sequence[KnownAttack]]


@dataclass
class Column:
    info: TargetInfo
    cells: list[Cell] = field(default_factory=list)
    scripts: dict[str, Script] = field(default_factory=dict)  # of the known attacks, by name
    complete: bool = True
    stats: Stats = field(default_factory=Stats)
    version: str = ""  # of the server
    guide: Guide | None = None  # for the subject's column


def replayed(
    name: str, script: Script, runner: Runner[Any], invariants: Collection[str] | None, *, quick: bool = False
) -> Cell:
    server, history = runner.server, runner.run(script, quick=quick)
    violations = server.judge(history, invariants)
    verdict, reason = server.verdict(history, violations)
    broken = sorted({violation.invariant for violation in violations})
    evidence = evidence_of(history, violations, traced=server.traced)
    origin = origin_of(violations[0]) if violations else ""
    return Cell(
        name, server.info.name, verdict, reason=reason, invariants=broken, evidence=evidence, origin=origin
    )


def replay_command(path: str, subject: Subject) -> str:
    server = ["--pg-config", str(subject.pg_config)] if subject.pg_config else []
    return shlex.join(["kndb-fuzz", "replay", path, *subject.options, *server])


def attack_path(name: str) -> str:
    """In the output folder. A name may come from a role or a promise, and so be anything."""
    return f"attacks/{''.join(c if c.isalnum() or c in '-_.' else '_' for c in name)}.sql"


@dataclass
class Matrix:
    subject: Subject
    others: Sequence[Subject]
    jobs: int
    stop: threading.Event
    advance: Callable[[], None]
    expect: Callable[[int], object] = int  # told how many cells there will be

    def fill(self, attacks: Attacks, corpus: Sequence[Entry]) -> list[Column]:
        # Attacks import modules, and Hypothesis trips over one that another thread has half imported.
        loading = threading.Lock()

        def column(subject: Subject) -> Column:
            with subject.server(SCRIPT_SETTINGS) as server, Runner(server) as runner:
                with loading:
                    guide = subject.guide(server) if subject == self.subject else None
                    rows = attacks(subject, server)
                if subject == self.subject:
                    self.expect((len(rows) + len(corpus)) * (1 + len(self.others)))
                done = self._column(subject, runner, [*rows, *corpus])
                done.guide = guide
            if subject == self.subject and subject.traceable and done.cells:
                played = zip(rows, done.cells, strict=False)
                scripted = [row for row, cell in played if cell.attack in done.scripts]
                self._add_callbacks(done.cells, [*scripted, *corpus])
            return done

        return self._on_each(column, [self.subject, *self.others])

    def compare(self, findings: Sequence[Finding]) -> None:
        """Fills in each finding's verdict on the others."""
        for cells in self._on_each(lambda other: self.recheck(findings, other), self.others):
            for finding, cell in zip(findings, cells, strict=False):
                finding.verdicts[cell.target] = cell.verdict

    def recheck(self, findings: Sequence[Finding], other: Subject | None = None) -> list[Cell]:
        """Findings on the subject as it is now. On an `other`, only until the run is told to stop."""
        if not findings:
            return []
        cells = []
        with (other or self.subject).server(SCRIPT_SETTINGS) as server, Runner(server) as runner:
            for finding in findings:
                if other and self.stop.is_set():
                    break
                script = parse_script(finding.script, finding.reproducer, self.subject.cast)
                cells.append(replayed(finding.id, script, runner, self.subject.invariants))
                self.advance()
        return cells

    def _column(
        self, subject: Subject, runner: Runner[Server], items: Sequence[KnownAttack | Entry]
    ) -> Column:
        server = runner.server
        column = Column(server.info, version=server.postgres.version)
        # The verdicts that decide the run get a new database.
        quick = server.traced or subject != self.subject
        for item in items:
            if self.stop.is_set():
                column.complete = False
                break
            if isinstance(item, Entry):
                cell = replayed(item.name, item.script, runner, subject.invariants, quick=quick)
                cell.family, cell.description = CORPUS_FAMILY, item.title
                cell.role = subject.attacker_in(item.script)
                cell.evidence.replay = replay_command(f"attacks/corpus/{item.name}.sql", subject)
            else:
                cell, script = item.play(runner, column.stats, quick=quick)
                if script:
                    column.scripts[cell.attack] = script
                    cell.evidence.replay = replay_command(attack_path(cell.attack), subject)
            column.cells.append(cell)
            if not server.traced:
                self.advance()
        return column

    def _add_callbacks(self, cells: list[Cell], items: Sequence[KnownAttack | Entry]) -> None:
        """Verdicts come from the production build; only the callbacks come from the tracing one."""
        with self.subject.server(SCRIPT_SETTINGS, trace=True) as server, Runner(server) as runner:
            twins = self._column(self.subject, runner, items).cells
        traced = {cell.attack: cell.evidence for cell in twins}
        for cell in cells:
            if evidence := traced.get(cell.attack):
                cell.evidence.note = cell.evidence.note or evidence.note
                for step, twin in zip(cell.evidence.steps, evidence.steps, strict=False):
                    step.callbacks = twin.callbacks

    def _on_each(self, work: Callable[[Subject], T], subjects: Sequence[Subject]) -> list[T]:
        # Threads will do, as they mostly wait for their servers.
        with ThreadPoolExecutor(max(2, self.jobs)) as pool:
            try:
                return list(pool.map(work, subjects))
            except BaseException:
                self.stop.set()
                raise
