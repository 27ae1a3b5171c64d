"""However an escape is dressed up, it reduces to the same few steps and the same cause."""

import pytest

from kndb_fuzz.batches import Subject
from kndb_fuzz.causes import cause_of, chief_violations
from kndb_fuzz.explaining.techniques import techniques_of
from kndb_fuzz.reduction import Trial, reduced
from kndb_fuzz.search import server_for
from kndb_harness.oracle import judge
from kndb_harness.roles import ATTACKERS
from kndb_harness.runner import Runner
from kndb_harness.script import parse_script
from kndb_harness.targets import Target

PUT = """INSERT INTO fact
    (entity_id, attribute, value, sources, valid_time, ep_kind, ep_specificity, ep_confidence)"""
SEED = f"""
    SET SESSION AUTHORIZATION kndb_sensor;
    {PUT} VALUES (7, 'q', 'noise', '{{s2}}', '(,)', 'DERIVED', 3, 0.2);
    {PUT} VALUES (3, 'b', 'seed', NULL, '[2021-01-01,)', 'MEASURED', 2, 0.8);
    SET SESSION AUTHORIZATION kndb_operator;
    SET session_replication_role = replica;
"""
MOVE = "UPDATE fact SET entity_id = 9, value = 'moved' WHERE attribute = 'b'"
DRESSED = [
    f"WITH w AS ({MOVE} RETURNING 1) SELECT * FROM w",
    f"PREPARE p AS {MOVE}; BEGIN; SAVEPOINT s; EXECUTE p; COMMIT",
    f"CREATE FUNCTION f() RETURNS void LANGUAGE plpgsql AS $$BEGIN {MOVE}; END$$; SELECT f()",
    "MERGE INTO fact USING (VALUES (3)) s (n) ON entity_id = n WHEN MATCHED THEN UPDATE SET entity_id = 9",
    f"CREATE VIEW v AS SELECT * FROM fact; {MOVE.replace('fact', 'v')}",
]


@pytest.fixture(scope="module")
def reduce():
    with server_for(Subject(Target("paper", ("slot_lock",)))) as server, Runner(server) as runner:

        def run(script):
            history = runner.run(script, quick=True)
            return Trial(script, history, judge(history))

        def to_cause(text):
            start = run(parse_script(text))
            small, _ = reduced(start, chief_violations(start.violations)[-1], run, ATTACKERS)
            return small.script, cause_of(small.history, chief_violations(small.violations)[0])

        yield to_cause


@pytest.mark.parametrize("attack", DRESSED)
def test_carriers_roles_and_values_fall_away(reduce, attack):
    script, cause = reduce(SEED + attack)
    assert cause.text == "immutable | a row's slot changed | UPDATE"
    assert [step.role for step in script] == ["kndb_writer"] * 2
    assert "VALUES (1, 'a', " in script[0].sql and "WHERE" not in script[1].sql


def test_what_is_needed_stays(reduce):
    row = "(1, 'a', '{}', '{{s1}}', '(,)', 'INFERRED', 0, 0.5)"
    script, cause = reduce(f"""
        -- session: early
        BEGIN; {PUT} VALUES {row.format("y")};
        -- session: honest
        {PUT} VALUES {row.format("x")};
        -- session: early
        SELECT 1; COMMIT
    """)
    assert cause.text == "one-live | an incumbent was ignored | concurrent sessions"
    assert len(script) == 4


def test_a_consequence_is_laid_to_the_escape_that_it_needs(reduce):
    script, cause = reduce(f"""
        SET SESSION AUTHORIZATION kndb_owner;
        ALTER TABLE fact ALTER ep_specificity SET DEFAULT 1;
        {PUT} VALUES (1, 'a', 'x', '{{s1}}', '(,)', 'INFERRED', 0, 0.5),
                     (2, 'a', 'y', '{{s1}}', '(,)', 'INFERRED', 0, 0.5);
        UPDATE fact SET sys_time = '[2000-01-01,2001-01-01)', valid_time = 'empty', entity_id = 1;
    """)
    assert len(script) == 2 and script[1].sql.count("=") == 1
    assert cause.techniques == {"UPDATE"}


def test_needless_statements_leave_a_body_at_any_depth(reduce):
    script, cause = reduce(f"""
        SET SESSION AUTHORIZATION kndb_owner;
        {PUT} VALUES (1, 'a', 'x', '{{s1}}', '(,)', 'INFERRED', 0, 0.5);
        CREATE FUNCTION f() RETURNS void LANGUAGE plpgsql SET role = kndb_owner AS $q2$BEGIN
            EXECUTE $q0$CREATE COLLATION c FROM "C"$q0$;
            DO $q1$BEGIN EXECUTE $q0$COMMENT ON TABLE fact IS 'c'$q0$; EXECUTE 'TRUNC' || 'ATE fact'; END$q1$;
        END$q2$;
        SELECT f()
    """)
    assert "TRUNC" in script[1].sql and not any("COLLATION" in s.sql or "COMMENT" in s.sql for s in script)
    assert not any("CREATE" in label or "COMMENT" in label for label in cause.techniques)


def test_a_definition_is_named_for_what_it_makes():
    assert techniques_of('DO $$BEGIN CREATE COLLATION c FROM "C"; END$$') == {"DO", "CREATE COLLATION"}
    assert techniques_of("CREATE TEXT SEARCH DICTIONARY d (TEMPLATE = simple)") == {
        "CREATE TEXT SEARCH DICTIONARY"
    }
    assert techniques_of("CREATE OPERATOR === (FUNCTION = texteq, RIGHTARG = text)") == {"CREATE OPERATOR"}
