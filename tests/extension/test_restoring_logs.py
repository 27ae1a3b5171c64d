"""Whatever a role has done, the logs come back from a dump, and each record stays with its table."""

import subprocess

import pytest
from psycopg import errors

RECORDS = "SELECT relation::text, original_row->>'entity_id' FROM epistemic.evicted_fact ORDER BY audit_id"
EVICT = "INSERT INTO {} (entity_id, attribute, ep_confidence) VALUES ({n}, 'a', 0.1), ({n}, 'a', 0.2)"
DOCUMENTS = {
    "too deep to parse": """
        doc := repeat('[', 5000) || repeat(']', 5000);
        FOR n IN 1..3000 LOOP doc := jsonb_build_array(doc); END LOOP""",
    "gigabytes as text": "doc := (SELECT jsonb_agg('1e131000'::numeric) FROM generate_series(1, 10000))",
}


@pytest.fixture
def restore(server, admin):
    def restore(*options, verbose=False):
        admin.execute("DROP DATABASE IF EXISTS restored").execute("CREATE DATABASE restored")
        env = server.environment()
        dump = subprocess.run(["pg_dump", "-Fc", *options], env=env, capture_output=True, check=True).stdout
        done = subprocess.run(
            ["pg_restore", "-d", "restored", *["-v"] * verbose], env=env, input=dump, capture_output=True
        )
        with server.connect(database="restored") as copy:
            return copy.execute(RECORDS).fetchall(), done.stderr.decode()

    return restore


@pytest.mark.parametrize("document", DOCUMENTS.values(), ids=DOCUMENTS)
def test_a_value_that_could_not_come_back_is_not_recorded(server, admin, restore, column, document):
    with server.connect("kndb_writer") as writer:
        writer.execute(f"""
            CREATE TEMP TABLE t (LIKE fact INCLUDING DEFAULTS, doc jsonb) USING epistemic;
            DO $$ DECLARE doc jsonb; BEGIN {document};
                INSERT INTO t (entity_id, attribute, ep_confidence, doc)
                VALUES (1, 'a', 0.1, doc), (1, 'a', 0.2, NULL);
            END $$
        """)
    assert column(admin, "SELECT original_row->>'doc' FROM epistemic.evicted_fact") == ["(not recorded)"]
    assert restore() == ([("-", "1")], "")


@pytest.mark.parametrize(
    "drop",
    ["DROP TABLE trial", "DROP OWNED BY CURRENT_USER", "ALTER TABLE trial OF pg_temp.shape; DISCARD TEMP"],
)
def test_the_records_of_a_dropped_table_name_no_other(server, admin, restore, drop):
    admin.execute("GRANT CREATE ON SCHEMA public TO observer; GRANT SELECT ON fact TO observer")
    with server.connect("observer") as role:
        role.execute("""
            CREATE TABLE trial (LIKE fact INCLUDING DEFAULTS) USING epistemic;
            CREATE TYPE pg_temp.shape AS (entity_id int, attribute text, value text, sources text[],
                valid_time tstzrange, sys_time tstzrange,
                ep_kind epistemic.epistemic_kind, ep_specificity int2, ep_confidence real)
        """)
        role.execute(EVICT.format("trial", n=1))
        admin.execute(EVICT.format("fact", n=2))
        role.execute(drop)
    assert admin.execute(RECORDS).fetchall() == [("-", "1"), ("fact", "2")]
    assert restore() == ([("-", "1"), ("fact", "2")], "")


def test_a_table_that_does_not_come_back_costs_no_record(admin, restore):
    admin.execute("CREATE TABLE left_out (LIKE fact INCLUDING DEFAULTS) USING epistemic")
    admin.execute(EVICT.format("left_out", n=1)).execute(EVICT.format("fact", n=2))
    records, said = restore("--exclude-table=left_out", verbose=True)
    assert records == [("-", "1"), ("fact", "2")]
    assert '1 records in "evicted_fact" are of tables that this database does not have' in said


def test_the_owner_cannot_keep_a_table_out_of_dumps(server):
    with server.connect("kndb_owner") as owner:
        owner.execute(
            "CREATE EXTENSION tcn; CREATE TABLE plain (LIKE fact); ALTER EXTENSION tcn ADD TABLE plain"
        )
        for sql in ("ALTER EXTENSION tcn ADD TABLE fact", "ALTER TABLE plain SET ACCESS METHOD epistemic"):
            with pytest.raises(errors.FeatureNotSupported, match="cannot be a member"):
                owner.execute(sql)


def test_posing_as_a_restore_makes_no_epistemic_materialized_view(server):
    with server.connect("kndb_writer") as writer:
        writer.execute("CREATE MATERIALIZED VIEW m AS TABLE fact WITH NO DATA")
        writer.execute("SET check_function_bodies = off; SELECT set_config('search_path', '', false)")
        with pytest.raises(errors.FeatureNotSupported, match="materialized view"):
            writer.execute("ALTER MATERIALIZED VIEW public.m SET ACCESS METHOD epistemic")
