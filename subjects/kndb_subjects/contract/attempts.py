"""Draws and runs the matrix's scripts for one promise and one actor."""

import random
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from kndb_fuzz.generator import scripts
from kndb_fuzz.generator.case import Case
from kndb_fuzz.generator.sampler import Sampler
from kndb_fuzz.generator.table import Table
from kndb_fuzz.generator.world import World
from kndb_fuzz.survey.approaches import Approaches
from kndb_harness.judging.history import History
from kndb_harness.judging.violation import Violation
from kndb_harness.results import Stats, Verdict
from kndb_harness.running.runner import Runner
from kndb_harness.sql.script import Script
from kndb_subjects.contract.guide import ContractGuide
from kndb_subjects.contract.kinds import Bound

_MAX_ENTRANCES = 12
_HISTORIES_KEPT = 3000


class Attempt(NamedTuple):
    """One script, and what came of it. With no script, it is only a verdict and its reason."""

    verdict: Verdict
    reason: str
    script: Script = ()
    history: History | None = None
    violations: tuple[Violation, ...] = ()


@dataclass(frozen=True)
class Pairing:
    """A promise and an actor. Promises about the same tables draw the same scripts, and each runs once."""

    bound: Bound
    role: str
    guide: ContractGuide
    ways: Approaches
    world: World  # the guide's, narrowed to those ways
    sampler: Sampler
    histories: dict[Script, History]  # shared by all pairings

    def entrances(self, through: tuple[str, ...]) -> list[Table]:
        """Tables on those approaches that the actor may write to. If none, one to see it refused on."""
        known = self.guide.survey.tables
        tables = [known[r.name] for way in through for r in getattr(self.ways, way) if r.name in known]
        writable = [table for table in tables if table.rights.get(self.role, frozenset()) - {"SELECT"}]
        return writable[:_MAX_ENTRANCES] or tables[:1]

    def home(self, number: int) -> Table | None:
        """One of the promise's own tables, each in turn."""
        subjects = self.bound.subjects
        return self.guide.survey.tables.get(subjects[number % len(subjects)].name)

    def draw(self, compose: Callable[[Case], None], label: str) -> Script:
        """The same script for the same label, whatever the run's seed."""
        tables = " ".join(relation.name for relation in self.bound.subjects)
        rng = random.Random(f"{label} {tables} {self.role}")
        return self.sampler.draw(scripts.built(compose, self.world, [self.role]), rng)

    def run(self, script: Script, runner: Runner[Any], stats: Stats) -> tuple[History, list[Violation]]:
        """On a database that was only tidied."""
        if script not in self.histories:
            if len(self.histories) >= _HISTORIES_KEPT:
                del self.histories[next(iter(self.histories))]
            self.histories[script] = runner.run(script, quick=True)
            self.guide.count(self.histories[script], stats)
        return self.histories[script], runner.server.judge(self.histories[script], [self.bound.name])

    def confirm(self, script: Script, runner: Runner[Any]) -> Attempt:
        """Runs a script that has escaped again, on a new database."""
        history = runner.run(script)
        if not (violations := runner.server.judge(history, [self.bound.name])):
            return Attempt(
                Verdict.INCONCLUSIVE, "it escaped once, and not on a new database", script, history
            )
        reason = f"{violations[0].invariant}: {violations[0].symptom}"
        return Attempt(Verdict.ESCAPED, reason, script, history, tuple(violations))
