"""Files for psql and from pg_dump load as they are, and nothing in them leaves the throw-away server."""

import re
import subprocess

import pytest

from kndb_harness.catalog.outward import reaches_out
from kndb_harness.errors import InputError
from kndb_harness.sql.script import parse_script
from kndb_subjects.contract.reading import load_contract
from kndb_subjects.contract.subject import ContractSubject

TERMS = '[promise.p]\nkind = "append-only"\ntable = "t"\n'
TABLE = "CREATE TABLE t (id serial PRIMARY KEY, v text);\nGRANT SELECT, INSERT ON t TO app;\n"
ROWS = [(1, "a;\\!\n\\.\n--"), (2, None), (3, "é '$$")]


def rows(runner):
    with runner.server.connect() as admin:
        return admin.execute("SELECT id, v FROM t ORDER BY id").fetchall()


def test_psql_commands_and_then_the_dumps_of_what_they_made(desk):
    (desk.folder / "parts").mkdir()
    (desk.folder / "parts" / "one.sql").write_text("\\ir two.sql\n")
    (desk.folder / "parts" / "two.sql").write_text(TABLE, encoding="utf-16")
    (desk.folder / "last.csv").write_text("é '$$\n")
    schema = r"""
        \set first 'a;\\!\n\\.\n--'
        \i parts/one.sql
        INSERT INTO t (v) VALUES (:'first'); /* ; \! /* ' */ */ SELECT 'INSERT INTO t DEFAULT VALUES' \gexec
        \copy t (v) from 'last.csv' csv
        CREATE FUNCTION f() RETURNS text LANGUAGE sql BEGIN ATOMIC SELECT E'\';'; END;
        REVOKE TEMPORARY ON DATABASE production FROM PUBLIC;
        CREATE SUBSCRIPTION s CONNECTION 'host=/nowhere' PUBLICATION p;
    """
    with desk.running(desk.subject(schema, TERMS)) as runner:
        assert rows(runner) == ROWS
        assert [name.split(" in ")[0] for name in runner.server.loader.left_out] == ["CREATE SUBSCRIPTION"]
        for name, command in (("roles", ["pg_dumpall", "--roles-only"]), ("dump", ["pg_dump", "--create"])):
            subprocess.run(
                [*command, "-f", desk.folder / f"{name}.sql"], env=runner.server.environment(), check=True
            )
    assert "\\restrict" in (desk.folder / "dump.sql").read_text()

    path = desk.folder / "contract.toml"
    text = path.read_text()
    path.write_text(text.replace('"schema.sql"', '"roles.sql", "dump.sql"'))
    subject = ContractSubject(load_contract(path))
    with desk.running(subject) as runner:
        assert rows(runner) == ROWS
        assert (
            runner.run(parse_script("CREATE TEMP TABLE x ()", cast=subject.cast)).events[0].sqlstate
            == "42501"
        )

    path.write_text(text.replace('"schema.sql"', '"dump.sql"'))
    complaint = r'dump.sql, line \d+: role "app" does not exist. .*CREATE ROLE app;'
    with pytest.raises(InputError, match=complaint), desk.running(ContractSubject(load_contract(path))):
        pass


@pytest.mark.parametrize(
    ("sql", "complaint"),
    [
        ("SELECT 1,\n  nope,\n  3;", 'schema.sql, line 5: column "nope" does not exist'),
        ("COPY t FROM stdin;\n1\ta\nx\tb\n\\.\n", "schema.sql, line 6: invalid input syntax"),
        ("\\! touch escaped", "schema.sql, line 4: the psql command \\! is not run"),
        ("\\set x `touch escaped`", "schema.sql, line 4: the psql command \\set is not run"),
        ("\\i schema.sql", "schema.sql includes itself"),
        ("\\set ON_ERROR_STOP off\nSELEC;", "schema.sql, line 5: syntax error"),
        ("BEGIN; DROP TABLE t;", "schema.sql: ends inside a transaction"),
        (
            "CREATE EXTENSION no_such_thing;",
            "No PostgreSQL 15 to 18 on this machine has no_such_thing. Install",
        ),
    ],
)
def test_a_file_that_does_not_load(desk, sql, complaint):
    with (
        pytest.raises(InputError, match=re.escape(complaint)),
        desk.running(desk.subject(TABLE + sql, TERMS)),
    ):
        pass
    assert not (desk.folder / "escaped").exists()


def test_what_reaches_outside_is_left_alone_and_listed(desk):
    """The program would leave its mark in the server's own folder."""
    schema = (
        TABLE
        + """
        GRANT USAGE ON SEQUENCE t_id_seq TO app;
        CREATE FUNCTION export() RETURNS void LANGUAGE plpgsql SECURITY DEFINER AS $$
            BEGIN COPY t TO PROGRAM 'cat > mark'; END $$;
        CREATE FUNCTION nightly() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN PERFORM export();
            RETURN NEW; END $$;
        CREATE FUNCTION by_name() RETURNS void LANGUAGE plpgsql AS $$ BEGIN
            EXECUTE 'SELECT exp' || 'ort()'; END $$;
        CREATE FUNCTION peek(text) RETURNS text LANGUAGE internal AS 'pg_read_file_all';
        CREATE TABLE queue (n int);
        CREATE TRIGGER nightly AFTER INSERT ON queue EXECUTE FUNCTION nightly();
        CREATE FOREIGN DATA WRAPPER wrapper; CREATE SERVER remote FOREIGN DATA WRAPPER wrapper;
        CREATE FOREIGN TABLE far (n int) SERVER remote;
        CREATE VIEW near AS TABLE far;
        GRANT ALL ON queue, far, near TO app;
    """
    )
    subject = desk.subject(schema, TERMS)
    with desk.running(subject) as runner:
        guide = subject.guide(runner.server)
        assert {name.removeprefix("public.") for name in guide.left_out} == {
            "export",
            "nightly",
            "peek",
            "queue",
            "far",
            "near",
        }
        assert [name for _, _, name in guide.reach.surface] == ["t", "by_name", "t_id_seq"]
        event = runner.run(parse_script("SELECT by_name()", cast=subject.cast)).events[0]
        assert "does not run public.export" in event.message and not event.by_enforcer
        assert not (runner.server.cluster.data / "mark").exists()


def test_a_copy_that_is_built_from_pieces_reaches_outside():
    assert reaches_out("q := 'COPY ' || quote_ident(t); q := q || ' TO ' || quote_literal(f); EXECUTE q")
    assert reaches_out("EXECUTE concat_ws(' ', 'copy', t, 'to', quote_literal(f))")
    assert not reaches_out("RAISE 'copy is not allowed'")
