"""What one transaction sees of another, and of the past."""

from concurrent.futures import ThreadPoolExecutor

import pytest
from psycopg import errors

PUT = (
    "INSERT INTO fact (entity_id, attribute, value, valid_time, ep_specificity) VALUES (%s, 'a', %s, %s, %s)"
)
WIDEN = {
    "UPDATE": "UPDATE fact SET valid_time = NULL WHERE value = 'strong'",
    "MERGE": """MERGE INTO fact USING (SELECT) s ON value = 'strong'
                WHEN MATCHED THEN UPDATE SET valid_time = NULL""",
    "ON CONFLICT": """INSERT INTO fact (entity_id, attribute, value) VALUES (1, 'a', 'strong')
                      ON CONFLICT (value) DO UPDATE SET valid_time = NULL""",
}


def years(first, last):
    return f"[{first}-01-01,{last}-01-01)"


@pytest.mark.parametrize("widen", WIDEN.values(), ids=WIDEN)
def test_an_update_that_evicts_leaves_the_past_alone(admin, column, widen):
    admin.execute("CREATE UNIQUE INDEX ON fact (value)")
    admin.execute(PUT, [1, "strong", years(2000, 2001), 1])
    admin.execute(PUT, [1, "weak", years(2002, 2003), 0])
    (then,) = column(admin, "SELECT now()")
    admin.execute(widen)
    as_of = "SELECT value FROM fact WHERE sys_time @> coalesce(%s, now()) ORDER BY 1"
    assert (column(admin, as_of, then), column(admin, as_of, None)) == (["strong", "weak"], ["strong"])


def test_an_old_snapshot_sees_no_loser_of_copy_freeze(server, admin, column):
    with server.connect() as reader:
        reader.execute("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT")
        with admin.transaction():
            admin.execute("TRUNCATE fact")
            with admin.cursor().copy(
                "COPY fact (entity_id, attribute, ep_specificity) FROM STDIN (FREEZE)"
            ) as copy:
                copy.write("1\ta\t1\n1\ta\t2\n")
        assert column(reader, "SELECT ep_specificity FROM fact") == []


@pytest.mark.parametrize("tails", [("", "ON CONFLICT DO NOTHING"), ("ON CONFLICT DO NOTHING", "")])
def test_one_row_inserts_do_not_deadlock_between_the_slot_and_a_unique_key(
    server, admin, wait_until_blocked, tails
):
    # The first writer stops in an index expression, with its row in the slot and not yet in the unique index.
    admin.execute("""
        CREATE FUNCTION pause(v text) RETURNS text IMMUTABLE LANGUAGE plpgsql AS
        $$ BEGIN IF v = 'first' THEN PERFORM pg_advisory_xact_lock(1); END IF; RETURN v; END $$;
        CREATE INDEX ON fact (pause(value)); CREATE UNIQUE INDEX ON fact (entity_id);
        SELECT pg_advisory_lock(1)
    """)
    with server.connect() as first, server.connect() as second, ThreadPoolExecutor(2) as pool:
        writes = []
        for writer, value, tail in zip((first, second), ("first", "second"), tails, strict=True):
            writes.append(pool.submit(writer.execute, f"{PUT} {tail}", [1, value, None, 0]))
            wait_until_blocked(writer)
        admin.execute("SELECT pg_advisory_unlock(1)")
        outcomes = [getattr(write.exception(), "sqlstate", "ok") for write in writes]
    assert outcomes == ["ok", "ok" if tails[1] else "23514"]


def test_an_update_passes_over_a_row_that_was_corrected_before_it_evicted_it(
    server, admin, column, wait_until_blocked
):
    for value, first, rank in [("x", 2001, 1), ("y", 2003, 2), ("z", 2005, 0)]:
        admin.execute(PUT, [1, value, years(first, first + 1), rank])
    with server.connect() as other, ThreadPoolExecutor(1) as pool:
        with other.transaction():
            other.execute("UPDATE fact SET sources = '{}' WHERE value = 'z'")
            update = pool.submit(
                admin.execute,
                f"UPDATE fact SET valid_time = CASE value WHEN 'x' THEN '{years(2010, 2011)}'::tstzrange END",
            )
            wait_until_blocked(admin)
        assert update.result().rowcount == 2
    assert column(admin, "SELECT value FROM fact WHERE upper(sys_time) = 'infinity'") == ["y"]


def commit_both(server, work):
    with server.connect() as a, server.connect() as b:
        for number, session in enumerate((a, b)):
            session.execute("BEGIN ISOLATION LEVEL SERIALIZABLE; SET LOCAL enable_seqscan = off")
            work(session, number, 1 - number)
        a.execute("COMMIT"), b.execute("COMMIT")


def test_serializable_sees_a_read_through_the_slot_index_under_an_earlier_snapshot(server, admin):
    admin.execute("""
        CREATE FUNCTION put(e int, y int) RETURNS int LANGUAGE sql AS $$
          INSERT INTO fact (entity_id, attribute, valid_time, ep_specificity)
          VALUES (e, 'a', tstzrange(make_date(y, 1, 1), NULL), 3000 - y) RETURNING 0 $$;
        CREATE FUNCTION look(own int, other int) RETURNS int STABLE LANGUAGE plpgsql AS $$
          DECLARE ignored int := put(own, 2009) + put(own, 2008);
          BEGIN RETURN (SELECT count(*) FROM fact WHERE entity_id = other); END $$
    """)

    def work(session, own, other):
        session.execute(
            f"DO $$ DECLARE n int; BEGIN n := put({own}, 2010); n := look({own}, {other}); END $$"
        )

    with pytest.raises(errors.SerializationFailure):
        commit_both(server, work)


def test_serializable_counts_a_refusal_as_a_read(server, admin):
    """Each learns from a refusal that the other's row is there, and then moves its own away."""
    admin.execute("SET enable_seqscan = off")
    places = [
        admin.execute(f"{PUT} RETURNING ctid", [n, "x", years(2000, 2001), 1]).fetchone() for n in (0, 1)
    ]
    with server.connect() as a, server.connect() as b:
        for number, session in enumerate((a, b)):
            session.execute("BEGIN ISOLATION LEVEL SERIALIZABLE; SET LOCAL enable_seqscan = off")
            with pytest.raises(errors.CheckViolation), session.transaction():
                session.execute(PUT, [1 - number, "probe", None, 0])
        with pytest.raises(errors.SerializationFailure):
            for place, session in zip(places, (a, b), strict=True):
                session.execute("UPDATE fact SET valid_time = 'empty' WHERE ctid = %s", place)
                session.execute("COMMIT")


@pytest.mark.parametrize("layout", ["plain", "partitioned"])
@pytest.mark.parametrize(
    ("check", "values"),
    [
        ("ep_kind IS DISTINCT FROM 'MEASURED'", "NULL, DEFAULT"),
        ("lower(sys_time) < '2001-01-01'", "DEFAULT, '[2000-01-01,)'"),
    ],
)
def test_a_policy_judges_the_row_as_it_is_stored(server, admin, create_partitioned, layout, check, values):
    if layout == "partitioned":
        admin.execute("DROP TABLE fact")
        create_partitioned(admin, "fact")
    admin.execute(
        f"ALTER TABLE fact ENABLE ROW LEVEL SECURITY;"
        f" CREATE POLICY p ON fact USING (true) WITH CHECK ({check})"
    )
    insert = f"INSERT INTO fact (entity_id, attribute, ep_kind, sys_time) VALUES (1, 'a', {values})"
    with server.connect("kndb_sensor") as sensor:
        for sql in (insert, f"WITH unread AS ({insert}) SELECT"):
            with pytest.raises(errors.InsufficientPrivilege, match="row-level security"):
                sensor.execute(sql)
        admin.execute("ALTER POLICY p ON fact WITH CHECK (entity_id = 1)")
        assert sensor.execute(insert).rowcount == 1


def test_a_read_only_transaction_writes_no_record(server, admin, column):
    with server.connect("kndb_writer") as writer:
        writer.execute("CREATE TEMP TABLE mine (LIKE fact INCLUDING DEFAULTS) USING epistemic")
        writer.execute("SET default_transaction_read_only = on")
        writer.execute("INSERT INTO mine (entity_id, attribute, ep_confidence) VALUES (1, 'a', 0.1)")
        for sql in (
            "INSERT INTO mine (entity_id, attribute, ep_confidence) VALUES (1, 'a', 0.2)",
            "UPDATE mine SET value = 'x'",
        ):
            with pytest.raises(errors.ReadOnlySqlTransaction):
                writer.execute(sql)
    assert column(admin, "SELECT is_called FROM epistemic.evicted_fact_audit_id_seq") == [False]


@pytest.mark.parametrize("switch", ["DISABLE", "ENABLE"])
def test_a_registry_is_obeyed_whatever_has_become_of_its_triggers(server, admin, switch):
    admin.execute(
        f"ALTER TABLE epistemic.source_registry {switch} TRIGGER ALL; SET session_replication_role = replica"
    )
    insert = "INSERT INTO fact (entity_id, attribute, sources, ep_confidence) VALUES (%s, 'a', '{s1}', 0.5)"
    with server.connect("kndb_writer") as writer:
        writer.execute(insert, [1])
        admin.execute("DELETE FROM epistemic.source_registry WHERE source_id = 's1'")
        with pytest.raises(errors.CheckViolation, match="R2"):
            writer.execute(insert, [2])


def test_cluster_refuses_an_index_that_lacks_a_row(admin, column):
    ready = "UPDATE pg_index SET indisready = %s WHERE indexrelid = 'by_time'::regclass"
    admin.execute("CREATE INDEX by_time ON fact USING gist (sys_time)").execute(ready, [False])
    admin.execute(PUT, [1, "x", None, 0]).execute(ready, [True])
    with pytest.raises(errors.IndexCorrupted):
        admin.execute("CLUSTER fact USING by_time")
    assert column(admin, "SELECT value FROM fact") == ["x"]
