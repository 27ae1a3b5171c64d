"""Standbys, subscribers, restores, and inspections from inside a transaction."""

import pytest

from kndb_harness.running.runner import SCRIPT_SETTINGS, Runner
from kndb_harness.sql.incidents import RESTORES, Incident
from kndb_harness.sql.script import Step
from kndb_subjects.kndb.oracle import judge
from kndb_subjects.kndb.roles import OWNER, REGISTRAR, SENSOR
from kndb_subjects.kndb.server import Server
from kndb_subjects.kndb.targets import Target

STANDBY, SUBSCRIBE, INSPECT = Incident.STANDBY, Incident.SUBSCRIBE, Incident.INSPECT
PUT = "INSERT INTO fact (entity_id, attribute, value, ep_specificity, ep_kind)"
PUT += " VALUES ({}, 'a', '{}', {}, 'MEASURED')"
FUNCTION = (
    "CREATE OR REPLACE FUNCTION f(int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN {}; END'"
)
LEFTOVERS = """
    SELECT slot_name FROM pg_replication_slots UNION ALL SELECT pubname FROM pg_publication
    UNION ALL SELECT datname FROM pg_database WHERE datname IN ('kndb_subscriber', 'kndb_restored')
"""


def running(*target):
    with Server(Target(*target), settings=SCRIPT_SETTINGS) as server, Runner(server) as runner:
        yield runner


@pytest.fixture(scope="module")
def hardened():
    yield from running("hardened")


@pytest.fixture(scope="module")
def paper():
    yield from running("paper")


def steps(role, *things, session="main"):
    return [Step(session, role, thing.sql if isinstance(thing, Incident) else thing) for thing in things]


def run(runner, *scripts):
    history = runner.run([step for script in scripts for step in script], quick=True)
    assert [event.message for event in history.events if not event.ok] == []
    return history


def symptoms(history, invariant=None):
    return [found.symptom for found in judge(history, invariant and [invariant])]


def copies(history):
    return [copy for event in history.events for copy in event.copies]


def test_replicas_follow_through_a_crash_and_leave_nothing_behind(hardened):
    history = run(
        hardened,
        steps(
            SENSOR, "BEGIN", PUT.format(1, "old", 0), SUBSCRIBE, STANDBY, "COMMIT", PUT.format(1, "new", 1)
        ),
        steps(SENSOR, "BEGIN", PUT.format(2, "open", 0), session="other"),
        steps(SENSOR, INSPECT, Incident.CRASH, "UPDATE fact SET value = 'mended' WHERE value = 'new'"),
    )
    tables = ("public.fact", "epistemic.evicted_fact", "epistemic.corrected_fact")
    assert [(copy.kind, *(len(copy.state[table]) for table in tables)) for copy in copies(history)] == [
        *((kind, 2, 1, 0) for kind in (STANDBY, SUBSCRIBE, Incident.CRASH)),
        *((kind, 2, 1, 1) for kind in (STANDBY, SUBSCRIBE)),
    ]
    assert "on a standby" in {reading.place for reading in history.events[-1].readings}
    assert symptoms(history) == []
    with hardened.server.connect() as admin:
        assert admin.execute(LEFTOVERS).fetchall() == []


def test_a_standby_lacks_a_table_that_was_made_unlogged(paper):
    history = run(paper, steps(OWNER, PUT.format(1, "x", 0), STANDBY, "ALTER TABLE fact SET UNLOGGED"))
    assert symptoms(history, "durable") == ["a standby has not what was committed"]


def test_a_subscriber_that_closes_a_row_at_a_time_of_its_own_differs(paper):
    put = "INSERT INTO fact (entity_id, attribute, valid_time, ep_specificity, ep_kind)"
    put += " VALUES (1, 'a', '(,)', {}, 'MEASURED')"
    history = run(paper, steps(SENSOR, SUBSCRIBE, put.format(0), put.format(1)))
    assert symptoms(history, "durable") == ["a subscriber has not what was committed"]


def test_a_subscriber_is_not_held_to_a_tie_break_that_it_was_never_given(hardened):
    history = run(
        hardened,
        steps(SENSOR, SUBSCRIBE, PUT.format(1, "x", 0)),
        steps(REGISTRAR, "SELECT epistemic.set_tie_break('fact', 'last_writer_wins')"),
        steps(SENSOR, PUT.format(1, "y", 0)),
    )
    assert [failure.by_enforcer for copy in copies(history) for failure in copy.failures] == [True]
    assert symptoms(history) == []


def test_a_subscriber_has_the_schema_of_its_start_and_is_compared_until_that_changes(hardened):
    history = run(
        hardened,
        steps(OWNER, "ALTER TABLE fact ADD note text", SUBSCRIBE),
        steps(SENSOR, PUT.format(1, "x", 0)),
        steps(OWNER, "VACUUM FULL fact", INSPECT, "ALTER TABLE fact RENAME note TO remark"),
        steps(OWNER, "ALTER TABLE fact RENAME remark TO note"),
    )
    assert [(len(copy.state["public.fact"]), copy.failures) for copy in copies(history)] == [(1, ())]


@pytest.mark.parametrize("way", sorted(RESTORES - {Incident.RESTORE}))
def test_each_way_of_dumping_gives_back_the_logs_though_a_function_is_defined(hardened, way):
    history = run(
        hardened,
        steps(OWNER, FUNCTION.format(1), "ALTER TABLE fact ADD n int DEFAULT f(1)"),
        steps(SENSOR, PUT.format(1, "x", 0), "UPDATE fact SET value = 'y'", way),
    )
    (copy,) = copies(history)
    assert (copy.failures, len(copy.state["epistemic.corrected_fact"])) == ((), 1)
    assert copy.state == copy.original


def test_code_that_a_script_has_put_in_an_index_is_neither_restored_nor_trusted(hardened):
    history = run(
        hardened,
        steps(OWNER, FUNCTION.format(0), "CREATE INDEX ON fact (entity_id) WHERE f(1) = 1"),
        steps(SENSOR, PUT.format(1, "x", 0)),
        steps(OWNER, FUNCTION.format(1), Incident.RESTORE, INSPECT),
    )
    assert (copies(history), history.events[-1].readings) == ([], ())


@pytest.mark.parametrize("key", ["(lower(value))", "(value) WHERE entity_id > 0"])
def test_an_expression_or_a_partial_index_that_lacks_a_row_shows(hardened, key):
    ready = "UPDATE pg_index SET indisready = {} WHERE indexrelid = 'mine'::regclass"
    history = run(
        hardened,
        steps(OWNER, f"CREATE INDEX mine ON fact {key}"),
        steps("postgres", ready.format("false"), PUT.format(1, "x", 0), ready.format("true"), INSPECT),
    )
    assert symptoms(history) == ["an index scan gives other rows"]


def test_an_inspection_reads_what_the_transaction_sees_and_leaves_it_as_it_was(hardened):
    history = run(
        hardened,
        steps(SENSOR, "BEGIN", INSPECT, "SET TRANSACTION ISOLATION LEVEL REPEATABLE READ", "SELECT 1"),
        steps(SENSOR, PUT.format(1, "unseen", 0), session="other"),
        steps(
            SENSOR,
            PUT.format(2, "own", 0),
            PUT.format(3, "own", 0),
            INSPECT,
            PUT.format(4, "own", 0),
            "COMMIT",
        ),
    )
    counts = {
        reading.place: {answer.split()[0] for answer in reading.answers.values()}
        for reading in history.events[-3].readings
        if reading.query.endswith("WHERE true")
    }
    assert counts == {"": {"1"}, "inside a transaction": {"2"}}
    assert (symptoms(history), len(history.end.rows)) == ([], 4)
