"""Every route of the matrix is seen to report an escape, on a schema whose hole is of that kind."""

import re
from pathlib import Path

import pytest

from kndb_harness.results import Stats, Verdict
from kndb_subjects.contract.routes import ROUTES

HOLES = {
    path.stem: re.search(r"-- routes:(.*)", path.read_text())[1].split()
    for path in sorted(Path(__file__).with_name("holes").iterdir())
} | {"audit-trail": ["borrowed-trigger"], "bookings": ["race-repeatable-read"], "retention": ["settings"]}


def test_no_route_is_without_a_hole():
    assert {name for routes in HOLES.values() for name in routes} == {route.name for route in ROUTES}


@pytest.mark.parametrize("hole", [name for name, routes in HOLES.items() if routes])
def test_a_hole_is_found_by_its_routes(desk, hole):
    subject = desk.known(hole)
    with desk.running(subject) as runner:
        rows = subject.attacks(runner.server)
        first = [r for r in rows if r.route.name in HOLES[hole] and r.pairing.bound is rows[0].pairing.bound]
        verdicts = {row.route.name: row.play(runner, Stats(), quick=False)[0].verdict for row in first}
    assert verdicts == dict.fromkeys(HOLES[hole], Verdict.ESCAPED)


def test_an_escape_is_not_laid_to_a_route_that_it_does_not_need(desk):
    subject = desk.known("unguarded")
    with desk.running(subject) as runner:
        rows = (row for row in subject.attacks(runner.server) if row.route.prelude or row.route.control)
        assert [
            row.route.name
            for row in rows
            if row.play(runner, Stats(), quick=False)[0].verdict == Verdict.ESCAPED
        ] == []
