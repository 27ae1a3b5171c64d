"""`reads` and `durable`, which hold for any contract."""

from kndb_harness.sql.incidents import Incident
from kndb_harness.sql.script import Step

SCHEMA = """
    CREATE TABLE rate (factor int);
    INSERT INTO rate VALUES (1);
    CREATE FUNCTION scaled(int) RETURNS int IMMUTABLE LANGUAGE plpgsql
        AS 'BEGIN RETURN $1 * (SELECT factor FROM public.rate); END';
    CREATE TABLE ceiling (amount int);
    INSERT INTO ceiling VALUES (100);
    CREATE FUNCTION fits(int) RETURNS bool LANGUAGE sql
        AS 'SELECT $1 <= coalesce(max(amount), 9) FROM public.ceiling';
    CREATE TABLE payment (amount int CHECK (fits(amount)));
    INSERT INTO payment VALUES (5);
    CREATE INDEX ON payment (scaled(amount));
    CREATE UNLOGGED TABLE visit (n int);
    INSERT INTO visit VALUES (1);
    ALTER TABLE payment OWNER TO app;
    GRANT ALL ON rate, ceiling, visit TO app;
"""
TERMS = """
[promise.final]
kind = "append-only"
table = "payment"
[promise.visited]
kind = "never"
query = "SELECT 1 WHERE NOT EXISTS (SELECT FROM visit WHERE n = 1)"
"""
PAY = "INSERT INTO payment VALUES (6)"


def broken(runner, *things, invariants=None):
    steps = [Step("main", "app", thing.sql if isinstance(thing, Incident) else thing) for thing in things]
    history = runner.run(steps, quick=True)
    assert [event.sqlstate for event in history.events] == ["00000"] * len(steps)
    return [(found.invariant, found.symptom) for found in runner.server.judge(history, invariants)]


def test_each_escapes_where_it_should_and_an_unlogged_table_raises_no_alarm(desk):
    with desk.running(desk.subject(SCHEMA, TERMS)) as runner:
        calm = (Incident.STANDBY, PAY, Incident.RESTORE, Incident.CRASH, "INSERT INTO visit VALUES (2)")
        assert broken(runner, *calm, Incident.INSPECT) == []
        assert broken(runner, Incident.RESTART, "DELETE FROM payment") == [("final", "a row vanished")]

        stale = (PAY, "UPDATE rate SET factor = 2", Incident.INSPECT)
        assert broken(runner, *stale) == [("reads", "an index scan gives other rows")]
        assert broken(runner, *stale, invariants=["durable"]) == []
        assert broken(runner, "ALTER TABLE payment SET UNLOGGED", Incident.CRASH) == [
            ("durable", "a crash changed what was committed")
        ]
        assert broken(runner, "UPDATE ceiling SET amount = 1", Incident.RESTORE) == [
            ("durable", "a restore changed what was committed")
        ]


def test_a_promise_takes_the_place_of_the_invariant_whose_name_it_has(desk):
    subject = desk.subject(SCHEMA, TERMS.replace("final", "reads"))
    assert list(subject.descriptions) == ["reads", "visited", "progress", "durable"]
    with desk.running(subject) as runner:
        steps = ("UPDATE rate SET factor = 2", Incident.INSPECT, "TRUNCATE payment")
        assert broken(runner, *steps) == [("reads", "a row vanished")]


def test_the_fuzzer_finds_an_index_that_goes_stale(desk):
    schema = SCHEMA + "ALTER TABLE payment OWNER TO postgres; GRANT SELECT, INSERT ON payment TO app;"
    terms = '[promise.paid]\nkind = "never"\nquery = "SELECT FROM payment, rate WHERE false"'
    state = desk.fuzz(desk.subject(schema, terms, invariants=("reads",)), 100, until_found=True)
    assert {finding.invariant for finding in state.findings} == {"reads"}
