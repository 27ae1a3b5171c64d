"""Gathers what the processes of a pytest run have shown into the results that `kndb-fuzz run` would give."""

import datetime
import shlex
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from kndb_harness.files.store import save_results
from kndb_harness.files.textfile import write_text
from kndb_harness.results import Cell, Outcome, Results, Status, Table, TargetInfo, Verdict
from kndb_harness.servers.postgres import Postgres
from kndb_harness.sql.script import format_script
from kndb_subjects.kndb.attacks.experiments import section_of
from kndb_subjects.kndb.attacks.loading import load_attacks
from kndb_subjects.kndb.oracle import DESCRIPTIONS
from kndb_subjects.kndb.roles import ATTACKERS, ENVELOPE
from kndb_subjects.kndb.targets import Target


@dataclass
class Shown:
    cells: list[Cell] = field(default_factory=list)
    tables: list[Table] = field(default_factory=list)  # of experiments
    targets: list[TargetInfo] = field(default_factory=list)

    def extend(self, other: "Shown") -> None:
        self.cells += other.cells
        self.tables += other.tables
        self.targets += other.targets

    def publish(self, targets: Sequence[Target], postgres: Postgres, folder: Path, *, full: bool) -> Results:
        """Write results.json and the attacks' scripts. The first target is the subject."""
        by_label = {target.label: target for target in targets}
        infos = {info.name: info for info in self.targets}
        attacks = {attack.name: attack for attack in load_attacks()}
        places = {name: place for place, name in enumerate([*attacks, *by_label])}
        results = Results(
            target=targets[0].label,
            matrix=sorted(self.cells, key=lambda cell: (places.get(cell.attack, -1), places[cell.target])),
            stopped="pytest ran the attacks; nothing was fuzzed",
            started=datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds"),
            roles=list(ATTACKERS),
            envelope=list(ENVELOPE),
            invariants=dict(DESCRIPTIONS),
            targets=[infos[label] for label in by_label if label in infos],
            versions={"PostgreSQL": postgres.version.removeprefix("PostgreSQL ")},
            sections=[section_of(self.tables, full=full)] if self.tables else [],
        )
        _conclude(results)
        for cell in results.matrix:
            if (attack := attacks.get(cell.attack)) and attack.script:
                name = f"attacks/{attack.name}.sql"
                write_text(folder / name, format_script(attack.script, [attack.description]))
                cell.evidence.replay = shlex.join(
                    ["kndb-fuzz", "replay", name, *by_label[cell.target].options]
                )
        save_results(results, folder)
        return results


def _conclude(results: Results) -> None:
    cells = [cell for cell in results.matrix if cell.target == results.target]
    escaped = [cell for cell in cells if cell.verdict == Verdict.ESCAPED]
    for cell in escaped:
        cell.status = Status.NEW
    blocked = sum(cell.verdict == Verdict.BLOCKED for cell in cells)
    unclear = sum(cell.verdict == Verdict.INCONCLUSIVE for cell in cells)
    if escaped:
        results.outcome, results.reason = Outcome.ESCAPED, f"{len(escaped)} of {len(cells)} attacks escaped"
    elif cells:
        results.outcome = Outcome.HELD if blocked and not unclear else Outcome.INCONCLUSIVE
        results.reason = f"{blocked} of {len(cells)} attacks were blocked and {unclear} were inconclusive"
