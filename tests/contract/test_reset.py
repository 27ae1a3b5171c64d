"""Between scripts a database is tidied, and must then be as good as a new one."""

import subprocess

from kndb_harness.sql.script import parse_script

SCHEMA = """
CREATE ROLE helper;
GRANT helper TO app WITH ADMIN OPTION;
CREATE ROLE visitor;
GRANT CREATE ON SCHEMA public TO app;
DO $$ BEGIN EXECUTE format('GRANT CREATE ON DATABASE %I TO app', current_database()); END $$;
ALTER DATABASE shop SET app.colour = 'red';
CREATE TABLE t (id serial PRIMARY KEY, v text, twice int GENERATED ALWAYS AS (id * 2) STORED);
CREATE TABLE side (id int GENERATED ALWAYS AS IDENTITY, t_id int REFERENCES t ON DELETE CASCADE, odd text);
CREATE FUNCTION stamp() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN NEW.odd := concat(NEW.odd, '!', current_setting('app.note', true) IS NULL); RETURN NEW; END $$;
CREATE TRIGGER stamp BEFORE INSERT ON side FOR EACH ROW EXECUTE FUNCTION stamp();
ALTER TABLE side ENABLE ALWAYS TRIGGER stamp;
INSERT INTO t (v) VALUES ('a'), (E'tab\\t \\\\N "é"'), (NULL);
INSERT INTO side (t_id, odd) VALUES (1, 'x');
GRANT ALL ON ALL TABLES IN SCHEMA public TO app;
GRANT ALL ON ALL SEQUENCES IN SCHEMA public TO app;
ALTER TABLE t OWNER TO app;
"""
TIDIED = [
    "INSERT INTO t (v) VALUES ('b'); UPDATE t SET v = 'c'; DELETE FROM t WHERE id = 1",
    "TRUNCATE t CASCADE",
    "SELECT setval('t_id_seq', 50); SET app.note = 'set'; INSERT INTO side (t_id) VALUES (2)",
    "CREATE SCHEMA app; CREATE TABLE app.t (n serial); CREATE VIEW public.v AS TABLE side; CREATE TEMP "
    "TABLE side ()",
    "CREATE FUNCTION f() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN END'; CREATE TRIGGER f AFTER DELETE ON "
    "side EXECUTE FUNCTION f()",
    "BEGIN; DELETE FROM t; PREPARE TRANSACTION 'left'",
]
RENEWED = [
    "ALTER TABLE t DROP v",
    "REVOKE ALL ON t FROM app",
    "GRANT helper TO visitor",
    "ALTER ROLE app SET work_mem = 999",
]
LOOK = (
    "SELECT 1 / (current_setting('app.colour') = 'red' AND current_setting('app.note', true) IS NULL)::int, "
    "1 / (current_setting('work_mem') = '4MB')::int"
)


def test_nothing_of_the_last_script_is_left(desk):
    subject = desk.subject(SCHEMA, '[promise.p]\nkind = "append-only"\ntable = "t"')
    with desk.running(subject) as runner:
        server = runner.server

        def state():
            dump = subprocess.run(
                [server.postgres.program("pg_dump")],
                env=server.environment(),
                capture_output=True,
                text=True,
                check=True,
            )
            with server.connect() as admin:
                members = admin.execute("SELECT roleid, member FROM pg_auth_members ORDER BY 1, 2").fetchall()
                (database,) = admin.execute(
                    "SELECT oid FROM pg_database WHERE datname = current_database()"
                ).fetchone()
            return (
                sorted(line for line in dump.stdout.splitlines() if "restrict" not in line),
                members,
            ), database

        runner.run(parse_script(LOOK, cast=subject.cast), quick=True)
        first, database = state()
        for text in TIDIED + RENEWED:
            assert all(
                event.ok for event in runner.run(parse_script(text, cast=subject.cast), quick=True).events
            ), text
            assert runner.run(parse_script(LOOK, cast=subject.cast), quick=True).events[0].ok, text
            earlier, (now, database) = database, state()
            assert now == first, text
            assert (database == earlier) == (text in TIDIED), text
