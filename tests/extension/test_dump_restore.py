import pytest
from psycopg import errors

from kndb_harness.fixture import COLUMNS_SQL

TABLES = (
    "fact",
    "parted",
    "archive",
    "epistemic.evicted_fact",
    "epistemic.corrected_fact",
    "epistemic.source_registry",
    "epistemic.slot_kind",
)
TIE = "INSERT INTO {} (entity_id, attribute, valid_time) VALUES (1, 'a', '[2030-01-01,)')"


@pytest.fixture
def source(start, write_history, create_partitioned):
    with start() as server, server.connect() as admin:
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
        # Rows that were lawful when written must come back, whatever the registries say now.
        admin.execute("""
            SELECT epistemic.set_tie_break('parted', 'last_writer_wins');
            DELETE FROM epistemic.source_registry WHERE source_id = 's1';
            INSERT INTO epistemic.slot_kind VALUES ('a', 'MEASURED')
        """)
        yield server


@pytest.mark.parametrize("method", ["script", "inserts", "parallel", "one-transaction"])
def test_a_restore_is_exact_and_still_enforces(source, run, contents, tmp_path, method):
    run(source, "createdb", "restored")
    if method in ("script", "inserts"):
        script = run(source, "pg_dump", *["--inserts"] * (method == "inserts"))
        run(source, "psql", "-Xq", "-vON_ERROR_STOP=1", "restored", stdin=script)
    else:
        run(source, "pg_dump", "--format=directory", "--jobs=2", "--file", tmp_path / "dump")
        option = "--jobs=3" if method == "parallel" else "--single-transaction"
        run(source, "pg_restore", option, "--dbname=restored", tmp_path / "dump")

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


def test_a_clean_restore_replaces_the_database(start, write_history, run, contents, tmp_path):
    with start() as server, server.connect() as admin:
        write_history(server)
        dumped = contents(admin, "fact", "epistemic.evicted_fact")
        run(server, "pg_dump", "--format=custom", "--file", tmp_path / "dump")
        write_history(server, first=10)

        run(server, "pg_restore", "--clean", "--dbname=kndb", tmp_path / "dump")

        assert contents(admin, *dumped) == dumped
