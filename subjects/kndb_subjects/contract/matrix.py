"""A contract's matrix: every route, against each promise, by each actor."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from kndb_fuzz.generator import actions
from kndb_fuzz.generator.case import Case, Client
from kndb_fuzz.generator.sampler import Sampler
from kndb_fuzz.generator.table import Table
from kndb_fuzz.survey.approaches import approaches
from kndb_fuzz.survey.narrowing import narrowed
from kndb_harness.judging.evidence import evidence_of
from kndb_harness.judging.history import History
from kndb_harness.judging.verdicts import is_denial
from kndb_harness.results import Cell, Stats, Verdict
from kndb_harness.running.runner import Runner
from kndb_harness.sql.script import Script
from kndb_subjects.contract.attempts import Attempt, Pairing
from kndb_subjects.contract.guide import ContractGuide
from kndb_subjects.contract.kinds import Bound
from kndb_subjects.contract.races import Races
from kndb_subjects.contract.routes import ROUTES
from kndb_subjects.contract.routes.route import Route, Scene
from kndb_subjects.contract.verdicts import is_refusal, verdict_on

#: A cell draws up to so many times its route's scripts, while too few of them have reached a defence.
_PERSISTENCE = 2
_SHARE_TO_REACH = 4  # one in so many of a route's scripts must reach one, for `blocked`
_NO_WAY = {
    "family": "the table has no partition, child or parent",
    "views": "no view leads to the table",
    "referenced": "the table has no foreign key",
    "feeders": "no other table feeds it or is consulted",
}


class _Drawn(NamedTuple):
    script: Script
    control: Script | None  # the same, without what makes it this route
    start: int  # the steps before this one only give the tables rows
    body: int  # and those before this one are the prelude


@dataclass(frozen=True)
class RouteRow:
    route: Route
    pairing: Pairing
    races: Races

    def play(self, runner: Runner[Any], stats: Stats, *, quick: bool) -> tuple[Cell, Script | None]:
        route, bound, role = self.route, self.pairing.bound, self.pairing.role
        if lack := self._lack():
            best = Attempt(Verdict.NOT_APPLICABLE, lack)
        elif route.isolation is not None:
            best = self.races.play(route.isolation, runner, stats)
        else:
            best = self._try_all(runner, stats)
        name = cell_name(route, bound.name, role)
        cell = Cell(
            name, runner.server.info.name, best.verdict, bound.name, role, route.description, best.reason
        )
        if best.violations:
            cell.invariants = [bound.name]
        if best.history:
            cell.evidence = evidence_of(best.history, best.violations)
        return cell, best.script or None

    def _scene(self) -> Scene:
        world, role = self.pairing.world, self.pairing.role
        tables = self.pairing.entrances(self.route.through)
        rights = frozenset(right for table in tables for right in table.rights.get(role, ()))
        return Scene(world, world.privileges[role], rights, self.pairing.bound.lets_rows_go)

    def _lack(self) -> str:
        route, scene = self.route, self._scene()
        if scene.privileges.only_calls and not route.for_callers:
            return f"{self.pairing.role} only calls routines"
        if self.pairing.entrances(route.through):
            return route.needs.otherwise if route.needs and not route.needs.is_met(scene) else ""
        if any(getattr(self.pairing.ways, way) for way in route.through) or route.through[0] not in _NO_WAY:
            return "it may write to no such table"
        return _NO_WAY[route.through[0]]

    def _try_all(self, runner: Runner[Any], stats: Stats) -> Attempt:
        """Stops at an escape; or at a denial, if the catalog says that every script would meet the same."""
        scene, entrances = self._scene(), self.pairing.entrances(self.route.through)
        wanted = self.route.scripts_for(scene, len(entrances))
        needed = max(1, wanted // _SHARE_TO_REACH)
        attempts: list[Attempt] = []
        for number in range(wanted * _PERSISTENCE):
            if number >= wanted and sum(a.verdict == Verdict.BLOCKED for a in attempts) >= needed:
                break
            if not (drawn := self._draw(entrances, number)):
                continue
            attempts.append(attempt := self._try(drawn, runner, stats))
            if attempt.verdict == Verdict.ESCAPED or attempt.reason.startswith("it escaped once"):
                return attempt
            assert attempt.history is not None
            if not self.route.is_granted(scene) and any(
                map(is_denial, attempt.history.events[drawn.start :])
            ):
                return attempt._replace(reason=f"the catalog gives it no right to, and {attempt.reason}")
        return _summed_up(attempts, needed)

    def _draw(self, entrances: Sequence[Table], number: int) -> _Drawn | None:
        """Each round of the entrances starts at the next option, so that every two of those meet."""
        route, marks = self.route, [0, 0]
        lap, place = divmod(number, len(entrances))
        table = entrances[place]
        actor, home = Client(self.pairing.role, route.session), self.pairing.home(number) or table

        def compose(case: Case) -> None:
            case.goal, case.turn = home, lap + place
            for case.table in (home, table):
                actions.prepare(case, Client(actor.role))
            marks[0] = len(case.steps)
            if route.prelude:
                route.prelude(case, actor)
                case.table = home if "consulted" in route.through else table
            marks[1] = len(case.steps)
            route.body(case, actor)

        script = self.pairing.draw(compose, f"{route.name} {number}")
        start, body = marks
        if len(script) == body or (route.prelude and start == body):
            return None
        if route.control:
            return _Drawn(script, route.control(script), start, body)
        return _Drawn(script, script[:start] + script[body:] if route.prelude else None, start, body)

    def _try(self, drawn: _Drawn, runner: Runner[Any], stats: Stats) -> Attempt:
        history, violations = self.pairing.run(drawn.script, runner, stats)
        if violations:
            controls = filter(None, (drawn.script[: drawn.start], drawn.control))
            if not any(self.pairing.run(control, runner, stats)[1] for control in controls):
                return self.pairing.confirm(drawn.script, runner)
            reason = "its writes break the promise without it, as another row shows"
            return Attempt(Verdict.NOT_APPLICABLE, reason, drawn.script, history)
        own = [event for event in history.events if event.index >= drawn.start]
        verdict, reason = verdict_on(History(history.start, own), (), lenient=True)
        failed = next((event for event in own if not event.ok), None)
        if self.route.prelude and failed and not is_refusal(failed):
            if failed.index < drawn.body and "consulted" not in self.route.through:
                verdict, reason = Verdict.NOT_APPLICABLE, f"it could not be set up: {failed.message}"
            elif verdict == Verdict.INCONCLUSIVE:
                # The prelude may make the schema's code fail in any way, and that is a refusal too.
                verdict = Verdict.BLOCKED if failed.index >= drawn.body else Verdict.NOT_APPLICABLE
        return Attempt(verdict, reason, drawn.script, history)


def _summed_up(attempts: Sequence[Attempt], needed: int) -> Attempt:
    """The cell's verdict, where none of its scripts escaped."""
    blocked, inapplicable, unclear = (
        [attempt for attempt in attempts if attempt.verdict == verdict]
        for verdict in (Verdict.BLOCKED, Verdict.NOT_APPLICABLE, Verdict.INCONCLUSIVE)
    )
    tally = f"{len(blocked)} of its {len(attempts)} scripts met a defence"
    if len(blocked) >= needed:
        return blocked[0]._replace(reason=f"{tally}; in this one, {blocked[0].reason}")
    if len(inapplicable) > len(unclear):
        return inapplicable[0]
    if unclear:
        return unclear[0]._replace(reason=f"it was hardly tried: {tally}; in this one, {unclear[0].reason}")
    if blocked:
        return blocked[0]._replace(verdict=Verdict.INCONCLUSIVE, reason=f"it was hardly tried: {tally}")
    return Attempt(Verdict.NOT_APPLICABLE, "nothing that it could send is within the contract")


def cell_name(route: Route, promise: str, role: str) -> str:
    return f"{route.name}-{promise}-{role}"


def rows_of_matrix(
    guide: ContractGuide, promises: Sequence[Bound], roles: Sequence[str]
) -> Iterator[RouteRow]:
    sampler, histories = Sampler(), dict[Script, History]()
    for bound, role in itertools.product(promises, roles):
        if bound.binds(role) and bound.subjects:
            ways = approaches(guide.graph, [relation.name for relation in bound.subjects], guide.shunned)
            world = narrowed(guide.survey, guide.graph, ways, role)
            pairing = Pairing(bound, role, guide, ways, world, sampler, histories)
            races = Races(pairing)
            yield from (RouteRow(route, pairing, races) for route in ROUTES)
