"""The observer's short observations see all that SELECT does, and a lock is never taken for a crash."""

import contextlib
import random
from collections import Counter

import pytest

from kndb_fuzz.generator.sampler import Sampler
from kndb_fuzz.generator.scripts import scripts
from kndb_harness.judging.history import HANG, Event, History
from kndb_harness.running.runner import SCRIPT_SETTINGS, Runner
from kndb_harness.sql.script import Step, parse_script
from kndb_harness.watching import scans
from kndb_subjects.kndb.observer import Observer
from kndb_subjects.kndb.oracle import judge
from kndb_subjects.kndb.roles import ATTACKERS
from kndb_subjects.kndb.subject import Subject
from kndb_subjects.kndb.targets import Target

FUNCTION = "CREATE FUNCTION f() RETURNS void LANGUAGE plpgsql AS $$BEGIN {}; END$$"
PUT = "INSERT INTO fact (entity_id, attribute, ep_kind, ep_confidence) VALUES (1, 'a', 'INFERRED', 0.5)"


def server_of(target):
    return Subject(Target(target)).server(SCRIPT_SETTINGS)


@pytest.fixture(scope="module")
def hardened():
    with server_of("hardened") as started:
        yield started


@pytest.fixture
def runner(hardened):
    with Runner(hardened) as running:
        yield running


@pytest.fixture(scope="module")
def heap():
    with server_of("heap") as started:
        yield started


def outline(seen):
    """SELECT reads partitions in another order."""
    rows = Counter(zip(seen.places, seen.rows, seen.extras or seen.places, strict=True))
    logs = seen.audit, seen.corrections
    return rows, logs, seen.registries, seen.storage, seen.definition, seen.unreadable


@pytest.fixture
def compared(monkeypatch):
    """For each observation: True if an observer that has only SELECT sees the same, or else the steps."""
    observe, init, found = Observer.observe, Observer.__init__, []

    def with_witness(self, server):
        init(self, server)
        init(witness := Observer.__new__(Observer), server)
        witness._contents = witness._contents._replace(changes=None)
        self.witness = witness

    def both(self, since=()):
        seen = observe(self, since)
        if seen and (whole := observe(self.witness)):
            found.append(outline(seen) == outline(whole) or since)
        return seen

    monkeypatch.setattr(Observer, "__init__", with_witness)
    monkeypatch.setattr(Observer, "observe", both)
    monkeypatch.setattr(Observer, "close", lambda self: [o.connection.close() for o in (self, self.witness)])
    return found


@pytest.mark.parametrize(("target", "count"), [("hardened", 30), ("heap", 20)])
def test_short_observations_agree_with_select_on_drawn_scripts(request, compared, monkeypatch, target, count):
    server, rng, sampler = request.getfixturevalue(target), random.Random(5), Sampler()
    world, whole, wholes = Subject(server.target).guide(server).world, Observer._read_whole, Counter()

    def counted(self):
        wholes[hasattr(self, "witness")] += 1
        return whole(self)

    monkeypatch.setattr(Observer, "_read_whole", counted)
    with Runner(server) as runner:
        for _ in range(count):
            runner.run(sampler.draw(scripts(world, roles=ATTACKERS), rng), quick=True)
    assert len(compared) > 200 and [found for found in compared if found is not True] == []
    assert wholes[True] < wholes[False] / 2  # or SELECT would only have been compared with itself


@pytest.mark.parametrize(
    ("making", "change", "value"),
    [
        (
            "CREATE TYPE e AS ENUM ('x'); ALTER TABLE fact ALTER value TYPE e USING 'x'",
            "ALTER TYPE e RENAME VALUE 'x' TO 'y'",
            "y",
        ),
        (
            "CREATE TABLE x (); ALTER TABLE fact ALTER value TYPE regclass USING 'x'",
            "ALTER TABLE x RENAME TO y",
            "public.y",
        ),
        (
            "UPDATE fact SET value = 'x'; ALTER TABLE fact ADD other text DEFAULT 'y'",
            "BEGIN; ALTER TABLE fact RENAME value TO old; ALTER TABLE fact RENAME other TO value; COMMIT",
            "y",
        ),
        (
            "ALTER TABLE fact DROP value",
            "ALTER TABLE fact ADD value text GENERATED ALWAYS AS (attribute) VIRTUAL",
            "a",
        ),
        (
            "CREATE TABLE t (LIKE fact); INSERT INTO t TABLE fact; TRUNCATE fact",
            "ALTER TABLE t INHERIT fact",
            None,
        ),
    ],
)
def test_a_row_whose_bytes_stay_is_read_again_when_their_meaning_changes(
    heap, compared, making, change, value
):
    with Runner(heap) as runner:
        history = runner.run(
            parse_script(f"SET SESSION AUTHORIZATION kndb_owner; {PUT}; {making}; {change};")
        )
    assert all(event.ok for event in history.events)
    assert [row.value for row in history.end.rows] == [value] and set(compared) == {True}


@contextlib.contextmanager
def watched(server, *statements):
    server.fresh_database()
    with server.connect() as admin, contextlib.closing(Observer(server)) as observer:
        for sql in statements:
            admin.execute(sql)
        yield admin, observer


def overwrite(server, admin, relation, edit):
    admin.execute("CHECKPOINT")
    path = server.cluster.data / admin.execute("SELECT pg_relation_filepath(%s)", [relation]).fetchone()[0]
    path.write_bytes(edit(path.read_bytes()))
    admin.execute("SELECT pg_buffercache_evict_relation(%s)", [relation])


def test_a_row_that_is_changed_in_place_is_seen(heap):
    """As by an access method that writes to its page. A row lock is no such change."""
    many = """INSERT INTO fact (entity_id, attribute, value, ep_kind)
              SELECT n, 'a', 'before' || n, 'MEASURED' FROM generate_series(1, 99) n"""
    with watched(heap, "CREATE EXTENSION pg_buffercache", many) as (admin, observer):
        first = observer.observe()
        admin.execute("SELECT FROM fact FOR UPDATE")
        assert observer.observe().rows is first.rows
        overwrite(heap, admin, "fact", lambda page: page.replace(b"before50", b"after_50"))
        admin.execute("SET ignore_checksum_failure = on; SELECT count(*) FROM fact")
        assert [row.value for row in observer.observe().rows if row not in first.rows] == ["after_50"]


def test_an_index_that_makes_every_select_fail_is_seen(heap):
    making = ("CREATE EXTENSION pg_buffercache", PUT, "CREATE INDEX broken ON fact (entity_id)")
    with watched(heap, *making) as (admin, observer):
        overwrite(heap, admin, "broken", lambda pages: bytes(len(pages)))
        assert "broken" in observer.observe().unreadable


def test_further_columns_are_read_once_an_index_is_free_again(hardened):
    with watched(hardened, PUT, "ALTER TABLE fact ADD n int DEFAULT 7") as (admin, observer):
        with admin.transaction(force_rollback=True):
            admin.execute("REINDEX INDEX fact_epistemic_slot")
            assert observer.observe().extras == ()
        assert observer.observe().extras == ('{"n": 7}',)


def test_the_module_shows_a_role_no_more_than_select_does(heap):
    call = "SELECT kndb_fuzz_rows_since(%s, %s, %s, %s, false)"
    making = ("CREATE TABLE secret AS SELECT 1 AS n", PUT, "ALTER TABLE fact ENABLE ROW LEVEL SECURITY")
    with watched(heap, *making), heap.connect("kndb_writer") as writer:
        for arguments in (
            ("secret", ["n"], "t", None),
            ("fact", ["value"], "t", None),
            ("pg_roles", ["rolname"], "t", None),
            ("absent", [], "", None),
            ("pg_am", ["amname"], "tt", b"short"),
            ("pg_am", ["ctid"], "t", None),
            ("pg_am", ["amname"], "o", None),
            (None, None, None, None),
        ):
            assert writer.execute(call, arguments).fetchall() == [(None,)], arguments
        assert b'["heap"]' in writer.execute(call, ("pg_am", ["amname"], "j", b"x" * 21)).fetchone()[0]


def test_the_module_stands_back_where_an_extension_could_rewrite_a_select():
    settings = {"shared_preload_libraries": "epistemic,pg_stat_statements"}
    with Subject(Target("heap")).server(settings) as server, watched(server, PUT) as (admin, observer):
        call = "SELECT kndb_fuzz_rows_since('fact', '{value}', 't', NULL, true)"
        assert admin.execute(call).fetchall() == [(None,)] and len(observer.observe().rows) == 1


def test_without_the_module_select_does_it_all(monkeypatch):
    monkeypatch.setattr(scans, "module_from", lambda *_: "/no/such/module.so")
    with server_of("hardened") as server, Runner(server) as runner:
        history = runner.run(parse_script(f"SET SESSION AUTHORIZATION kndb_writer; {PUT}; {PUT[:-2]}9);"))
    assert [row.live for row in history.end.rows].count(True) == len(history.end.audit) == 1
    assert judge(history) == []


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
