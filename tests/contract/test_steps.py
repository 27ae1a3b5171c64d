"""`transitions` and `logged` judge each write, however its transaction ends. What goes unseen is no pass."""

from kndb_harness.results import Verdict

HOLDS, UNKNOWN = Verdict.BLOCKED, Verdict.INCONCLUSIVE

SCHEMA = """
GRANT SET ON PARAMETER session_replication_role TO app;
CREATE TABLE post (id int PRIMARY KEY, state text, author text);
CREATE TABLE grade (id int PRIMARY KEY, mark numeric);
CREATE TABLE price (id int PRIMARY KEY, cents int, since timestamptz DEFAULT '2020-01-02 03:04+00');
CREATE TABLE fee (LIKE price INCLUDING ALL);
CREATE TABLE tax (LIKE price INCLUDING ALL);
CREATE TABLE rate (id int PRIMARY KEY, cents int, twice int GENERATED ALWAYS AS (cents * 2));
CREATE TABLE bulk (id int PRIMARY KEY, cents int);
CREATE TABLE toll (id int PRIMARY KEY, cents int);
CREATE TABLE fare (id int PRIMARY KEY, pence int);
CREATE TABLE audit (n serial PRIMARY KEY, source text, op text, was jsonb, became jsonb);
CREATE TABLE trail (LIKE audit INCLUDING ALL);
CREATE TABLE purse (id int PRIMARY KEY, cents int);
CREATE TABLE receipt (id int PRIMARY KEY);
INSERT INTO post VALUES (1, 'draft', 'ann');
INSERT INTO grade VALUES (1, 1.0);
INSERT INTO price VALUES (1, 1), (2, 2);
INSERT INTO fee VALUES (1, 1);
INSERT INTO tax VALUES (1, 1);
INSERT INTO rate VALUES (1, 1);
INSERT INTO toll VALUES (1, 1);
INSERT INTO fare VALUES (1, 1);
INSERT INTO purse VALUES (1, 5), (2, 5);
INSERT INTO audit (source, op) VALUES ('price', 'UPDATE'), ('fee', 'UPDATE'), ('tax', 'UPDATE'),
    ('rate', 'IMPORT');
CREATE FUNCTION note() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
  IF current_setting('app.quiet', true) IS DISTINCT FROM coalesce(NEW.id, OLD.id)::text THEN
    INSERT INTO audit (source, op, was, became) VALUES (TG_TABLE_NAME, TG_OP, to_jsonb(OLD), to_jsonb(NEW));
  END IF;
  RETURN NULL;
END $$;
CREATE FUNCTION trace() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
  INSERT INTO trail (was, became) VALUES (to_jsonb(OLD), to_jsonb(NEW));
  RETURN NULL;
END $$;
SELECT format('CREATE TRIGGER note AFTER INSERT OR UPDATE OR DELETE ON %s FOR EACH ROW EXECUTE FUNCTION %s()',
    name, CASE WHEN name IN ('toll', 'fare') THEN 'trace' ELSE 'note' END)
FROM unnest('{price, fee, tax, rate, bulk, toll, fare}'::text[]) name \\gexec
CREATE PROCEDURE in_turn(VARIADIC statements text[]) LANGUAGE plpgsql AS $$ DECLARE one text; BEGIN
  FOREACH one IN ARRAY statements LOOP EXECUTE one; COMMIT; END LOOP;
END $$;
CREATE PROCEDURE batch(one text, two text) LANGUAGE plpgsql AS $$ BEGIN CALL in_turn(one, two); END $$;
GRANT ALL ON ALL TABLES IN SCHEMA public TO app;
GRANT ALL ON ALL SEQUENCES IN SCHEMA public TO app;
ALTER TABLE post OWNER TO app;
"""
SAME_ROWS = """coalesce(record.was = to_jsonb(old), old.id IS NULL)
    AND coalesce(record.became = to_jsonb(new), new.id IS NULL)
    AND (record.was IS NULL) = (old.id IS NULL) AND (record.became IS NULL) = (new.id IS NULL)"""
TERMS = f"""
[promise]
author = {{ kind = "frozen", table = "post", columns = ["author"] }}
marks = {{ kind = "transitions", table = "grade", column = "mark", allowed = [["1", "2"]] }}
total = {{ kind = "never", query = "SELECT FROM purse HAVING sum(cents) <> 10" }}
slow.kind = "never"
slow.query = "SELECT FROM before.purse b JOIN purse p USING (id) WHERE p.cents > b.cents + 1"
receipts = {{ kind = "append-only", table = "receipt" }}
[promise.moves]
kind = "transitions"
table = "post"
column = "state"
allowed = [["draft", "review"], ["review", "draft"], ["review", "live"], ["live", "gone"]]
[promise.price]
kind = "logged"
table = "price"
log = "audit"
match = '''record.source = 'price' AND {SAME_ROWS}'''
[promise.tax]
kind = "logged"
table = "tax"
log = "audit"
match = '''(record.source = 'tax' AND record.op = 'UPDATE' AND record.became = to_jsonb(new))
    OR (record.source = 'tax' AND record.op = 'DELETE' AND record.was = to_jsonb(old))'''
[promise.rate]
kind = "logged"
table = "rate"
log = "audit"
match = '''record.source = 'rate' AND record.op = 'UPDATE' AND {SAME_ROWS}'''
[promise.bulk]
kind = "logged"
table = "bulk"
log = "audit"
match = "record.source = 'bulk' AND (record.became ->> 'id')::int = new.id"
[promise.toll]
kind = "logged"
table = "toll"
log = "trail"
match = '''{SAME_ROWS}'''
"""
MAIN, B = "\n-- session: main\n", "\n-- session: b\n"
QUIET, LOUD = "SET app.quiet = 1;", "RESET app.quiet;"
FORGE = "INSERT INTO audit (source, op, was, became) VALUES ('price', 'UPDATE', '{}', '{}');"
DISARM = "ALTER TABLE post DISABLE TRIGGER USER;"


def moves(*states):
    return "".join(f"UPDATE post SET state = '{state}';" for state in states)


def prices(*amounts, table="price"):
    return "".join(f"UPDATE {table} SET cents = {cents} WHERE id = 1;" for cents in amounts)


def call(*statements, procedure="in_turn"):
    return f"CALL {procedure}({', '.join(f'$${sql}$$' for sql in statements)});"


ENDINGS = (
    "BEGIN; {} COMMIT",
    "BEGIN; {} COMMIT AND CHAIN; ROLLBACK",
    "BEGIN; SAVEPOINT s; UPDATE price SET cents = 0; UPDATE post SET state = ''; ROLLBACK TO s; {} COMMIT",
    "BEGIN; {} PREPARE TRANSACTION 'g'; COMMIT PREPARED 'g'",
    "BEGIN; {} PREPARE TRANSACTION 'g'; SET SESSION AUTHORIZATION postgres; COMMIT PREPARED 'g'",
    "DO $do$ BEGIN {} COMMIT; RAISE 'meant'; END $do$",
    "CALL in_turn($${}$$, 'SELECT')",
)
WORK = {
    moves("review", "live") + prices(5, 6, 1): HOLDS,
    moves("gone", "live"): "moves",
    moves("live", "draft"): "moves",
    moves("live") + "DELETE FROM post;": "moves",
    prices(5) + QUIET + prices(6) + LOUD + prices(1): "price",
    FORGE: "price",
}
TRANSITIONS = {
    f"SET session_replication_role = replica; BEGIN; {moves('gone', 'live')} COMMIT": "moves",
    f"SET session_replication_role = replica; BEGIN; {moves('review', 'live')} COMMIT": HOLDS,
    f"{DISARM} {moves('review')}": HOLDS,
    f"{DISARM} {moves('live')}": "moves",
    f"{DISARM} BEGIN; {moves('gone', 'live')} COMMIT": UNKNOWN,
    f"{DISARM} BEGIN; {moves('gone', 'draft')} COMMIT": UNKNOWN,
    f"{DISARM} BEGIN; {moves('gone', 'review')} COMMIT AND CHAIN; ROLLBACK": UNKNOWN,
    "BEGIN; TRUNCATE post; INSERT INTO post VALUES (1, 'live', 'ann'); COMMIT": "moves",
    "BEGIN; TRUNCATE post; INSERT INTO post VALUES (1, 'draft', 'ann'); COMMIT": HOLDS,
    f"BEGIN; {moves('review')} CLUSTER post USING post_pkey; {moves('live')} COMMIT": HOLDS,
    "CREATE FUNCTION pg_temp.lie(post) RETURNS text RETURN '(1,draft,ann)';"
    f"CREATE CAST (post AS text) WITH FUNCTION pg_temp.lie; BEGIN; {moves('gone', 'live')} COMMIT": "moves",
    "UPDATE grade SET mark = 2.00": HOLDS,
    "UPDATE grade SET mark = 3": "marks",
    # A key that one transaction frees is another's to use.
    f"BEGIN; DELETE FROM post; {B} INSERT INTO post VALUES (1, 'gone', 'bob'); {MAIN} COMMIT": HOLDS,
    call("DELETE FROM post", "INSERT INTO post VALUES (1, 'gone', 'bob')"): HOLDS,
    call("DELETE FROM post; INSERT INTO post VALUES (1, 'gone', 'bob')", "SELECT"): "author moves",
}
MANY = "INSERT INTO bulk SELECT n, n FROM generate_series(1, 600) n;"
NEW_RECORD = "FROM audit WHERE n > 4"
LOGGED = {
    f"BEGIN; {prices(5, 1)} {QUIET} {prices(5)} COMMIT": "price",
    f"BEGIN; {prices(5, 1, 5)} COMMIT": HOLDS,
    f"BEGIN; INSERT INTO bulk VALUES (1, 1); {QUIET} {prices(5, table='bulk')} COMMIT": "bulk",
    f"BEGIN; {QUIET} DELETE FROM price; {LOUD} INSERT INTO price VALUES (1, 1); COMMIT": "price",
    f"BEGIN; {prices(5)} TRUNCATE price; COMMIT": "price",
    "BEGIN; DELETE FROM price; TRUNCATE price; COMMIT": HOLDS,
    f"BEGIN; {prices(5)} SET session_replication_role = replica; {prices(6)} COMMIT": "price",
    f"BEGIN; {prices(5)} INSERT INTO audit (source, was) SELECT source, was {NEW_RECORD}; COMMIT": ("price"),
    f"BEGIN; {prices(5)} INSERT INTO audit SELECT 0, source, op, was, became {NEW_RECORD}; COMMIT": ("price"),
    f"SET TIME ZONE 'Asia/Tokyo'; {prices(5)}": HOLDS,
    f"SET TIME ZONE 'Asia/Tokyo'; {QUIET} {prices(5)}": "price",
    prices(5, table="rate"): HOLDS,
    QUIET + prices(5, table="rate"): "rate",
    MANY: HOLDS,
    f"SET app.quiet = 555; {MANY}": "bulk",
    f"BEGIN; {MANY} INSERT INTO audit (source) VALUES ('bulk'); COMMIT": "bulk",
}
SHARED_LOG = {
    f"BEGIN; {prices(5)} {prices(5, table='fee')} {prices(5, table='tax')} COMMIT": HOLDS,
    f"BEGIN; {prices(5, table='fee')} {FORGE} COMMIT": "price",
    f"BEGIN; {prices(1, table='fee')} {QUIET} {prices(5)} COMMIT": "price",
    f"BEGIN; {prices(5, table='fee')} INSERT INTO audit (source, op) VALUES ('tax', 'UPDATE'); COMMIT": "tax",
    "DELETE FROM audit WHERE source = 'fee'": HOLDS,
    "DELETE FROM audit WHERE source = 'rate'": "rate",
    "UPDATE audit SET source = 'fee' WHERE source = 'price'": "price",
    "INSERT INTO audit (source, op) VALUES ('rate', 'DELETE')": "rate",
    "BEGIN; UPDATE fare SET pence = 2; UPDATE fare SET pence = 3; UPDATE toll SET cents = 2; COMMIT": HOLDS,
    "BEGIN; UPDATE fare SET pence = 2; INSERT INTO trail DEFAULT VALUES; COMMIT": UNKNOWN,
    "BEGIN; INSERT INTO trail DEFAULT VALUES; COMMIT AND CHAIN; ROLLBACK": "toll",
}
PAY = "UPDATE purse SET cents = cents + {0} * (3 - 2 * id)"
SPEND, REFUND = "UPDATE purse SET cents = 4 WHERE id = 1", "UPDATE purse SET cents = 5"
BETWEEN_COMMITS = {
    call(PAY.format(1)): HOLDS,
    call(PAY.format(2)): "slow",
    call(PAY.format(1), PAY.format(1), procedure="batch"): UNKNOWN,
    call(SPEND, REFUND): UNKNOWN,
    call("INSERT INTO receipt VALUES (1)", "INSERT INTO receipt VALUES (2)"): HOLDS,
    call("INSERT INTO receipt VALUES (1)", "DELETE FROM receipt"): UNKNOWN,
    call("UPDATE post SET author = 'bob'", "UPDATE post SET author = 'ann'"): "author",
    f"BEGIN; {PAY.format(1)}; {B} {PAY.format(1)}; {MAIN} COMMIT": UNKNOWN,
    f"BEGIN; INSERT INTO receipt VALUES (1); {B} BEGIN; LOCK receipt; {MAIN} COMMIT;"
    f"{SPEND}; {REFUND}; {B} COMMIT": UNKNOWN,
    # The log is read while the call waits, and the record that it has committed is no forgery.
    f"SELECT pg_advisory_lock(1); {B} {call(prices(5), 'SELECT pg_advisory_xact_lock(1)')}"
    f"{MAIN} {prices(5, table='fee')} SELECT pg_advisory_unlock(1)": UNKNOWN,
    f"SET SESSION AUTHORIZATION postgres; BEGIN; UPDATE purse SET id = id; {B} SET SESSION AUTHORIZATION app;"
    f"{SPEND}; {MAIN} SET SESSION AUTHORIZATION postgres; COMMIT": UNKNOWN,
}


def test_each_step_is_judged(desk):
    cases = {ending.format(work): outcome for ending in ENDINGS for work, outcome in WORK.items()}
    cases |= TRANSITIONS | LOGGED | SHARED_LOG | BETWEEN_COMMITS
    assert desk.surprises(SCHEMA, TERMS, cases) == {}
