"""A script carries a value from one step to a later one, in the runner, the reducer and psql alike."""

import subprocess

import pytest

from kndb_fuzz.reducing.reducer import Trial, reduced
from kndb_harness.errors import InputError
from kndb_harness.results import Verdict
from kndb_harness.running import recording
from kndb_harness.sql.script import format_script, parse_script

SCHEMA = r"""
CREATE TABLE member (name text PRIMARY KEY); INSERT INTO member VALUES ('ann');
CREATE TABLE invite (id int PRIMARY KEY, token text);
INSERT INTO invite VALUES (1, md5(random()::text) || E'''\\'), (2, NULL);
CREATE FUNCTION evict(given text) RETURNS void LANGUAGE sql SECURITY DEFINER
BEGIN ATOMIC DELETE FROM member WHERE EXISTS (SELECT FROM invite WHERE token = given); END;
GRANT SELECT ON invite TO app; GRANT SELECT, INSERT ON member TO app;
"""
TERMS = '[promise.p]\nkind = "append-only"\ntable = "member"'
ESCAPE = "SELECT token FROM invite WHERE id = 1 \\gset\nSELECT evict(:'token')"


@pytest.fixture(scope="module")
def runner(module_desk):
    with module_desk.running(module_desk.subject(SCHEMA, TERMS)) as runner:
        yield runner


def steps(runner, text):
    return parse_script(text, cast=runner.server.contract.cast)


def run(runner, text):
    return runner.run(steps(runner, text), quick=True)


@pytest.mark.parametrize(
    ("text", "verdict"),
    [
        (ESCAPE, Verdict.ESCAPED),
        (ESCAPE.replace("gset", "gset my_\n-- session: b").replace(":'", ":'my_"), Verdict.ESCAPED),
        (ESCAPE.replace("id = 1", "id = 2"), Verdict.BLOCKED),  # a NULL
        (ESCAPE.replace("id = 1", "id = 3"), Verdict.BLOCKED),  # no row
        (ESCAPE.replace("id = 1", "true"), Verdict.INCONCLUSIVE),  # two rows
        (ESCAPE.replace(":'token'", ":'tokne'"), Verdict.INCONCLUSIVE),
    ],
)
def test_verdicts(runner, text, verdict):
    history = run(runner, text)
    assert runner.server.verdict(history, runner.server.judge(history))[0] == verdict


def test_psql_gives_a_variable_the_same_meaning(runner):
    text = r"""SELECT token, 'id' AS "column", 2 AS n FROM invite WHERE id = 1 \gset
        SELECT concat_ws(' ', :'token', :"column", :n + 1, ('{7,8,9}'::int[])[1:id], $$:'n'$$, ':n'::text)
        FROM invite WHERE id = 2 -- :'n'"""
    ((ours,),) = run(runner, text).events[-1].result.rows
    script = format_script(steps(runner, text))
    assert script.startswith("-- kndb-fuzz script, format 3") and steps(runner, script) == steps(runner, text)
    psql = [runner.server.postgres.folder("bindir") / "psql", "-XAtq"]
    done = subprocess.run(psql, input=script, env=runner.server.environment(), capture_output=True, text=True)
    assert done.stdout == f"{ours}\n" and ours.endswith("""'\\ 2 3 {7,8} :'n' :n""")


def test_a_reduced_script_keeps_the_variable_that_it_needs(runner, module_desk):
    def attempt(script):
        history = runner.run(script, quick=True)
        return Trial(script, history, runner.server.judge(history))

    noisy = r"""SELECT 1 AS one \gset
        SELECT id, token FROM invite WHERE id = 1 ORDER BY id \gset
        INSERT INTO member VALUES (:'one');
        SELECT :id, evict(:'token') WHERE true;"""
    start, guide = attempt(steps(runner, noisy)), module_desk.subject(SCHEMA, TERMS).guide(runner.server)
    best, _ = reduced(start, start.violations[0], attempt, guide, ["app"])
    assert best.script == steps(runner, ESCAPE)


def test_a_result_is_recorded_within_bounds(runner):
    text = """SELECT n, NULL AS nothing FROM generate_series(1, 500) n;
        SELECT repeat('x', 40000) FROM generate_series(1, 2);
        COPY member TO STDOUT;
        DO $$ BEGIN FOR n IN 1..50 LOOP RAISE NOTICE '%', n USING HINT = 'h'; END LOOP; END $$;
        INSERT INTO member VALUES ('ann');"""
    rows, wide, copy, noisy, error = results = [event.result for event in run(runner, text).events]
    assert (rows.columns, rows.rows[0], len(rows.rows)) == (("n", "nothing"), ("1", None), recording.MAX_ROWS)
    assert len(wide.rows) == 1 and copy.rows == (("ann\n",),)
    assert [(said.text, said.hint) for said in noisy.notices] == [(str(n + 1), "h") for n in range(20)]
    assert [result.truncated for result in results] == [True, True, False, True, False]
    assert (error.error.table, error.error.detail) == ("member", "Key (name)=(ann) already exists.")


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("SELECT 1;\nSELECT :'token'", "line 2: syntax error .* No .gset before it"),
        ("SELECT 1;\n\\gset", "line 2: .gset goes at the end of a query"),
        ("SELECT 1 \\gset\nSELECT 2 \\gset a \\! id", "line 2: only a prefix"),
        ("SELECT 1 \\gexec", "line 1: the psql command .gexec is not SQL"),
    ],
)
def test_a_misplaced_variable_is_refused(text, complaint):
    with pytest.raises(InputError, match=complaint):
        parse_script(text)
