"""A contract as a subject of the engine."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from kndb_fuzz.reducing.guide import Guide
from kndb_fuzz.subject import Subject
from kndb_harness.judging.liveness import PROGRESS
from kndb_harness.judging.stability import DESCRIPTIONS
from kndb_harness.results import Results, Stats
from kndb_harness.sql.script import Cast, Script, Step
from kndb_subjects.contract.guide import ContractGuide
from kndb_subjects.contract.kinds import KINDS
from kndb_subjects.contract.matrix import RouteRow, rows_of_matrix
from kndb_subjects.contract.review import review
from kndb_subjects.contract.server import ContractServer
from kndb_subjects.contract.terms import Contract
from kndb_subjects.contract.witnesses import scripts_for_cells


@dataclass(frozen=True)
class ContractSubject(Subject):
    contract: Contract
    pg_config: Path | None = None
    roles: tuple[str, ...] = ()
    invariants: tuple[str, ...] | None = None
    extension_dir: Path | None = None

    # Grants may rightly refuse most of what is tried. Each promise must be reached too, which says more.
    min_reach = 0.05
    reduces_attacks = True

    def __post_init__(self) -> None:
        if not self.roles:
            object.__setattr__(self, "roles", tuple(actor.name for actor in self.contract.actors))

    @property
    def label(self) -> str:
        return self.contract.label

    @property
    def options(self) -> list[str]:
        extension = ["--extension-dir", str(self.extension_dir)] if self.extension_dir else []
        return ["--contract", str(self.contract.path.absolute()), *extension]

    @property
    def cast(self) -> Cast:
        return self.contract.cast

    @property
    def descriptions(self) -> Mapping[str, str]:
        promises = {p.name: p.worded(KINDS[p.kind].holds_when) for p in self.contract.promises}
        built_in = {
            PROGRESS: "The server does not crash, and the schema's code does not hang.",
            **DESCRIPTIONS,
        }
        return promises | {name: text for name, text in built_in.items() if name not in promises}

    @property
    def overview(self) -> str:
        names = dict.fromkeys(
            promise.table
            for promise in self.contract.promises
            if re.fullmatch(r"[a-z_][a-z0-9_.]*", promise.table)
        )
        queries = [
            p.query.rstrip("; \n")
            for p in self.contract.promises
            if p.query and not re.search(r"(?i)\bbefore\.|}|--", p.query)
        ]
        return "; ".join([*(f"TABLE {name}" for name in names), *queries][:5]) or "SELECT"

    def server(self, settings: Mapping[str, str] | None = None, *, trace: bool = False) -> ContractServer:
        return ContractServer(
            self.contract,
            pg_config=self.pg_config,
            extension_dir=self.extension_dir,
            settings=settings,
            trace=trace,
        )

    def guide(self, server: ContractServer) -> ContractGuide:
        if not isinstance(server.guide, ContractGuide):
            server.guide = ContractGuide(server, self.invariants)
        return server.guide

    def attacks(self, server: ContractServer) -> Sequence[RouteRow]:
        promises = [bound for bound in server.promises if bound.name in (self.invariants or [bound.name])]
        return list(rows_of_matrix(self.guide(server), promises, self.roles))

    def attacker_in(self, steps: Iterable[Step]) -> str:
        """The actor who has the last word."""
        actors = [actor.name for actor in self.contract.actors]
        return next((step.role for step in reversed(list(steps)) if step.role in actors), actors[0])

    def scripts_for_cells(self, script: Script, invariant: str, guide: Guide) -> Iterable[tuple[str, Script]]:
        assert isinstance(guide, ContractGuide)
        return scripts_for_cells(script, invariant, guide, self.roles)

    def review(self, results: Results, guide: Guide, stats: Stats) -> list[str]:
        assert isinstance(guide, ContractGuide)
        return review(results, self.contract, guide, stats)
