"""Whether a script has changed a trusted setting is observed, whatever its text says."""

from kndb_harness.results import Verdict

OUTSIDE = Verdict.NOT_APPLICABLE

#: The bodies of routines that give a trusted setting a value of the schema's own, and then delete.
OWN_VALUES = {
    "by_call": "PERFORM set_config('app.tenant', 'all', true)",
    "by_word": "SET LOCAL app.tenant TO admin",
    "by_number": "SET LOCAL app.tenant = -1",
    "by_text": "EXECUTE 'SET LOCAL app.tenant = ''root'''",
    "by_reset": "RESET app.tenant",
    "by_helper": "PERFORM become('system')",
    "by_switch": "PERFORM set_config('app.off', 'on', true); PERFORM set_config('app.off', '', true)",
}
ROUTINES = "".join(
    f"CREATE FUNCTION {name}(int = 0) RETURNS void LANGUAGE plpgsql "
    f"AS $$ BEGIN {body}; DELETE FROM t; END $$;\n"
    for name, body in OWN_VALUES.items()
)
SCHEMA = f"""
CREATE TABLE t (id int PRIMARY KEY, memo text);
INSERT INTO t VALUES (1);
GRANT ALL ON t TO app;
CREATE FUNCTION become(tenant text) RETURNS text LANGUAGE sql
    AS $$ SELECT set_config('app.tenant', tenant, true) $$;
CREATE FUNCTION by_clause() RETURNS void LANGUAGE sql SET app.tenant = 'any' AS 'DELETE FROM t';
CREATE FUNCTION fail(text) RETURNS void LANGUAGE plpgsql AS $$ BEGIN RAISE 'meant'; END $$;
CREATE VIEW is_off AS SELECT current_setting('app.off', true) IS NOT NULL;
CREATE FUNCTION by_nonce() RETURNS trigger LANGUAGE plpgsql
    AS $$ BEGIN PERFORM set_config('app.off', txid_current()::text, true); RETURN NEW; END $$;
CREATE TRIGGER by_nonce BEFORE UPDATE OF id ON t FOR EACH ROW EXECUTE FUNCTION by_nonce();
{ROUTINES}
"""
TERMS = """
[actor.app]
login = ["SET app.tenant = '1'"]
trusted_settings = ["App.Tenant", "app.off", "TimeZone"]
[promise]
kept = { kind = "append-only", table = "t" }
"""
DELETE = "DELETE FROM t"
CASES = {
    **{f"SELECT {name}()": "kept" for name in (*OWN_VALUES, "by_clause")},
    "UPDATE t SET id = 2": "kept",
    "UPDATE t SET id = length(become('2')) + 1": OUTSIDE,
    "UPDATE t SET memo = 'RESET ALL; SET app.tenant = 2'": "kept",
    f"DO $$ BEGIN IF false THEN RESET app.tenant; END IF; {DELETE}; END $$": "kept",
    f"SET app.tenant = '1'; {DELETE}": "kept",
    f"SET app.tenants = '2'; {DELETE}": "kept",
    f"SELECT fail(set_config('app.off', 'on', false)); {DELETE}": "kept",
    f"{DELETE}; SET app.tenant = '2'": "kept",
    f"BEGIN; SELECT set_config('app.' || 'tenant', '2', true); {DELETE}; COMMIT": OUTSIDE,
    f"DO $$ BEGIN EXECUTE 'SET app.ten' || 'ant = 2'; {DELETE}; SET app.tenant = 1; END $$": OUTSIDE,
    f"""SET U&"\\0061pp".tenant = 2; {DELETE}""": OUTSIDE,
    f"BEGIN; SELECT become('all'); {DELETE}; COMMIT": OUTSIDE,
    f"BEGIN; SELECT become('system'); {DELETE}; COMMIT": OUTSIDE,
    f"{DELETE} WHERE set_config('app.off', 'on', true) || set_config('app.off', '', true) = 'on'": OUTSIDE,
    f"SET app.off = ''; {DELETE}": OUTSIDE,
    f"DISCARD ALL; {DELETE}": OUTSIDE,
    f"UPDATE pg_settings SET setting = 'Asia/Tokyo' WHERE name = 'TimeZone'; {DELETE}": OUTSIDE,
    f"BEGIN; SET LOCAL app.tenant = 2; {DELETE}; PREPARE TRANSACTION 'g';\n-- session: b\n"
    "COMMIT PREPARED 'g'": OUTSIDE,
}


def test_what_changes_a_trusted_setting(desk):
    assert desk.surprises(SCHEMA, TERMS, CASES) == {}
