"""The parts that make states and schedules: collisions, large tables, pauses, and every order of a race."""

import dataclasses
import random

import pytest

from kndb_fuzz.generator import neighbours, timelines, traffic
from kndb_fuzz.generator.actions import seed
from kndb_fuzz.generator.case import Client
from kndb_fuzz.generator.sampler import Sampler
from kndb_fuzz.generator.schedules import RACERS, other_schedules
from kndb_fuzz.generator.scripts import built
from kndb_fuzz.generator.states import duplicate, grow, migrate
from kndb_harness.running.runner import SCRIPT_SETTINGS, Runner
from kndb_harness.sql.script import Step
from kndb_subjects.kndb.oracle import judge
from kndb_subjects.kndb.oracle.prediction import predictions
from kndb_subjects.kndb.roles import ATTACKERS, OWNER, WRITER
from kndb_subjects.kndb.rows import span_from_text
from kndb_subjects.kndb.subject import Subject
from kndb_subjects.kndb.targets import Target
from kndb_subjects.kndb.world import WORLD


@pytest.fixture(scope="module")
def lab():
    subject = Subject(Target("hardened"))
    with subject.server(SCRIPT_SETTINGS, trace=True) as server, Runner(server) as runner:
        yield runner, subject.guide(server).world


def drawn(compose, world, count, rng_seed=1):
    sampler, rng = Sampler(), random.Random(rng_seed)
    return [sampler.draw(built(compose, world, ATTACKERS), rng) for _ in range(count)]


def test_every_order_of_a_small_race_is_made_once():
    seed = Step("main", WRITER, "SELECT 0")
    left, right = ([Step(session, WRITER, f"SELECT {n}") for n in (1, 2, 3)] for session in RACERS)
    script = (seed, *left, *right)
    schedules = {script, *other_schedules(script)}
    assert len(schedules) == 20
    for schedule in schedules:
        assert schedule[0] == seed
        assert [[step for step in schedule if step.session == session] for session in RACERS] == [left, right]
    assert other_schedules((*script, dataclasses.replace(seed, session=RACERS[0]))) == []
    assert other_schedules((seed, seed)) == []


def test_the_table_comes_from_the_catalog_and_agrees_with_the_one_for_no_server(lab):
    surveyed = lab[1].main
    assert surveyed.indexes and lab[1].mix == WORLD.mix
    assert [f.ordinary for f in surveyed.fields.values()] == [f.ordinary for f in WORLD.main.fields.values()]
    assert {role: rights - {"DROP"} for role, rights in surveyed.rights.items()} == WORLD.main.rights


def test_collisions_are_the_servers_own(lab):
    runner, world = lab
    with runner.server.connect() as admin:
        for base, function in (("text", "hashtext"), ("int4", "hashint4")):
            assert world.collisions[base]
            for one, other in world.collisions[base]:
                query = f"SELECT {function}(%s::{base}) = {function}(%s::{base})"
                assert one != other
                assert admin.execute(query, [one, other]).fetchone() == (True,)


def test_neighbouring_reals_have_nothing_between_them():
    assert [neighbours.next_real("0.5", steps) for steps in (1, -1)] == ["0.50000006", "0.49999997"]


def test_periods_are_valid_and_often_touch(lab):
    periods = []

    def compose(case):
        periods.append([timelines.period(case) for _ in range(6)])
        periods[-1].append(timelines.beside(case, periods[-1][0]))

    drawn(compose, lab[1], 200)
    spans = [[span_from_text(text) for text in script if text] for script in periods]
    touching = sum(any(a.upper[0] == b.lower[0] for a in one for b in one if a is not b) for one in spans)
    assert touching > 100


def test_a_large_state_fills_several_pages_of_an_index(lab):
    runner, world = lab
    pages = []
    for script in drawn(lambda case: grow(case, Client(WRITER)), world, 12):
        assert judge(runner.run(script, quick=True)) == []
        with runner.server.connect() as admin:
            pages += admin.execute("SELECT pg_indexes_size('fact') / 8192").fetchone()
    assert max(pages) > 4


def test_twins_are_stored_and_a_migration_reaches_closed_rows(lab):
    def compose(case):
        case.crowded = True
        for part in (duplicate, seed, seed, seed, seed, migrate):
            part(case, Client(OWNER))

    runner, world = lab
    twins = filled = 0
    for script in drawn(compose, world, 12):
        end = (history := runner.run(script, quick=True)).end
        assert judge(history) == []
        twins += len(set(end.rows)) < len(end.rows)
        filled += any(
            not row.live and "null" not in more for row, more in zip(end.rows, end.extras, strict=True)
        )
    assert twins > 3 and filled > 1


def test_traffic_waits_nests_savepoints_and_is_mostly_foreseen(lab):
    runner, world = lab
    scripts = [script for rng_seed in (1, 2) for script in drawn(traffic.traffic, world, 25, rng_seed)]
    histories = [runner.run(script, quick=True) for script in scripts]
    events = [event for history in histories for event in history.events]
    assert [violation for history in histories for violation in judge(history)] == []
    assert any(event.waited for event in events)
    assert any(event.ok and event.step.sql == "SAVEPOINT s2" for event in events)
    accepted = sum(event.ok and event.tag.startswith("INSERT") for event in events)
    assert sum(bool(step.delta) for history in histories for step in predictions(history)) > accepted / 3
