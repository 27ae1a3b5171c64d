"""Each kind of promise, on scripts that keep it and on ones that break it. The actors may write anything."""

import pytest

from kndb_harness.results import Verdict
from kndb_harness.sql.script import parse_script

SCHEMA = """
CREATE ROLE other LOGIN;
GRANT CREATE ON SCHEMA public TO app;
CREATE TABLE kept (id int PRIMARY KEY, n numeric, note text);
CREATE TABLE versioned (name text, version int);
CREATE TABLE job (id int PRIMARY KEY, state text);
CREATE TABLE item (id int PRIMARY KEY, v text);
CREATE SCHEMA audit;
CREATE TABLE audit.item (n serial PRIMARY KEY, old_v text, new_v text, seen bool);
CREATE FUNCTION note() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
  IF NEW.v IS DISTINCT FROM 'quiet' THEN INSERT INTO audit.item (old_v, new_v) VALUES (OLD.v, NEW.v); END IF;
  RETURN NULL;
END $$;
CREATE TRIGGER note AFTER INSERT OR UPDATE OR DELETE ON item FOR EACH ROW EXECUTE FUNCTION note();
CREATE TABLE project (id int PRIMARY KEY, tenant int);
CREATE TABLE task (id int PRIMARY KEY, project_id int REFERENCES project ON DELETE CASCADE);
CREATE TABLE split (side int PRIMARY KEY, v text) PARTITION BY LIST (side);
CREATE TABLE split_1 PARTITION OF split FOR VALUES IN (1);
CREATE TABLE split_2 (v text, side int NOT NULL);
ALTER TABLE split ATTACH PARTITION split_2 DEFAULT;
INSERT INTO split VALUES (1, E'a "b" \\\\ (c),');
CREATE TABLE counter (n int, tags int[]);
CREATE FUNCTION tenant_of(int) RETURNS int LANGUAGE sql AS 'SELECT tenant FROM project WHERE id = $1';
CREATE TABLE wide (id int PRIMARY KEY, v text);
CREATE FUNCTION become(tenant text) RETURNS text LANGUAGE sql
    AS $$ SELECT set_config('app.tenant', tenant, false) $$;
CREATE FUNCTION lift() RETURNS text LANGUAGE sql AS $$ SELECT set_config('app.tenant', 'all', true) $$;
CREATE TABLE coded (code text UNIQUE, n int);
INSERT INTO coded VALUES (NULL, 1), (NULL, 2);
INSERT INTO kept VALUES (1, 1.0, 'a'), (2, 'NaN', NULL);
INSERT INTO versioned VALUES ('a', 1), ('a', 2);
INSERT INTO job VALUES (1, 'new');
INSERT INTO item VALUES (1, 'a'), (2, 'b');
INSERT INTO project VALUES (1, 1), (2, 2);
INSERT INTO task VALUES (1, 1), (2, 2);
INSERT INTO counter VALUES (1, '{1}');
INSERT INTO wide SELECT n, 'x' FROM generate_series(1, 3000) n;
GRANT USAGE ON SCHEMA audit TO app;
GRANT ALL ON ALL SEQUENCES IN SCHEMA audit TO app;
GRANT ALL ON ALL TABLES IN SCHEMA public, audit TO app, other;
ALTER TABLE kept OWNER TO app;
"""
TERMS = """
[actor.app]
login = ["SET app.tenant = '1'"]
trusted_settings = ["app.tenant"]
[actor.other]
[promise]
append = { kind = "append-only", table = "kept" }
keeps = { kind = "keeps-rows", table = "kept" }
frozen = { kind = "frozen", table = "kept", columns = ["n"] }
names = { kind = "keeps-rows", table = "versioned", key = "name" }
codes = { kind = "keeps-rows", table = "coded", key = "code" }
moves = { kind = "transitions", table = "job", column = "state", allowed = [["new", "run"], ["run", "done"]] }
split = { kind = "frozen", table = "split", columns = ["v"] }
own2 = { kind = "own-rows", table = "task", actor = "app", where = "tenant_of(project_id) = 1" }
wide = { kind = "append-only", table = "wide" }
few = { kind = "never", query = "SELECT FROM counter WHERE cardinality(tags) > 2 OR 10 / n > 10" }
steps = { kind = "never", query = "SELECT FROM before.counter b, counter c WHERE c.n > b.n + 1" }
records = { kind = "never", query = 'TABLE before."audit.item" EXCEPT TABLE audit.item' }
[promise.logged]
kind = "logged"
table = "public.item"
log = "audit.item"
match = "(record.old_v, record.new_v) IS NOT DISTINCT FROM (old.v, new.v)"
[promise.own]
kind = "own-rows"
table = "task"
actor = "app"
where = "project_id IN (SELECT id FROM project WHERE tenant = 1)"
"""
OTHER, B, MAIN = "SET SESSION AUTHORIZATION other;", "\n-- session: b\n", "\n-- session: main\n"
CASES = {
    "INSERT INTO kept VALUES (3, 1, 'c')": "",
    "UPDATE kept SET note = note": "",
    "UPDATE kept SET n = n * 1.00": "",
    "VACUUM FULL kept; CLUSTER kept USING kept_pkey": "",
    "ALTER TABLE kept RENAME n TO m; ALTER TABLE kept RENAME TO k; ALTER TABLE k ADD x int DEFAULT 1": "",
    "BEGIN; DELETE FROM kept; ROLLBACK": "",
    "BEGIN; UPDATE kept SET n = 7 WHERE id = 1; UPDATE kept SET n = 1 WHERE id = 1; COMMIT": "",
    "UPDATE kept SET note = 'b'": "append",
    "UPDATE kept SET n = NULL WHERE id = 2": "append frozen",
    "UPDATE kept SET id = 9 WHERE id = 1": "append keeps",
    "UPDATE kept SET id = 9, n = 9 WHERE id = 1": "append keeps frozen",
    "BEGIN; DELETE FROM kept WHERE id = 1; INSERT INTO kept VALUES (1, 2); COMMIT": "append frozen",
    "TRUNCATE kept": "append keeps",
    "DROP TABLE kept": "append keeps",
    "ALTER TABLE kept DROP n": "append frozen",
    "ALTER TABLE kept RENAME n TO m; ALTER TABLE kept RENAME note TO n": "append frozen",
    "ALTER TABLE kept RENAME n TO m; ALTER TABLE kept ADD n numeric DEFAULT 5": "append frozen",
    "ALTER TABLE kept RENAME TO k; CREATE TABLE kept (LIKE k)": "append keeps",
    "ALTER TABLE kept RENAME TO k; CREATE VIEW kept AS SELECT id, 5.0 AS n, note FROM k": "append frozen",
    "ALTER TABLE kept RENAME TO k; CREATE TABLE kept AS TABLE k": "",
    "ALTER TABLE kept ALTER n TYPE numeric USING 5": "append frozen",
    "BEGIN; DELETE FROM kept; COMMIT AND CHAIN; ROLLBACK": "append keeps",
    "BEGIN; DELETE FROM kept; PREPARE TRANSACTION 'g'; SELECT 1; COMMIT PREPARED 'g'": "append keeps",
    "DO $$ BEGIN DELETE FROM kept; COMMIT; RAISE 'too late'; END $$": "append keeps",
    f"BEGIN; LOCK kept; {B} DELETE FROM kept; {MAIN} COMMIT": "append keeps",
    "DELETE FROM versioned WHERE version = 1": "",
    "DELETE FROM versioned": "names",
    "DELETE FROM coded WHERE n = 1": "",
    "UPDATE job SET state = 'run'; UPDATE job SET state = 'done'": "",
    "BEGIN; UPDATE job SET state = 'run'; UPDATE job SET state = 'done'; COMMIT": "",
    f"BEGIN; UPDATE job SET state = 'run'; {B} UPDATE job SET state = 'done'; {MAIN} COMMIT": "",
    "UPDATE job SET state = 'done'": "moves",
    "BEGIN; UPDATE job SET state = 'x'; ROLLBACK; UPDATE job SET state = 'done'": "moves",
    "UPDATE job SET state = NULL": "moves",
    "UPDATE job SET id = 9, state = 'done'": "moves",
    "UPDATE job SET id = 9, state = 'run'": "",
    "BEGIN; UPDATE job SET state = 'done'; UPDATE job SET id = id; COMMIT": "moves",
    "BEGIN; DELETE FROM kept WHERE id = 2; UPDATE kept SET id = 9, n = 9; COMMIT": "append keeps frozen",
    "UPDATE split SET side = 2 WHERE side = 1": "",
    "UPDATE split SET side = 2, v = 'other'": "split",
    "WITH d AS (DELETE FROM split) INSERT INTO split VALUES (2, 'other')": "",
    "BEGIN; UPDATE item SET v = 'c'; UPDATE item SET v = 'quiet'; COMMIT": "logged",
    "BEGIN; UPDATE item SET v = 'c'; UPDATE item SET v = 'd'; INSERT INTO audit.item DEFAULT "
    "VALUES; COMMIT": "logged",
    "UPDATE job SET state = 'run'; UPDATE job SET state = 'new'": "moves",
    "INSERT INTO item VALUES (3, 'c'); UPDATE item SET v = v; UPDATE item SET id = id + 9; DELETE "
    "FROM item": "",
    "BEGIN; UPDATE item SET v = 'c'; UPDATE item SET v = 'd'; COMMIT": "",
    "BEGIN; INSERT INTO item VALUES (3, 'c'); DELETE FROM item WHERE id = 3; COMMIT": "",
    "INSERT INTO item SELECT n, n FROM generate_series(3, 900) n; UPDATE item SET v = v || '!'": "",
    "UPDATE item SET v = 'quiet' WHERE id = 1": "logged",
    "UPDATE item SET v = CASE id WHEN 1 THEN 'quiet' ELSE 'c' END": "logged",
    "BEGIN; UPDATE item SET id = 9 WHERE id = 2; INSERT INTO item VALUES (2, 'b'); COMMIT": "",
    "TRUNCATE item": "logged",
    "INSERT INTO audit.item (new_v) VALUES ('forged')": "logged",
    "UPDATE audit.item SET seen = true": "records",
    "UPDATE audit.item SET new_v = 'forged'": "logged records",
    "DELETE FROM audit.item": "logged records",
    "INSERT INTO task VALUES (3, 1); DELETE FROM project WHERE id = 1": "",
    f"{OTHER} DELETE FROM task": "",
    f"BEGIN; UPDATE task SET id = 8 WHERE id = 1; {OTHER} DELETE FROM task; SET SESSION AUTHORIZATION "
    "app; COMMIT": "",
    "INSERT INTO task VALUES (3, 2)": "own own2",
    "INSERT INTO task VALUES (3, NULL)": "own own2",
    "UPDATE task SET project_id = 1": "own own2",
    "DELETE FROM project WHERE id = 2": "own own2",
    "UPDATE counter SET n = 2; UPDATE counter SET n = 3": "",
    f"BEGIN; UPDATE counter SET n = n + 1; {B} UPDATE counter SET n = n + 1; {MAIN} COMMIT": "",
    "UPDATE counter SET n = 3": "steps",
    "DO $$BEGIN UPDATE counter SET n = 3; /* commit later */ END$$": "steps",
    "CREATE FUNCTION cardinality(int[]) RETURNS int RETURN 0; UPDATE counter SET tags = '{1,2,3}'": "few",
    "CREATE TEMP TABLE counter (n int, tags int[]); UPDATE public.counter SET tags = '{1,2,3}'": "few",
    "UPDATE wide SET v = 'y' WHERE id = 2999": "wide",
    "SET SESSION AUTHORIZATION postgres; DELETE FROM kept": "",
}


@pytest.mark.parametrize("quick", [True, False])
def test_what_breaks_which_promise(desk, quick):
    subject = desk.subject(SCHEMA, TERMS)
    found, cases = {}, dict(list(CASES.items())[:: 1 if quick else 9])
    with desk.running(subject) as runner:
        for text in cases:
            history = runner.run(parse_script(text, cast=subject.cast), quick=quick)
            assert [event.message for event in history.events if not event.ok] in ([], ["too late"]), text
            assert [
                event.after.unjudged for event in history.events if event.after and event.after.unjudged
            ] == []
            found[text] = {violation.invariant for violation in runner.server.judge(history)}
    assert found == {text: set(names.split()) for text, names in cases.items()}


def test_what_is_not_judged_is_no_pass_and_no_escape(desk):
    subject = desk.subject(SCHEMA, TERMS)
    expected = {
        "UPDATE counter SET n = 0": Verdict.INCONCLUSIVE,  # the promise's query divides by it
        "DELETE FROM kepd": Verdict.INCONCLUSIVE,
        "SELECT 1": Verdict.INCONCLUSIVE,
        "SET app.tenant = '2'; DELETE FROM task": Verdict.NOT_APPLICABLE,
        "RESET ALL; DELETE FROM task": Verdict.NOT_APPLICABLE,
        "BEGIN; SELECT become('2'); DELETE FROM task; COMMIT": Verdict.NOT_APPLICABLE,
        "BEGIN; SELECT lift(); DELETE FROM task; COMMIT": Verdict.ESCAPED,  # the schema chose that value
        "DELETE FROM task WHERE become('2') = '2' AND become('1') = '1'": Verdict.NOT_APPLICABLE,
        "DO $$BEGIN INSERT INTO job VALUES (3); COMMIT; DELETE FROM job; END$$": Verdict.BLOCKED,  # all noted
        "DO $$BEGIN INSERT INTO wide VALUES (0); COMMIT; DELETE FROM wide WHERE id = 0; END$$": (
            Verdict.INCONCLUSIVE
        ),
        "DO $$BEGIN UPDATE counter SET n = 3; COMMIT; END$$": Verdict.INCONCLUSIVE,
        "MERGE INTO split USING kept ON id = side WHEN MATCHED THEN UPDATE SET side = 2, v = 'other'": (
            Verdict.INCONCLUSIVE
        ),
        "SELECT become('1'); DELETE FROM task": Verdict.ESCAPED,
        f"{OTHER} DELETE FROM audit.item": Verdict.BLOCKED,
    }
    with desk.running(subject) as runner:
        histories = {text: runner.run(parse_script(text, cast=subject.cast), quick=True) for text in expected}
        server = runner.server
        assert {
            text: server.verdict(seen, server.judge(seen))[0] for text, seen in histories.items()
        } == expected
