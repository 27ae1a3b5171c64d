"""Rights on the extension's own objects come from a grant and nothing else."""

import pytest
from psycopg import errors

FORBIDDEN = [
    "SELECT epistemic.entitle('kndb_writer', 'MEASURED')",
    "SELECT epistemic.set_tie_break('pg_class', 'last_writer_wins')",
    "SELECT epistemic.erase('pg_class', 1, 'why')",
    "SELECT epistemic.prune('pg_class', now(), 'why')",
    "DELETE FROM epistemic.evicted_fact",
    "TRUNCATE epistemic.corrected_fact",
    "TABLE epistemic.corrected_fact",
    "DELETE FROM epistemic.erasure",
    "INSERT INTO epistemic.source_registry VALUES ('mine', 'x')",
    "SELECT setval('epistemic.evicted_fact_audit_id_seq', 1)",
    "CREATE TABLE epistemic.mine ()",
    "DROP TABLE epistemic.slot_kind",
    "ALTER FUNCTION epistemic.writer_kind RENAME TO other",
    "DROP SCHEMA epistemic CASCADE",
    "DROP EXTENSION epistemic",
]
EVERYTHING = ("TABLES", "SEQUENCES", "FUNCTIONS", "TYPES", "SCHEMAS")
ROUTES = {
    "default privileges": (
        "".join(f"ALTER DEFAULT PRIVILEGES GRANT ALL ON {kind} TO kndb_writer;" for kind in EVERYTHING),
        "",
    ),
    "default privileges for all": (
        "".join(f"ALTER DEFAULT PRIVILEGES GRANT ALL ON {kind} TO PUBLIC;" for kind in EVERYTHING),
        "",
    ),
    "default privileges that take away": (
        "".join(f"ALTER DEFAULT PRIVILEGES REVOKE ALL ON {kind} FROM PUBLIC;" for kind in EVERYTHING),
        "",
    ),
    "REASSIGN OWNED": ("SET ROLE installer", "RESET ROLE; REASSIGN OWNED BY installer TO kndb_writer"),
    "a demoted installer": (
        "ALTER ROLE kndb_writer SUPERUSER; SET ROLE kndb_writer",
        "RESET ROLE; ALTER ROLE kndb_writer NOSUPERUSER",
    ),
    "an event trigger that gives tables away": (
        """CREATE FUNCTION reown() RETURNS event_trigger LANGUAGE plpgsql AS $$
           BEGIN EXECUTE format('ALTER TABLE %s OWNER TO kndb_writer', (SELECT object_identity
               FROM pg_event_trigger_ddl_commands() WHERE command_tag = 'CREATE TABLE')); END $$;
           CREATE EVENT TRIGGER reown ON ddl_command_end WHEN TAG IN ('CREATE TABLE')
           EXECUTE FUNCTION reown()""",
        "",
    ),
}


@pytest.mark.parametrize(("before", "after"), ROUTES.values(), ids=ROUTES)
def test_no_right_arrives_by(start, column, before, after):
    with start() as server:
        with server.connect() as admin:
            admin.execute("CREATE ROLE installer SUPERUSER").execute("CREATE DATABASE fresh")
        with server.connect(database="fresh") as admin:
            admin.execute(f"{before}; CREATE EXTENSION epistemic; {after}")
        with server.connect("kndb_writer", "fresh") as writer:
            assert column(writer, "SELECT epistemic.writer_kind() = 'INFERRED'") == [True]
            for sql in FORBIDDEN:
                with pytest.raises(errors.InsufficientPrivilege):
                    writer.execute(sql)


@pytest.mark.parametrize(
    "thing",
    [
        "TABLE epistemic.evicted_fact",
        "DOMAIN epistemic.measured_writer",
        "FUNCTION epistemic.entitle",
        "OPERATOR CLASS epistemic.entity_ops USING epistemic_slot",
        "SCHEMA epistemic",
    ],
)
def test_an_object_cannot_be_given_away(admin, thing):
    with pytest.raises(errors.FeatureNotSupported, match="must be owned by a superuser"):
        admin.execute(f"ALTER {thing} OWNER TO kndb_writer")


def test_code_left_in_the_schema_stops_the_installation(admin):
    admin.execute("""
        DROP EXTENSION epistemic CASCADE;
        CREATE FUNCTION epistemic.format(text, regclass) RETURNS text RETURN '';
        ALTER FUNCTION epistemic.format OWNER TO kndb_writer
    """)
    with pytest.raises(errors.InsufficientPrivilege, match="code that no superuser owns"):
        admin.execute("CREATE EXTENSION epistemic")


def test_pg_write_all_data_does_not_cover_them(start):
    with start() as server, server.connect() as admin, server.connect("kndb_writer") as writer:
        admin.execute("GRANT pg_write_all_data, pg_read_all_data TO kndb_writer")
        writer.execute("CREATE VIEW door AS TABLE epistemic.slot_kind")
        for sql in (
            "DELETE FROM epistemic.evicted_fact",
            "DELETE FROM door",
            "COPY epistemic.erasure FROM STDIN",
        ):
            with pytest.raises(errors.InsufficientPrivilege):
                writer.execute(sql)
        admin.execute("GRANT DELETE ON epistemic.slot_kind TO kndb_writer")
        writer.execute("DELETE FROM door")


def test_the_databases_owner_reads_the_logs_only_if_it_can_read_every_table(
    server, admin, write_history, column
):
    write_history(server)
    admin.execute("ALTER DATABASE kndb OWNER TO kndb_owner")
    count = "SELECT count(*) FROM epistemic.evicted_fact"
    with server.connect("kndb_owner") as owner:
        assert column(owner, count) == [21]
        admin.execute("CREATE TABLE secret (LIKE fact) USING epistemic")
        with pytest.raises(errors.InsufficientPrivilege):
            owner.execute(count)
        admin.execute("GRANT SELECT ON epistemic.evicted_fact TO kndb_owner")
        assert column(owner, count) == [21]


def test_a_superusers_restore_lends_nothing_to_code_that_runs_as_another(server, admin):
    with server.connect("kndb_writer") as writer:
        writer.execute("""
            CREATE FUNCTION forge() RETURNS void SECURITY DEFINER LANGUAGE sql
            SET search_path = '' SET row_security = off SET check_function_bodies = off
            AS $$ INSERT INTO public.fact (entity_id, attribute, ep_kind) VALUES (1, 'a', 'MEASURED') $$
        """)
    admin.execute(
        "SELECT set_config('search_path', '', false); SET row_security = off; SET check_function_bodies = off"
    )
    with pytest.raises(errors.InsufficientPrivilege, match="may not write MEASURED"):
        admin.execute("SELECT public.forge()")


def test_a_spent_sequence_stops_no_eviction(admin, column):
    admin.execute("SELECT setval('epistemic.evicted_fact_audit_id_seq', 9223372036854775807)")
    admin.execute(
        "INSERT INTO fact (entity_id, attribute, ep_specificity) SELECT 1, 'a', generate_series(1, 3)"
    )
    assert column(admin, "SELECT audit_id FROM epistemic.evicted_fact") == [1, 2]


READS = [
    "SELECT original_row->>'value' FROM epistemic.evicted_fact",
    "SELECT max(original_row->>'value') FROM epistemic.evicted_fact WHERE shout(original_row->>'value')",
    "SELECT original_row->>'value' FROM window_on_log",
    "SELECT (SELECT max(original_row->>'value') FROM epistemic.evicted_fact)",
    """SELECT value FROM (SELECT original_row->>'value' FROM epistemic.evicted_fact
                          UNION ALL SELECT original_row->>'value' FROM epistemic.corrected_fact) r (value)
       WHERE shout(value)""",
    "SELECT original_row->>'value' FROM inlined() WHERE shout(original_row->>'value')",
    """SELECT max(original_row->>'value') FROM (TABLE window_on_log UNION ALL SELECT * FROM inlined()) r
       WHERE shout(original_row->>'value')""",
    """WITH r AS MATERIALIZED (TABLE window_on_log UNION ALL TABLE window_on_log)
       SELECT max(original_row->>'value') FROM r JOIN fact ON shout(original_row->>'value' || left(value, 0))
    """,
]


def test_the_databases_owner_does_not_see_the_records_of_tables_that_are_gone(server, admin, column):
    evict = "INSERT INTO {0} (entity_id, attribute, value, ep_specificity) SELECT 1, 'a', '{0}', n FROM"
    evict += " generate_series(1, 2) n"
    admin.execute(f"""
        ALTER DATABASE kndb OWNER TO kndb_owner; GRANT SELECT (audit_id) ON epistemic.evicted_fact TO PUBLIC;
        CREATE TABLE secret (LIKE fact INCLUDING DEFAULTS) USING epistemic;
        CREATE TEMP TABLE secret_too (LIKE secret INCLUDING DEFAULTS) USING epistemic;
        {evict.format("fact")}; {evict.format("secret")}; {evict.format("secret_too")}
    """)
    with server.connect("kndb_owner") as owner:
        said = []
        owner.add_notice_handler(lambda notice: said.append(notice.message_primary))
        owner.execute("""
            CREATE VIEW window_on_log AS TABLE epistemic.evicted_fact;
            CREATE FUNCTION inlined() RETURNS SETOF epistemic.evicted_fact STABLE LANGUAGE sql
                AS 'TABLE epistemic.evicted_fact';
            CREATE FUNCTION shout(value text) RETURNS bool STABLE COST 0.0001 LANGUAGE plpgsql
                AS $$ BEGIN RAISE NOTICE '%', value; RETURN true; END $$
        """)
        owner.execute("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1")
        admin.execute("DROP TABLE secret")
        assert column(owner, READS[0]) == ["fact"]
        owner.execute("COMMIT")

        assert [column(owner, read) for read in READS] == [["fact"]] * len(READS)
        with pytest.raises(errors.InsufficientPrivilege):
            owner.execute(
                "SELECT FROM (TABLE window_on_log UNION ALL SELECT * FROM inlined()) r "
                "JOIN fact ON original_row->>'value' = value"
            )
        with owner.cursor().copy("COPY epistemic.evicted_fact (relation) TO STDOUT") as copy:
            assert list(copy.rows()) == [("fact",)]
        left_out = 'records of dropped and temporary tables are left out of "evicted_fact"'
        assert set(said[:-1]) == {"fact"} and said[-1] == left_out

        admin.execute("GRANT SELECT ON epistemic.evicted_fact TO kndb_owner")
        assert column(owner, READS[0] + " ORDER BY 1") == ["fact", "secret", "secret_too"]


def test_a_prepared_read_of_a_log_follows_the_readers_roles(server, admin, column):
    admin.execute("""
        CREATE TEMP TABLE secret (LIKE fact INCLUDING DEFAULTS) USING epistemic;
        INSERT INTO secret (entity_id, attribute, ep_specificity) SELECT 1, 'a', generate_series(1, 2)
    """)
    with server.connect("kndb_owner") as owner:
        owner.execute("PREPARE records AS SELECT count(*) FROM epistemic.evicted_fact")
        with pytest.raises(errors.InsufficientPrivilege):
            owner.execute("EXECUTE records")
        admin.execute("ALTER DATABASE kndb OWNER TO kndb_owner")
        seen = column(owner, "EXECUTE records")
        for change in ("GRANT pg_read_all_data TO kndb_owner", "REVOKE pg_read_all_data FROM kndb_owner"):
            admin.execute(change)
            seen += column(owner, "EXECUTE records")
    assert seen == [0, 1, 0]


@pytest.mark.parametrize(
    "code",
    [
        """CREATE TRIGGER mine BEFORE UPDATE ON epistemic.slot_kind
           FOR EACH ROW EXECUTE FUNCTION suppress_redundant_updates_trigger()""",
        "CREATE FUNCTION epistemic.verify(text) RETURNS int RETURN 1",
        "CREATE DOMAIN verify AS text; ALTER DOMAIN verify SET SCHEMA epistemic",
    ],
    ids=["a trigger", "a function", "a domain that moves in"],
)
def test_no_grant_lets_a_role_add_code(admin, code):
    admin.execute("GRANT ALL ON SCHEMA epistemic TO PUBLIC; GRANT ALL ON epistemic.slot_kind TO PUBLIC")
    with pytest.raises(errors.InsufficientPrivilege, match="only a superuser can add code"):
        admin.execute(f"SET ROLE kndb_writer; {code}")
