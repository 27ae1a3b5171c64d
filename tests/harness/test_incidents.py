"""Steps that the runner brings about: disconnects, signals, restarts, crashes, restores and inspections."""

import pytest

from kndb_harness.running.runner import SCRIPT_SETTINGS, Runner
from kndb_harness.sql.incidents import Incident
from kndb_harness.sql.script import Step, format_script, parse_script
from kndb_harness.watching.plans import PLANS, PRUNING
from kndb_subjects.kndb.oracle import judge
from kndb_subjects.kndb.roles import OWNER, SENSOR
from kndb_subjects.kndb.server import Server
from kndb_subjects.kndb.targets import Target

PUT = "INSERT INTO fact (entity_id, attribute, value, ep_specificity) VALUES ({}, 'a', '{}', {})"


@pytest.fixture(scope="module")
def runner():
    with Server(Target("hardened"), settings=SCRIPT_SETTINGS) as server, Runner(server) as runner:
        yield runner


def script(*steps):
    """Each is a session and an incident or a statement."""
    return [
        Step(session, SENSOR, what.sql if isinstance(what, Incident) else what) for session, what in steps
    ]


def outcome(history):
    assert judge(history) == []
    states = [event.sqlstate for event in sorted(history.events, key=lambda event: event.index)]
    return states, sorted(row.value for row in history.end.rows)


def test_a_disconnect_rolls_back_and_lets_the_waiting_go_on(runner):
    steps = script(
        ("a", "BEGIN"),
        ("a", PUT.format(1, "lost", 1)),
        ("b", PUT.format(1, "kept", 0)),
        ("a", Incident.DISCONNECT),
        ("a", PUT.format(2, "anew", 0)),
    )
    assert outcome(runner.run(steps)) == (["00000"] * 5, ["anew", "kept"])


@pytest.mark.parametrize(
    ("incident", "sqlstate"), [(Incident.CANCEL, "57014"), (Incident.TERMINATE, "57P01")]
)
def test_a_signal_ends_a_blocked_step_and_those_behind_it_run(runner, incident, sqlstate):
    steps = script(
        ("a", "BEGIN"),
        ("a", PUT.format(1, "held", 0)),
        ("b", PUT.format(1, "blocked", 1)),
        ("b", PUT.format(2, "queued", 0)),
        ("b", incident),
        ("a", "COMMIT"),
    )
    assert outcome(runner.run(steps)) == (
        ["00000", "00000", sqlstate, "00000", "00000", "00000"],
        ["held", "queued"],
    )


@pytest.mark.parametrize("incident", [Incident.RESTART, Incident.CRASH])
def test_the_script_goes_on_after_the_server_is_back(runner, incident):
    steps = script(
        *(("a", sql) for sql in ("SET synchronous_commit = off", PUT.format(1, "committed", 0), "BEGIN")),
        *(("a", PUT.format(2, "open", 0)), ("b", PUT.format(2, "blocked", 1))),
        *(("c", sql) for sql in ("BEGIN", PUT.format(3, "prepared", 0), "PREPARE TRANSACTION 'p'", incident)),
        ("c", "COMMIT PREPARED 'p'"),
    )
    states, values = outcome(runner.run(steps))
    assert ([state for state in states if state != "00000"], values) == (["57014"], ["committed", "prepared"])


def test_a_restore_and_an_inspection_record_what_they_saw(runner):
    steps = script(
        *(
            ("a", what)
            for what in (PUT.format(1, "x", 0), PUT.format(1, "y", 1), Incident.RESTORE, Incident.INSPECT)
        )
    )
    history = runner.run(steps)
    restore, inspection = history.events[2:]
    assert outcome(history) == (["00000"] * 4, ["x", "y"])
    (copy,) = restore.copies
    assert [len(copy.state[table]) for table in ("public.fact", "epistemic.evicted_fact")] == [2, 1]
    assert {plan for reading in inspection.readings for plan in reading.answers} == set(PLANS) - {PRUNING}
    assert {answer[0] for reading in inspection.readings for answer in reading.answers.values()} == set("012")


def test_an_index_that_lacks_a_row_shows_in_every_plan_that_uses_it(runner):
    ready = "UPDATE pg_index SET indisready = {} WHERE indexrelid = 'by_value'::regclass"
    history = runner.run(
        [
            Step("a", OWNER, "CREATE INDEX by_value ON fact (value)"),
            Step("a", "postgres", ready.format("false")),
            *script(("a", PUT.format(1, "x", 0))),
            Step("a", "postgres", ready.format("true")),
            *script(("a", Incident.INSPECT)),
        ]
    )
    assert [(found.invariant, found.symptom) for found in judge(history)] == [
        ("reads", "an index scan gives other rows")
    ]


def test_only_a_script_with_an_incident_is_of_format_2():
    plain, crashing = script(("main", "SELECT 1")), script(("main", Incident.CRASH))
    assert [format_script(steps).splitlines()[0][-8:] for steps in (plain, crashing)] == [
        "format 1",
        "format 2",
    ]
    assert list(parse_script(format_script(crashing))) == crashing
