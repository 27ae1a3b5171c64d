"""Runs the attacks, the corpus and the findings on each target."""

import shlex
import threading
from collections.abc import Callable, Collection, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import TypeVar

from kndb_fuzz.batches import Subject
from kndb_fuzz.corpus import Entry
from kndb_harness.attacks import ATTACK_SETTINGS, Attack, run_attack
from kndb_harness.evidence import evidence_of, replay_verdict
from kndb_harness.oracle import judge
from kndb_harness.postgres import find_postgres
from kndb_harness.results import Cell, Finding, TargetInfo
from kndb_harness.runner import Runner
from kndb_harness.script import Script, parse_script
from kndb_harness.server import Server
from kndb_harness.targets import Target

T = TypeVar("T")
CORPUS_FAMILY = "corpus"


@dataclass
class Column:
    info: TargetInfo
    cells: list[Cell] = field(default_factory=list)


def replayed(
    name: str, script: Script, runner: Runner, invariants: Collection[str] | None, *, quick: bool = False
) -> Cell:
    history = runner.run(script, quick=quick)
    violations = judge(history, invariants)
    verdict, reason = replay_verdict(history, violations)
    broken = sorted({violation.invariant for violation in violations})
    evidence = evidence_of(history, violations, traced=runner.server.traced)
    return Cell(
        name, runner.server.target.label, verdict, reason=reason, invariants=broken, evidence=evidence
    )


def replay_command(path: str, target: Target, subject: Subject) -> str:
    server = ["--pg-config", str(subject.pg_config)] if subject.pg_config else []
    return shlex.join(["kndb-fuzz", "replay", path, *target.options, *server])


@dataclass
class Matrix:
    subject: Subject
    targets: Sequence[Target]  # the subject first
    jobs: int
    stop: threading.Event
    advance: Callable[[], None]

    def fill(self, attacks: Sequence[Attack], corpus: Sequence[Entry]) -> list[Column]:
        def column(target: Target) -> Column:
            with self._server(target) as server, Runner(server) as runner:
                done = Column(server.info, self._cells(runner, attacks, corpus))
            if target == self.subject.target and target.is_ours and done.cells:
                self._add_callbacks(done.cells, attacks, corpus)
            return done

        return self._on_each(column, self.targets)

    def compare(self, findings: Sequence[Finding]) -> None:
        """Fills in each finding's verdict on the targets other than the subject."""

        def verdicts(target: Target) -> list[Cell]:
            with self._server(target) as server, Runner(server) as runner:
                return [self._replay(finding, runner) for finding in findings if not self.stop.is_set()]

        for cells in self._on_each(verdicts, self.targets[1:] if findings else ()):
            for finding, cell in zip(findings, cells, strict=False):
                finding.verdicts[cell.target] = cell.verdict

    def recheck(self, findings: Sequence[Finding]) -> list[Cell]:
        """Earlier findings on the subject as it is now."""
        if not findings:
            return []
        with self._server(self.subject.target) as server, Runner(server) as runner:
            return [self._replay(finding, runner) for finding in findings]

    def _replay(self, finding: Finding, runner: Runner) -> Cell:
        cell = replayed(
            finding.id, parse_script(finding.script, finding.reproducer), runner, self.subject.invariants
        )
        self.advance()
        return cell

    def _cells(self, runner: Runner, attacks: Sequence[Attack], corpus: Sequence[Entry]) -> list[Cell]:
        cells, target, traced = [], runner.server.target, runner.server.traced
        quick = traced or target != self.subject.target  # the verdicts that decide the run get a new database
        items: list[Attack | Entry] = [*attacks, *corpus]
        for item in items:
            if self.stop.is_set():
                break
            if isinstance(item, Attack):
                cell = run_attack(item, runner, invariants=self.subject.invariants, quick=quick)
                path = f"attacks/{item.name}.sql" if item.script else ""
            else:
                cell = replayed(item.name, item.script, runner, self.subject.invariants, quick=quick)
                cell.family, cell.role, cell.description = CORPUS_FAMILY, item.role, item.title
                path = f"attacks/corpus/{item.name}.sql"
            cell.evidence.replay = replay_command(path, target, self.subject) if path else ""
            cells.append(cell)
            if not traced:
                self.advance()
        return cells

    def _add_callbacks(self, cells: list[Cell], attacks: Sequence[Attack], corpus: Sequence[Entry]) -> None:
        """Verdicts come from the production build; only the callbacks come from the tracing one."""
        with self._server(self.subject.target, trace=True) as server, Runner(server) as runner:
            scripted = [attack for attack in attacks if attack.script]
            traced = {cell.attack: cell.evidence for cell in self._cells(runner, scripted, corpus)}
        for cell in cells:
            if evidence := traced.get(cell.attack):
                cell.evidence.note = cell.evidence.note or evidence.note
                for step, twin in zip(cell.evidence.steps, evidence.steps, strict=False):
                    step.callbacks = twin.callbacks

    def _server(self, target: Target, *, trace: bool = False) -> Server:
        postgres = find_postgres(self.subject.pg_config)
        return Server(target, postgres=postgres, settings=ATTACK_SETTINGS, trace=trace)

    def _on_each(self, work: Callable[[Target], T], targets: Sequence[Target]) -> list[T]:
        # Threads will do, as they mostly wait for their servers.
        with ThreadPoolExecutor(max(2, self.jobs)) as pool:
            try:
                return list(pool.map(work, targets))
            except BaseException:
                self.stop.set()
                raise
