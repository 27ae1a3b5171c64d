"""The observer's short looks see all that its long ones do, and a lock is never taken for a crash."""

import random

import pytest

from kndb_fuzz.generator.scripts import scripts
from kndb_fuzz.searching.sampler import Sampler
from kndb_harness.running.history import HANG, Event, History
from kndb_harness.running.runner import SCRIPT_SETTINGS, Runner
from kndb_harness.sql.script import Step, parse_script
from kndb_subjects.kndb.observer import Observer
from kndb_subjects.kndb.oracle import judge
from kndb_subjects.kndb.reach import Reach
from kndb_subjects.kndb.roles import ATTACKERS
from kndb_subjects.kndb.subject import Subject
from kndb_subjects.kndb.targets import Target

FUNCTION = "CREATE FUNCTION f() RETURNS void LANGUAGE plpgsql AS $$BEGIN {}; END$$"
PUT = "INSERT INTO fact (entity_id, attribute, ep_kind, ep_confidence) VALUES (1, 'a', 'INFERRED', 0.5)"


@pytest.mark.parametrize(
    ("earlier", "only_rows"),
    [
        (FUNCTION.format(PUT), True),
        ("CREATE TABLE t (LIKE fact) USING epistemic", True),
        (FUNCTION.format("ALTER TABLE fact DROP value"), False),
        (FUNCTION.format("EXECUTE reverse('tcaf ELBAT PORD')"), False),
        (FUNCTION.format("PERFORM epistemic.set_tie_break('fact', 'last_writer_wins')"), False),
        ("CREATE RULE r AS ON INSERT TO t DO ALSO DELETE FROM slot_kind", False),
        ("PREPARE p AS DELETE FROM epistemic.source_registry", False),
    ],
)
def test_what_an_earlier_step_leaves_behind_counts(earlier, only_rows):
    reach = Reach()
    assert not reach.only_rows([Event(0, Step("main", "a", earlier))])
    assert reach.only_rows([Event(1, Step("b", "a", "SELECT f()"))]) == only_rows


@pytest.fixture(scope="module")
def runner():
    with Subject(Target("hardened")).server(SCRIPT_SETTINGS) as server, Runner(server) as running:
        yield running


def test_short_looks_agree_with_whole_ones_on_drawn_scripts(runner, monkeypatch):
    look, compared = Observer.look, []

    def both(self, since=()):
        seen = look(self, since)
        if since and seen:
            self._catalog = self._last = None
            if whole := look(self):
                compared.append((seen, seen.definition) == (whole, whole.definition) or since)
        return seen

    monkeypatch.setattr(Observer, "look", both)
    world, rng, sampler = Subject(Target("hardened")).guide(runner.server).world, random.Random(5), Sampler()
    for _ in range(40):
        runner.run(sampler.draw(scripts(world, roles=ATTACKERS), rng), quick=True)
    assert len(compared) > 400 and [found for found in compared if found is not True] == []


def test_a_lock_on_an_index_is_no_crash(runner):
    script = parse_script(f"""
        SET SESSION AUTHORIZATION kndb_owner;
        ALTER TABLE fact ADD n int; {PUT};
        -- session: b
        BEGIN; SELECT FROM fact WHERE entity_id = 1 AND attribute = 'a';
        -- session: ddl
        REINDEX INDEX fact_epistemic_slot;
        -- session: main
        CREATE SEQUENCE s; SELECT nextval('s');
    """)
    history = runner.run(script)
    assert any(event.waited for event in history.events) and judge(history) == []


def test_a_hang_is_excused_only_where_a_scripts_own_code_writes_for_many_rows(runner):
    start = runner.run(()).start
    code = Event(0, Step("main", "kndb_writer", FUNCTION.format(PUT)))
    bulk = "INSERT INTO fact (entity_id) SELECT n FROM generate_series(1, 800) n"
    for earlier, sql, counts in (([code], bulk, False), ([], bulk, True), ([code], PUT, True)):
        hung = Event(1, Step("main", "kndb_writer", sql), HANG)
        assert bool(judge(History(start, [*earlier, hung]))) == counts
