"""KNDB as a subject of the engine."""

import threading
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from kndb_fuzz import subject
from kndb_fuzz.explaining.diagnosis import Diagnosis, Escape
from kndb_fuzz.reducing.guide import Guide as AnyGuide
from kndb_fuzz.survey.collisions import colliding_values
from kndb_fuzz.survey.extensions import creatable_extensions
from kndb_fuzz.survey.routines import callable_routines
from kndb_harness.files.paths import bundled
from kndb_harness.results import Cell, Results, Stats
from kndb_harness.running.runner import Runner
from kndb_harness.servers.postgres import find_postgres
from kndb_harness.sql.quoting import identifier
from kndb_harness.sql.script import Cast, Script, Step
from kndb_subjects.kndb.attacks import Attack, load_attacks, run_attack
from kndb_subjects.kndb.attacks.replication import REPLICATION_SETTINGS
from kndb_subjects.kndb.builds import MAJOR
from kndb_subjects.kndb.diagnosing import diagnose
from kndb_subjects.kndb.guide import Guide
from kndb_subjects.kndb.naming import attacker_in
from kndb_subjects.kndb.oracle import DESCRIPTIONS
from kndb_subjects.kndb.roles import ATTACKERS, CAST, ENVELOPE, OWNER
from kndb_subjects.kndb.server import ControlServer, Server
from kndb_subjects.kndb.targets import Target
from kndb_subjects.kndb.values import FACT
from kndb_subjects.kndb.world import deepened, world_with

_INDEXES = """
    SELECT indexname, substring(indexdef FROM 'USING [^(]*\\([^()]*\\)$') FROM pg_indexes
    WHERE (schemaname, tablename) = ('public', 'fact') AND indexdef ~ 'USING [^(]*\\([^()]*\\)$'
"""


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

    @property
    def label(self) -> str:
        return self.target.label

    @property
    def options(self) -> list[str]:
        return self.target.options

    @property
    def cast(self) -> Cast:
        return CAST

    @property
    def descriptions(self) -> Mapping[str, str]:
        return DESCRIPTIONS

    @property
    def overview(self) -> str:
        return "SELECT * FROM fact ORDER BY 1, 2, 3"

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
        return Server(
            self.target,
            postgres=find_postgres(self.pg_config, MAJOR),
            settings={**REPLICATION_SETTINGS, **(settings or {})},
            trace=trace,
            sanitize=self.sanitize,
        )

    def guide(self, server: Server) -> Guide:
        world = world_with(callable_routines(server, ATTACKERS, [FACT]))
        with server.connect() as admin:
            indexes = admin.execute(_INDEXES).fetchall()
        return Guide(
            deepened(
                world,
                in_storage=self.target.uses_access_method,
                extensions=creatable_extensions(server, OWNER),
                indexes={identifier(name): definition for name, definition in indexes},
                collisions=colliding_values(server),
            )
        )

    def attacks(self, server: Server) -> Sequence[MatrixRow]:
        return [MatrixRow(attack, self.invariants) for attack in load_attacks() if attack.role in self.roles]

    def attacker_in(self, steps: Iterable[Step]) -> str:
        return attacker_in(steps)

    def diagnose(
        self, escapes: Sequence[Escape], guide: AnyGuide, stop: threading.Event
    ) -> Mapping[Escape, Diagnosis]:
        return diagnose(self, self.target, escapes, guide, stop)

    def review(self, results: Results, guide: AnyGuide, stats: Stats) -> list[str]:
        results.envelope = list(ENVELOPE)
        return []


class _Control(Subject):
    """What an internal error is tried on, to learn whether it takes an enforcer."""

    def server(self, settings: Mapping[str, str] | None = None, *, trace: bool = False) -> Server:
        postgres = find_postgres(self.pg_config, MAJOR)
        return ControlServer(
            self.target, postgres=postgres, settings={**REPLICATION_SETTINGS, **(settings or {})}
        )
