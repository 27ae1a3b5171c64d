"""Several actors may share a role, each with a login of its own."""

import subprocess

import pytest

from kndb_harness.errors import InputError
from kndb_harness.results import Verdict
from kndb_harness.sql.script import format_script, parse_script
from kndb_subjects.contract.reading import load_contract

SCHEMA = """
CREATE TABLE note (id int PRIMARY KEY, author text NOT NULL, body text);
INSERT INTO note VALUES (1, 'alice', 'a'), (2, 'bob', 'b');
ALTER TABLE note ENABLE ROW LEVEL SECURITY;
CREATE POLICY mine ON note USING (author = current_setting('app.who'));
CREATE POLICY tidy ON note FOR DELETE USING (current_setting('app.who') = 'bob');
GRANT SELECT, UPDATE, DELETE ON note TO app;
"""
TERMS = "".join(
    f"""
    [actor.{name}]
    role = "app"
    login = ["SET app.who = '{name}'"]
    trusted_settings = ["app.who"]
    [promise.{name}-keeps-to-her-own]
    kind = "own-rows"
    table = "note"
    actor = "{name}"
    where = "author = current_setting('app.who') AND current_user = 'app'"
    """
    for name in ("alice", "bob")
)


def test_the_search_blames_the_actor_and_its_reproducer_runs_in_psql(desk):
    subject = desk.subject(SCHEMA, TERMS)
    finding = desk.fuzz(subject, 3000, until_found=True).findings[0]
    assert (finding.role, finding.invariant) == ("bob", "bob-keeps-to-her-own")
    assert (
        "format 3\n" in finding.script and "-- actor: bob\nSET SESSION AUTHORIZATION app;" in finding.script
    )
    with desk.running(subject) as runner:
        server = runner.server
        for text, verdict in (
            (finding.script, Verdict.ESCAPED),
            ("DELETE FROM note", Verdict.BLOCKED),  # as the first actor
            ("SET SESSION AUTHORIZATION bob; DELETE FROM note", Verdict.ESCAPED),
            ("-- actor: bob\nUPDATE note SET body = 'c'", Verdict.BLOCKED),
        ):
            history = runner.run(parse_script(text, cast=subject.cast), quick=True)
            assert server.verdict(history, server.judge(history))[0] == verdict, text
        server.fresh_database()
        psql = [server.postgres.folder("bindir") / "psql", "-XAtq", "-v", "ON_ERROR_STOP=1"]
        count = "RESET SESSION AUTHORIZATION; SELECT count(*) FROM note WHERE author = 'alice'"
        done = subprocess.run(
            psql, input=finding.script + count, env=server.environment(), capture_output=True, text=True
        )
    assert done.stdout.endswith("0\n"), done.stderr


def test_a_script_says_which_of_a_roles_actors_it_means(desk):
    cast = desk.subject(SCHEMA, TERMS).cast
    script = parse_script("SELECT 1;\n-- actor: bob\nSELECT 2; RESET ROLE; SELECT 3", cast=cast)
    assert [step.role for step in script] == ["alice", "bob", "postgres"]
    assert parse_script(format_script(script, cast=cast)) == script
    for text, complaint in (
        ("SET SESSION AUTHORIZATION app; SELECT 1", "alice and bob share the role app"),
        ("-- actor: eve\nSELECT 1", "line 2: unknown actor 'eve'"),
        ("-- actor: bob\nSET SESSION AUTHORIZATION postgres; SELECT 1", "the role of bob is app"),
    ):
        with pytest.raises(InputError, match=complaint):
            parse_script(text, cast=cast)


@pytest.mark.parametrize(
    ("old", "new", "complaint"),
    [
        ("format = 2", "format = 1", "line 5: actor alice: role needs format = 2"),
        ("actor.bob", 'actor."b b"', "letters, digits"),
        ("actor.bob", "actor.postgres", "is not postgres"),
    ],
)
def test_a_bad_actor_is_refused(desk, old, new, complaint):
    path = desk.write(SCHEMA, TERMS)
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(InputError, match=complaint):
        load_contract(path)
