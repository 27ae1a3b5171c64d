import subprocess

import pytest
from psycopg import errors

from kndb_harness.fixture import COLUMNS_SQL

TABLES = (
    "fact",
    "parted",
    "archive",
    "epistemic.evicted_fact",
    "epistemic.corrected_fact",
    "epistemic.erasure",
    "epistemic.source_registry",
    "keyed",
    "undone",
    "epistemic.slot_kind",
)
TIE = "INSERT INTO {} (entity_id, attribute, valid_time) VALUES (1, 'a', '[2030-01-01,)')"

METHODS = {
    "parallel": ["--jobs=3"],
    "one-transaction": ["--single-transaction"],
    "as-each-owner": ["--use-set-session-authorization"],
    "with-row-security": ["--use-set-session-authorization", "--enable-row-security"],
}
# What a restore must not put back to how a new table would have it.
ODDITIES = """
    CREATE TABLE keyed (LIKE archive, id int, PRIMARY KEY (entity_id, id, ep_kind))
        PARTITION BY HASH (entity_id) USING epistemic;
    CREATE TABLE keyed_0 PARTITION OF keyed FOR VALUES WITH (MODULUS 1, REMAINDER 0);
    CREATE INDEX ON keyed USING epistemic_slot (entity_id, attribute, sys_time, valid_time);
    CREATE TABLE undone (LIKE archive) USING epistemic;
    ALTER TABLE undone ALTER ep_kind SET NOT NULL, ALTER ep_kind DROP DEFAULT, REPLICA IDENTITY DEFAULT;
    ALTER INDEX undone_epistemic_slot SET (fillfactor = 50), SET TABLESPACE fast;
    COMMENT ON INDEX undone_epistemic_slot IS 'kept';
    SET search_path = ''; SET row_security = off; SET check_function_bodies = off;
    INSERT INTO public.undone
        VALUES (1, 'a', 'by a clock that was ahead', NULL, NULL, '[2999-01-01,)', 'MEASURED', 0, 1);
    RESET ALL;
    SELECT epistemic.set_tie_break('archive', 'first_committer_wins'), epistemic.erase('archive', 5, 'asked');
    GRANT CREATE ON SCHEMA public TO PUBLIC
"""


@pytest.fixture
def source(start, write_history, create_partitioned):
    with start(allow_in_place_tablespaces="on") as server, server.connect() as admin:
        admin.execute("CREATE TABLESPACE fast LOCATION ''")
        # The renamed table keeps the index name that a restore first gives to the new `fact`.
        admin.execute(f"""
            ALTER TABLE fact RENAME TO archive;
            CREATE TABLE fact ({COLUMNS_SQL}, id serial PRIMARY KEY) USING epistemic;
            GRANT ALL ON fact, fact_id_seq TO PUBLIC;
            CREATE INDEX ON fact USING gist (valid_time)
        """)
        create_partitioned(admin, "parted")
        for table in TABLES[:3]:
            write_history(server, table)
        admin.execute(ODDITIES)
        # Rows that were lawful when written must come back, whatever the registries say now.
        admin.execute("""
            SELECT epistemic.set_tie_break('parted', 'last_writer_wins');
            DELETE FROM epistemic.source_registry WHERE source_id = 's1';
            INSERT INTO epistemic.slot_kind VALUES ('a', 'MEASURED')
        """)
        yield server


@pytest.mark.parametrize("method", ["script", "inserts", *METHODS])
def test_a_restore_is_exact_and_still_enforces(source, run, contents, tmp_path, method):
    run(source, "createdb", "restored")
    if method in ("script", "inserts"):
        script = run(source, "pg_dump", *["--inserts"] * (method == "inserts"))
        run(source, "psql", "-Xq", "-vON_ERROR_STOP=1", "restored", stdin=script)
    else:
        run(source, "pg_dump", "--format=directory", "--jobs=2", "--file", tmp_path / "dump")
        run(source, "psql", "-Xc", "GRANT CREATE ON SCHEMA public TO PUBLIC", "restored")
        run(source, "pg_restore", *METHODS[method], "--dbname=restored", tmp_path / "dump")

    schema = ("pg_dump", "--schema-only", "--restrict-key=same")
    assert run(source, *schema, "restored") == run(source, *schema)
    with source.connect() as before, source.connect(database="restored") as after:
        assert contents(after, *TABLES) == contents(before, *TABLES)

        with source.connect("kndb_sensor", "restored") as sensor:
            with pytest.raises(errors.CheckViolation, match="NEW_LOSES"):
                sensor.execute(TIE.format("fact"))
            sensor.execute(TIE.format("parted"))
        repeats = "SELECT count(*) - count(DISTINCT audit_id) FROM epistemic.evicted_fact"
        assert after.execute(repeats).fetchone() == (0,)


def test_a_clean_restore_replaces_the_database(
    server, admin, write_history, create_partitioned, run, contents, tmp_path
):
    create_partitioned(admin, "parted")
    write_history(server)
    write_history(server, "parted")
    dumped = contents(admin, "fact", "parted", "epistemic.evicted_fact")
    run(server, "pg_dump", "--format=custom", "--file", tmp_path / "dump")
    write_history(server, first=10)

    run(server, "pg_restore", "--clean", "--dbname=kndb", tmp_path / "dump")

    assert contents(admin, *dumped) == dumped


def test_the_databases_owner_can_dump_and_is_told_who_can_restore(server, admin, write_history, run):
    write_history(server)
    admin.execute("ALTER DATABASE kndb OWNER TO kndb_owner")
    dump = ("pg_dump", "--restrict-key=same")
    assert run(server, *dump, "--username=kndb_owner") == run(server, *dump)

    rows = run(server, "pg_dump", "--data-only", "--table=fact")
    admin.execute("SELECT epistemic.erase('fact', n, 'to restore it') FROM generate_series(0, 9) n")
    command = ["psql", "-Xq", "--username=kndb_sensor"]
    done = subprocess.run(command, env=server.environment(), input=rows, capture_output=True, text=True)
    assert "may not restore facts" in done.stderr
    assert admin.execute("TABLE fact").fetchall() == []
