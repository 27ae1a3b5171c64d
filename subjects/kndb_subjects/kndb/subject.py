"""KNDB as a subject of the engine."""

import threading
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from kndb_fuzz import subject
from kndb_fuzz.reducing.guide import Guide as AnyGuide
from kndb_fuzz.subject import Diagnosis, Escape
from kndb_harness.files.paths import bundled
from kndb_harness.results import Cell, Results, Stats
from kndb_harness.running.runner import Runner
from kndb_harness.servers.postgres import find_postgres
from kndb_harness.sql.script import Script
from kndb_subjects.kndb.attacks import Attack, load_attacks, run_attack
from kndb_subjects.kndb.attacks.replication import REPLICATION_SETTINGS
from kndb_subjects.kndb.builds import MAJOR
from kndb_subjects.kndb.diagnosing import diagnose
from kndb_subjects.kndb.guide import Guide
from kndb_subjects.kndb.naming import attacker_in
from kndb_subjects.kndb.oracle import DESCRIPTIONS
from kndb_subjects.kndb.roles import ATTACKERS, CAST, ENVELOPE
from kndb_subjects.kndb.server import ControlServer, Server
from kndb_subjects.kndb.targets import Target
from kndb_subjects.kndb.world import surveyed_world


@dataclass(frozen=True)
class MatrixRow:
    attack: Attack
    invariants: Collection[str] | None

    def play(self, runner: Runner[Any], stats: Stats, *, quick: bool) -> tuple[Cell, Script | None]:
        return run_attack(self.attack, runner, invariants=self.invariants, quick=quick), self.attack.script


@dataclass(frozen=True)
class Subject(subject.Subject):
    """What is tested, and against what."""

    target: Target
    pg_config: Path | None = None
    roles: tuple[str, ...] = ATTACKERS
    invariants: tuple[str, ...] | None = None  # None for all
    sanitize: bool = False

    cast = CAST
    descriptions = DESCRIPTIONS
    overview = "SELECT * FROM fact ORDER BY 1, 2, 3"
    attacker_in = staticmethod(attacker_in)
    server_class = Server

    @property
    def label(self) -> str:
        return self.target.label

    @property
    def options(self) -> list[str]:
        return self.target.options

    @property
    def corpus_folders(self) -> list[Path]:
        return [bundled("corpus")]

    @property
    def judged(self) -> "Subject":
        return replace(self, sanitize=False)

    @property
    def traceable(self) -> bool:
        return self.target.is_ours

    @property
    def control(self) -> "Subject | None":
        return None if self.target.name == "heap" else _Control(Target("heap"), self.pg_config)

    def server(self, settings: Mapping[str, str] | None = None, *, trace: bool = False) -> Server:
        return self.server_class(
            self.target,
            postgres=find_postgres(self.pg_config, MAJOR),
            settings={**REPLICATION_SETTINGS, **(settings or {})},
            trace=trace,
            sanitize=self.sanitize,
        )

    def guide(self, server: Server) -> Guide:
        return Guide(surveyed_world(server))

    def attacks(self, server: Server) -> Sequence[MatrixRow]:
        return [MatrixRow(attack, self.invariants) for attack in load_attacks() if attack.role in self.roles]

    def diagnose(
        self, escapes: Sequence[Escape], guide: AnyGuide, stop: threading.Event
    ) -> Mapping[Escape, Diagnosis]:
        return diagnose(self, self.target, escapes, guide, stop)

    def review(self, results: Results, guide: AnyGuide, stats: Stats) -> list[str]:
        results.envelope = list(ENVELOPE)
        return []


class _Control(Subject):
    """What an internal error is tried on, to learn whether it takes an enforcer."""

    server_class = ControlServer
