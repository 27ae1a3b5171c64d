"""A contract's matrix: every route, against each promise, by each actor."""

import dataclasses
import itertools
import random
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from kndb_fuzz.generator import scripts
from kndb_fuzz.generator.case import Actor, Case
from kndb_fuzz.generator.table import Table
from kndb_fuzz.searching.sampler import Sampler
from kndb_fuzz.survey.approaches import Approaches, approaches
from kndb_harness.judging.evidence import evidence_of
from kndb_harness.results import Cell, Stats, Verdict
from kndb_harness.running.runner import Runner
from kndb_harness.sql.script import Script
from kndb_subjects.contract.binding import Bound
from kndb_subjects.contract.guide import ContractGuide
from kndb_subjects.contract.routes import ROUTES, Route, Scene
from kndb_subjects.contract.verdicts import is_refusal, verdict_on

#: Scripts for one cell, by how many pairs of a promise and an actor there are. The fuzzer goes on from there.
_ATTEMPTS = ((3, 4), (10, 2))
_EXTRA_ATTEMPTS = 6  # while none has arrived
_MAX_ENTRANCES = 12
_RANK = (Verdict.INCONCLUSIVE, Verdict.NOT_APPLICABLE, Verdict.BLOCKED, Verdict.ESCAPED)
_NO_WAY = {
    "family": "the table has no partition, child or parent",
    "views": "no view leads to the table",
    "referenced": "the table has no foreign key",
    "feeders": "no other table feeds it or is consulted",
}


@dataclass(frozen=True)
class RouteRow:
    route: Route
    bound: Bound
    role: str
    guide: ContractGuide
    ways: Approaches
    attempts: int
    sampler: Sampler

    def play(self, runner: Runner[Any], stats: Stats, *, quick: bool) -> tuple[Cell, Script | None]:
        """Drawn scripts run on a tidied database, and one that escapes runs again on a new one."""
        name = "-".join((self.route.name, self.bound.name, self.role))
        cell = Cell(
            name,
            runner.server.info.name,
            Verdict.NOT_APPLICABLE,
            self.bound.name,
            self.role,
            self.route.description,
        )
        if lack := self._lack():
            cell.reason = lack
            return cell, None
        best: tuple[Cell, Script | None] = (
            dataclasses.replace(cell, reason="nothing that it could send is within the contract"),
            None,
        )
        entrances = self._entrances()
        wanted = max(self.attempts * self.route.tries, len(entrances))
        for number, table in zip(range(wanted + _EXTRA_ATTEMPTS), itertools.cycle(entrances)):
            if number >= wanted and best[1] and best[0].verdict != Verdict.INCONCLUSIVE:
                break
            script, control = self._draw(table, random.Random(f"{name} {number}"))
            if script:
                tried = self._try(dataclasses.replace(cell), script, control, runner, stats)
                if not best[1] or _RANK.index(tried.verdict) > _RANK.index(best[0].verdict):
                    best = tried, script
                if tried.verdict == Verdict.ESCAPED:
                    break
        return best

    def _lack(self) -> str:
        world, route = self.guide.world, self.route
        powers, entrances = world.powers[self.role], self._entrances()
        if powers.only_calls and not route.for_callers:
            return f"{self.role} only calls routines"
        if not entrances:
            unreachable = (
                any(getattr(self.ways, way) for way in route.through) or route.through[0] not in _NO_WAY
            )
            return "it may write to no such table" if unreachable else _NO_WAY[route.through[0]]
        return route.lack(
            Scene(world, powers, frozenset(right for t in entrances for right in t.rights.get(self.role, ())))
        )

    def _entrances(self) -> list[Table]:
        """Those that the actor may write to; or, to see it refused, one that it may not."""
        known = self.guide.survey.tables
        tables = [
            known[r.name] for way in self.route.through for r in getattr(self.ways, way) if r.name in known
        ]
        writable = [table for table in tables if table.rights.get(self.role, frozenset()) - {"SELECT"}]
        return writable[:_MAX_ENTRANCES] or tables[:1]

    def _draw(self, table: Table, rng: random.Random) -> tuple[Script, Script | None]:
        """A script, and the same without what makes it this route."""
        route, actor, opening = self.route, Actor(self.role), [0, 0]
        home = self.guide.survey.tables.get(self.bound.subjects[0].name, table)

        def compose(case: Case) -> None:
            for needed in (home, table):
                case.table = needed
                scripts.prepare(case, actor)
            opening[0] = len(case.steps)
            if route.prelude:
                route.prelude(case, actor)
                case.table = home if "consulted" in route.through else table
            opening[1] = len(case.steps)
            route.body(case, actor)

        script = self.sampler.draw(scripts.built(compose, self.guide.world, [self.role]), rng)
        if route.control:
            return script, route.control(script)
        if route.prelude and opening[0] == opening[1]:
            return (), None
        return script, script[: opening[0]] + script[opening[1] :] if route.prelude else None

    def _try(
        self, cell: Cell, script: Script, control: Script | None, runner: Runner[Any], stats: Stats
    ) -> Cell:
        def run(steps: Script, *, quick: bool = True) -> Any:
            history = runner.run(steps, quick=quick)
            return history, runner.server.judge(history, [self.bound.name])

        history, violations = run(script)
        self.guide.count(history, stats)
        if violations and control is not None and run(control)[1]:
            cell.reason = "its writes break the promise without it, as another row shows"
            return cell
        if violations:
            history, violations = run(script, quick=False)
        cell.verdict, cell.reason = verdict_on(history, violations, lenient=True)
        first = next((event for event in history.events if not event.ok), None)
        # What the prelude changed may make the schema's code fail in any way at all, and that is a refusal
        # too.
        if (
            cell.verdict == Verdict.INCONCLUSIVE
            and self.route.prelude
            and first
            and not is_refusal(first)
            and control
        ):
            cell.verdict = Verdict.BLOCKED if first.step in control else Verdict.NOT_APPLICABLE
        cell.invariants = [self.bound.name] * bool(violations)
        cell.evidence = evidence_of(history, violations)
        return cell


def rows_of_matrix(
    guide: ContractGuide, promises: Sequence[Bound], roles: Sequence[str]
) -> Iterator[RouteRow]:
    pairs = [
        (bound, role)
        for bound in promises
        for role in roles
        if bound.promise.actor in ("", role) and bound.subjects
    ]
    attempts = next((count for most, count in _ATTEMPTS if len(pairs) <= most), 1)
    sampler = Sampler()
    for bound, role in pairs:
        ways = approaches(guide.graph, [relation.name for relation in bound.subjects], guide.shunned)
        yield from (RouteRow(route, bound, role, guide, ways, attempts, sampler) for route in ROUTES)
