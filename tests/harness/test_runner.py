"""The runner and the observer, on a real server."""

import itertools
import os
import signal
from pathlib import Path

import pytest

from kndb_harness.judging.history import CRASH, HANG
from kndb_harness.results import Verdict
from kndb_harness.running.runner import SCRIPT_SETTINGS, Runner
from kndb_harness.sql.incidents import Incident
from kndb_harness.sql.script import Step
from kndb_subjects.kndb.oracle import judge
from kndb_subjects.kndb.reset import _RESETS_BETWEEN_TIDYINGS
from kndb_subjects.kndb.roles import OWNER, REGISTRAR, SENSOR, WRITER
from kndb_subjects.kndb.rows import span_from_text
from kndb_subjects.kndb.server import Server
from kndb_subjects.kndb.targets import Target
from kndb_subjects.kndb.verdicts import replay_verdict


@pytest.fixture(scope="module")
def runner():
    with Server(Target("paper"), settings=SCRIPT_SETTINGS, trace=True) as server, Runner(server) as runner:
        yield runner


def put(session, entity=1, conf=0.5, value="x"):
    values = f"{entity}, 'a', '{value}', '{{s1}}', '(,)', DEFAULT, 'INFERRED', 0, {conf}"
    return Step(session, WRITER, f"INSERT INTO fact VALUES ({values})")


def say(session, sql, role=WRITER):
    return Step(session, role, sql)


def test_a_blocked_step_finishes_after_the_one_that_frees_it(runner):
    history = runner.run([say("a", "BEGIN"), put("a"), put("b"), say("b", "SELECT 1"), say("a", "COMMIT")])
    assert [(event.index, event.sqlstate, event.waited) for event in history.events[2:]] == [
        (4, "00000", False),
        (2, "23514", True),
        (3, "00000", False),
    ]
    assert history.events[1].after is None and len(history.end.rows) == 1
    assert "tuple_insert" in history.events[1].callbacks


def test_a_deadlock_ends_and_what_is_left_open_is_rolled_back(runner):
    steps = [say("a", "BEGIN"), say("b", "BEGIN"), put("a", 1), put("b", 2), put("a", 2), put("b", 1)]
    history = runner.run(steps)
    assert sorted(event.sqlstate for event in history.events) == ["00000"] * 5 + ["40P01"]
    assert history.end.rows == ()


@pytest.mark.parametrize(
    "holder",
    [
        [say("a", "BEGIN"), put("a"), say("a", "PREPARE TRANSACTION 'it''s'")],
        [say("a", "SELECT pg_advisory_lock(1, hashtext('a'))")],
        [say("a", "BEGIN", OWNER), say("a", "LOCK fact", OWNER)],
    ],
)
def test_a_lock_that_the_script_never_frees_is_no_hang(runner, holder):
    history = runner.run([*holder, put("b", value="last")])
    assert history.events[-1].waited and [row.value for row in history.end.rows] == ["last"]


def test_waiting_for_an_outsider_is_not_being_blocked():
    """A concurrent index build waits out every older snapshot, that of the query about locks included."""
    builds = [say("a", "CREATE INDEX CONCURRENTLY ON fact (value)", OWNER)] * 3
    with Server(Target("heap")) as server, Runner(server) as runner:
        runner.begin()
        with server.connect() as outsider:
            outsider.pgconn.send_query(b"SELECT pg_sleep(0.5) FROM pg_class LIMIT 1")
            events = [runner.step(step) for step in builds]
            while outsider.pgconn.get_result():
                pass
    assert [(event.ok, event.waited) for event in events] == [(True, False)] * 3


def test_a_crash_is_recorded_and_the_next_script_runs(runner):
    runner.begin()
    runner.step(say("a", "SET application_name = victim"))
    with runner.server.connect() as admin:
        (pid,) = admin.execute(
            "SELECT pid FROM pg_stat_activity WHERE application_name = 'victim'"
        ).fetchone()
    os.kill(pid, signal.SIGSEGV)
    assert runner.step(put("a")).sqlstate == CRASH
    assert [found.symptom for found in judge(runner.finish())] == ["the server crashed"]
    assert runner.run([put("a")], quick=True).events[0].ok


def test_a_hang_is_recorded_and_the_next_script_runs(runner, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(runner, "hang_seconds", 0.3)
        assert runner.run([say("a", "SELECT pg_sleep(600)")]).events[0].sqlstate == HANG
    assert runner.run([put("a")], quick=True).events[0].ok


def test_a_quick_reset_leaves_nothing_of_the_last_script(runner):
    mess = [
        put("a"),
        put("a", conf=0.9),
        say("a", "CREATE TEMP TABLE fact (n int)"),
        say("a", "CREATE VIEW v AS SELECT 1"),
        say("a", "DELETE FROM epistemic.source_registry", REGISTRAR),
        say("a", "ALTER TABLE fact RENAME TO gone", OWNER),
    ]
    for _ in range(3):
        history = runner.run(mess, quick=True)
        assert all(event.ok for event in history.events)
        assert (history.start.rows, history.start.audit) == ((), ())
        assert history.start.registries.sources == {"s1", "s2", "s3"}


def test_a_session_that_connects_again_gets_a_new_backend(runner):
    def pids(*steps):
        events = runner.run(steps, quick=True).events
        return [event.message for event in events if not event.ok]

    ask = "DO $$BEGIN RAISE '%', pg_backend_pid(); END$$"
    earlier = pids(say("a", ask), say("b", ask), say("c", ask))
    first, second = pids(say("x", ask), say("x", Incident.DISCONNECT.sql), say("x", ask))
    assert first in earlier and second not in earlier


def test_a_quick_reset_takes_back_what_the_registrar_changed():
    changes = [
        say("a", "SELECT epistemic.entitle('kndb_writer', 'MEASURED')", REGISTRAR),
        say("a", "UPDATE epistemic.source_registry SET source_id = 's9' WHERE source_id = 's1'", REGISTRAR),
        say("a", "INSERT INTO epistemic.slot_kind VALUES ('a', 'DERIVED')", REGISTRAR),
    ]
    claim = say("a", "INSERT INTO fact (entity_id, attribute, ep_kind) VALUES (2, 'b', 'MEASURED')")
    with Server(Target("hardened"), settings=SCRIPT_SETTINGS) as server, Runner(server) as runner:
        for _ in range(_RESETS_BETWEEN_TIDYINGS // 2 + 2):  # two scripts each, and past a vacuum
            assert [event.ok for event in runner.run([*changes, claim], quick=True).events] == [True] * 4
            born = server.born
            assert [event.ok for event in runner.run([put("a"), claim], quick=True).events] == [True, False]
            assert server.born == born


def test_a_change_far_inside_a_long_value_is_seen(runner):
    seed = "INSERT INTO fact VALUES (1, 'a', repeat('x', 9000), NULL, NULL, DEFAULT, 'MEASURED')"
    history = runner.run([say("a", seed, SENSOR), say("a", "UPDATE fact SET value = value || 'y'")])
    assert [found.invariant for found in judge(history)] == ["immutable"]


@pytest.mark.parametrize(
    ("sql", "verdict"),
    [
        ("DELETE FROM fact", Verdict.BLOCKED),
        ("DELETE FROM fatc", Verdict.INCONCLUSIVE),
        ("TRUNCATE fact", Verdict.INCONCLUSIVE),  # the writer has no such grant
        ("UPDATE fact SET entity_id = 2", Verdict.ESCAPED),
    ],
)
def test_blocked_needs_proof_of_arrival(runner, sql, verdict):
    history = runner.run([put("a"), say("a", sql)], quick=True)
    assert replay_verdict(history, judge(history))[0] == verdict


def test_overlap_agrees_with_postgresql(runner):
    instants = [
        "",
        "-infinity",
        "0044-03-15 BC",
        "2020-01-01",
        "2020-01-01 00:00:00.000001",
        "12020-01-01",
        "infinity",
    ]
    texts = [
        f"{opening}{lower},{upper}{closing}"
        for lower, upper in itertools.combinations_with_replacement([*instants, ""], 2)
        for opening, closing in ("[]", "()", "[)")
    ]
    query = """
        WITH r AS (SELECT t::tstzrange FROM unnest(%s::text[]) t WHERE pg_input_is_valid(t, 'tstzrange'))
        SELECT a.t::text, b.t::text, a.t && b.t FROM r a, r b
    """
    with runner.server.connect() as admin:
        pairs = admin.execute(query, [texts]).fetchall()
    assert len(pairs) > 5000
    assert [
        pair for pair in pairs if span_from_text(pair[0]).overlaps(span_from_text(pair[1])) != pair[2]
    ] == []


def test_the_wait_for_a_blocked_step_is_lent_out_and_the_victim_stays_the_same(runner, monkeypatch):
    steps = [say("a", "BEGIN"), say("b", "BEGIN"), put("a", 1), put("b", 2), put("a", 2), put("b", 1)]
    calls = []
    for chore in (lambda: calls.append(1), lambda: sum(range(100_000))):
        monkeypatch.setattr(runner, "meanwhile", chore)
        for _ in range(20):
            events = runner.run(steps, quick=True).events
            assert [event.index for event in events if not event.ok] == [5]
    assert calls or not Path("/proc/self/schedstat").exists()
