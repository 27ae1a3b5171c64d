"""What an ordinary role can have left in an older version, and what the update does about it."""

from concurrent.futures import ThreadPoolExecutor

import pytest
from psycopg import errors

UPDATE = "ALTER EXTENSION epistemic UPDATE"
LOG, REGISTRY = "epistemic.evicted_fact", "epistemic.source_registry"
# A sequence keeps its count through a rollback, so it shows whether the role's code ever ran.
MINE = """
    CREATE SEQUENCE runs; SET ROLE kndb_writer;
    CREATE FUNCTION mine() RETURNS bool IMMUTABLE LANGUAGE plpgsql AS
        $$ BEGIN PERFORM nextval('public.runs'); RETURN true; END $$;
    CREATE FUNCTION fire() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN PERFORM public.mine(); RETURN NEW; END';
    CREATE DOMAIN checked AS text CHECK (mine()); CREATE TABLE own (n bigint PRIMARY KEY); RESET ROLE
"""
# Calls the role's function, and depends on nothing but built-ins.
HIDDEN = "ts_rewrite('a', 'SELECT NULL::tsquery, NULL::tsquery WHERE public.mine()') IS NULL"
BUILT_IN = "EXECUTE FUNCTION suppress_redundant_updates_trigger()"
NOT_OWNED, ANY_CODE, CHANGED = "no superuser owns", "could run any code", "not as the extension made it"


def given(kind, name):
    return f"ALTER {kind} {name} OWNER TO kndb_writer"


LEFTOVERS = [
    (f"CREATE TRIGGER t BEFORE UPDATE ON {LOG} WHEN ({HIDDEN}) {BUILT_IN}", "has a condition"),
    (f"CREATE OR REPLACE TRIGGER changed BEFORE INSERT ON {REGISTRY} {BUILT_IN}", "built-in function"),
    (f"CREATE CONSTRAINT TRIGGER t AFTER UPDATE ON {LOG} FOR EACH ROW EXECUTE FUNCTION fire()", NOT_OWNED),
    (f"CREATE RULE r AS ON INSERT TO {REGISTRY} DO ALSO SELECT {HIDDEN}", ANY_CODE),
    (f"ALTER TABLE {LOG} ADD CHECK ({HIDDEN})", ANY_CODE),
    (f"ALTER TABLE {REGISTRY} ALTER source_type SET DEFAULT ({HIDDEN})::text", ANY_CODE),
    (f"ALTER TABLE {REGISTRY} ADD CHECK (table_to_xml('own', true, true, '') IS NULL)", ANY_CODE),
    (f"CREATE POLICY p ON {LOG} USING (EXISTS (TABLE pg_roles))", ANY_CODE),
    (f"CREATE STATISTICS s ON ({HIDDEN} OR reason = '') FROM {LOG}", ANY_CODE),
    (f"CREATE INDEX ON {LOG} (audit_id) WHERE mine()", NOT_OWNED),
    (f"ALTER TABLE {REGISTRY} ADD extra checked", NOT_OWNED),
    (f"ALTER TABLE {LOG} ADD FOREIGN KEY (audit_id) REFERENCES own", NOT_OWNED),
    (
        f"""ALTER TABLE {LOG} ADD UNIQUE (audit_id);
            ALTER TABLE own ADD FOREIGN KEY (n) REFERENCES {LOG} (audit_id)""",
        "refers to a log",
    ),
    (f"CREATE TEMP TABLE child () INHERITS ({LOG})", "inherits from"),
    (f"ALTER TABLE own DROP n; ALTER TABLE {LOG} INHERIT own", NOT_OWNED),
    (f"CREATE PUBLICATION p FOR TABLE {LOG}; {given('PUBLICATION', 'p')}", NOT_OWNED),
    (f"ALTER TABLE {LOG} SET UNLOGGED", CHANGED),
    (f"ALTER TABLE {REGISTRY} ALTER source_id TYPE int USING 1", CHANGED),
    (f"ALTER DOMAIN epistemic.derived_writer ADD CHECK ({HIDDEN})", ANY_CODE),
    ("CREATE OR REPLACE FUNCTION epistemic.build() RETURNS text RETURN mine()::text", CHANGED),
    ("ALTER FUNCTION epistemic.entitle SET search_path = public, pg_catalog", CHANGED),
    ("ALTER FUNCTION epistemic.set_tie_break SECURITY DEFINER", CHANGED),
    ("ALTER FUNCTION epistemic.has_guard CALLED ON NULL INPUT", CHANGED),
    (
        """CREATE OR REPLACE FUNCTION epistemic.entitle(role regrole, kind epistemic.epistemic_kind)
           RETURNS void SECURITY DEFINER SET search_path = pg_catalog, pg_temp
           LANGUAGE plpgsql AS 'BEGIN END'""",
        CHANGED,
    ),
    ("ALTER EXTENSION epistemic ADD FUNCTION mine", "not one that it made"),
    ("ALTER EXTENSION epistemic DROP DOMAIN epistemic.measured_writer", "is not a member"),
    ("SET ROLE kndb_writer; CREATE FUNCTION epistemic.verify(text) RETURNS bool RETURN mine()", NOT_OWNED),
    ("SET ROLE kndb_writer; CREATE DOMAIN epistemic.verify AS checked", NOT_OWNED),
    ("SET ROLE kndb_writer; CREATE OPERATOR epistemic.- (RIGHTARG = text, FUNCTION = lower)", NOT_OWNED),
    (
        f"""CREATE FUNCTION f(epistemic.epistemic_kind) RETURNS text RETURN mine()::text;
            {given("FUNCTION", "f")}; CREATE CAST (epistemic.epistemic_kind AS text) WITH FUNCTION f""",
        NOT_OWNED,
    ),
    (
        f"""CREATE FUNCTION f() RETURNS event_trigger LANGUAGE plpgsql AS 'BEGIN PERFORM public.mine(); END';
            {given("FUNCTION", "f")}; CREATE EVENT TRIGGER e ON ddl_command_start EXECUTE FUNCTION f()""",
        NOT_OWNED,
    ),
]


@pytest.fixture(params=["1.0", "1.1"])
def old(request, admin):
    admin.execute(f"""
        DROP EXTENSION epistemic CASCADE; CREATE EXTENSION epistemic VERSION '{request.param}';
        GRANT CREATE ON SCHEMA epistemic TO kndb_writer; {MINE}
    """)
    return admin


def refusal_of_update(admin):
    try:
        with admin.transaction():
            admin.execute(UPDATE)
    except errors.InsufficientPrivilege as error:
        return str(error)
    return "it went ahead"


def test_each_leftover_stops_it_before_any_code_runs(old, column):
    runs = "SELECT nextval('runs')"
    missed = {}
    for leftover, reason in LEFTOVERS:
        with old.transaction(force_rollback=True):
            old.execute(f"{leftover}; RESET ROLE; SET LOCAL quote_all_identifiers = on")
            (before,) = column(old, runs)
            refusal = refusal_of_update(old)
            if reason not in refusal or column(old, runs) != [before + 1]:
                missed[leftover] = refusal
    assert missed == {}


def test_what_a_superuser_would_add_does_not(old, column):
    old.execute(f"""
        CREATE INDEX ON {LOG} ((original_row->>'entity_id')); ALTER TABLE {LOG} ADD PRIMARY KEY (audit_id);
        CREATE POLICY own_records ON {LOG} USING (writer = current_user AND audit_time < now());
        CREATE STATISTICS public.s ON reason, writer FROM {LOG}; ALTER FUNCTION fire OWNER TO postgres;
        CREATE TRIGGER t AFTER INSERT ON {REGISTRY} EXECUTE FUNCTION fire();
        CREATE PUBLICATION p FOR TABLE {LOG} WHERE (relation = 'own'::regclass);
        ALTER TABLE own ADD source text REFERENCES {REGISTRY}, ADD kind epistemic.epistemic_kind;
        SET ROLE kndb_writer; CREATE VIEW v AS TABLE {LOG}; CREATE TABLE epistemic.notes (n int); RESET ROLE
    """)
    warnings = []
    old.add_notice_handler(lambda notice: warnings.append(notice.message_primary))
    old.execute(UPDATE)
    assert column(old, "SELECT extversion FROM pg_extension WHERE extname = 'epistemic'") == ["1.2"]
    for doubt in ("evicted_fact_pkey can refuse a record", "own_source_fkey"):
        assert any(doubt in warning for warning in warnings)


def test_it_repairs_what_keeps_a_registry_from_dumps_or_from_other_sessions(old, column):
    old.execute(f"""
        ALTER EXTENSION epistemic DROP TABLE {REGISTRY}; ALTER EXTENSION epistemic ADD TABLE {REGISTRY};
        DROP TRIGGER changed ON {REGISTRY}; {UPDATE}
    """)
    assert REGISTRY in column(old, "SELECT unnest(extconfig)::regclass::text FROM pg_extension")
    triggers = f"SELECT tgname FROM pg_trigger WHERE (tgrelid, tgenabled) = ('{REGISTRY}'::regclass, 'A')"
    assert sorted(column(old, triggers)) == ["changed", "emptied"]


def test_only_what_a_superuser_granted_is_kept(old, column):
    old.execute(f"""
        GRANT ALL ON {REGISTRY} TO kndb_writer WITH GRANT OPTION;
        GRANT SELECT (audit_id) ON {LOG} TO observer;
        GRANT USAGE ON DOMAIN epistemic.measured_writer TO kndb_writer WITH GRANT OPTION;
        SET ROLE kndb_writer; GRANT DELETE, UPDATE (source_id) ON {REGISTRY} TO kndb_operator;
        GRANT USAGE ON DOMAIN epistemic.measured_writer TO kndb_operator; RESET ROLE;
        CREATE ROLE demoted SUPERUSER; ALTER TABLE epistemic.slot_kind OWNER TO demoted;
        ALTER ROLE demoted NOSUPERUSER; SET ROLE demoted; GRANT ALL ON epistemic.slot_kind TO PUBLIC;
        RESET ROLE; {UPDATE}; DROP ROLE demoted
    """)
    rights = {
        f"has_table_privilege('kndb_writer', '{REGISTRY}', 'INSERT')": True,
        f"has_column_privilege('observer', '{LOG}', 'audit_id', 'SELECT')": True,
        "has_type_privilege('kndb_writer', 'epistemic.measured_writer', 'USAGE')": True,
        f"has_table_privilege('kndb_writer', '{REGISTRY}', 'TRIGGER, INSERT WITH GRANT OPTION')": False,
        f"has_table_privilege('kndb_operator', '{REGISTRY}', 'DELETE')": False,
        f"has_any_column_privilege('kndb_operator', '{REGISTRY}', 'UPDATE')": False,
        "has_type_privilege('kndb_operator', 'epistemic.measured_writer', 'USAGE')": False,
        "has_table_privilege('kndb_operator', 'epistemic.slot_kind', 'INSERT')": False,
        "has_schema_privilege('kndb_writer', 'epistemic', 'CREATE')": False,
    }
    assert {right: column(old, f"SELECT {right}")[0] for right in rights} == rights


def test_a_function_that_poses_as_ours_does_not_run_before_the_update_either(old):
    create = "CREATE OR REPLACE FUNCTION epistemic.verify(text) RETURNS int"
    for options in ("", "SET work_mem = '1MB'", "SECURITY DEFINER"):
        old.execute(f"SET ROLE kndb_writer; {create} {options} RETURN 1; RESET ROLE")
        with pytest.raises(errors.InsufficientPrivilege, match="is not the extension's"):
            old.execute("SELECT * FROM epistemic.verify('own')")


def test_it_sees_what_commits_while_it_waits(server, old, wait_until_blocked):
    with server.connect("kndb_writer") as writer, ThreadPoolExecutor(1) as pool:
        old.execute("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1")
        with writer.transaction():
            writer.execute("CREATE DOMAIN epistemic.verify AS checked")
            refusal = pool.submit(refusal_of_update, old)
            wait_until_blocked(old)
        assert NOT_OWNED in refusal.result()
