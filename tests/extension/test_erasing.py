"""erase() and prune()."""

from concurrent.futures import ThreadPoolExecutor

import pytest
from psycopg import errors

PUT = "INSERT INTO fact (entity_id, attribute, value, valid_time, ep_specificity) VALUES (1, 'a', %s, %s, %s)"
LOGGED = """
    SELECT 'evicted ' || (original_row->>'value') FROM epistemic.evicted_fact UNION ALL
    SELECT (original_row->>'value') || ' to ' || (corrected_row->>'value') FROM epistemic.corrected_fact
    ORDER BY 1
"""
ERASURES = """
    SELECT erased_by, reason, relation::text, operation, entity_id, rows_removed, records_removed
    FROM epistemic.erasure ORDER BY erased_at
"""


@pytest.fixture(params=["plain", "partitioned"])
def layout(request, admin, create_partitioned):
    if request.param == "partitioned":
        admin.execute("DROP TABLE fact")
        create_partitioned(admin, "fact")


def test_erase_removes_one_entity_from_the_table_and_both_logs(
    server, admin, layout, write_history, create_partitioned, column, problems
):
    create_partitioned(admin, "other")
    write_history(server)
    write_history(server, "other")
    mentions = """
        SELECT count(*) FROM (SELECT relation, original_row FROM epistemic.evicted_fact
                              UNION ALL SELECT relation, original_row FROM epistemic.corrected_fact) r
        WHERE relation::text LIKE %s AND original_row->'entity_id' = %s::text::jsonb
    """
    assert column(admin, mentions, "fact%", 0) == [4]

    assert column(admin, "SELECT epistemic.erase('fact', 0, 'request 17')") == [4]

    assert column(admin, "SELECT DISTINCT entity_id FROM fact ORDER BY 1") == list(range(1, 10))
    assert [column(admin, mentions, *key) for key in [("fact%", 0), ("fact%", 1), ("other%", 0)]] == [
        [0],
        [2],
        [4],
    ]
    assert admin.execute(ERASURES).fetchall() == [("postgres", "request 17", "fact", "erase", 0, 4, 4)]
    assert problems(admin) == []
    admin.execute(
        "INSERT INTO fact (entity_id, attribute, ep_kind, ep_confidence) VALUES (0, 'a', 'INFERRED', 0)"
    )


def test_prune_takes_only_the_records_of_the_rows_that_it_removes(admin, layout, column, problems):
    # Alike in slot, rank and start, so that only their corrections tell their records apart.
    with admin.transaction():
        for value, period in [
            ("a", "[2000-01-01,2001-01-01)"),
            ("b", "[2002-01-01,2003-01-01)"),
            ("c", "empty"),
        ]:
            admin.execute(PUT, [value, period, 0])
    for old, new in [("a", "a1"), ("b", "b1"), ("c", "c1"), ("a1", "a2")]:
        admin.execute("UPDATE fact SET value = %s WHERE value = %s", [new, old])
    admin.execute("UPDATE fact SET valid_time = '[1990-01-01,1991-01-01)' WHERE value = 'a2'")
    admin.execute(PUT, ["beats a", "[1990-01-01,1991-01-01)", 1])
    (then,) = column(admin, "SELECT now()")
    admin.execute(PUT, ["beats b", "[2002-01-01,2003-01-01)", 1])

    assert column(admin, "SELECT epistemic.prune('fact', %s, 'retention')", then) == [1]
    assert column(admin, LOGGED) == ["b to b1", "c to c1", "evicted b1"]
    assert problems(admin) == []

    assert column(admin, "SELECT epistemic.prune('fact', 'infinity', 'all of it')") == [1]
    assert column(admin, "SELECT value FROM fact ORDER BY 1") == ["beats a", "beats b", "c1"]
    assert column(admin, LOGGED) == ["c to c1"]
    assert [row[3:] for row in admin.execute(ERASURES)] == [("prune", None, 1, 4), ("prune", None, 1, 2)]


def test_of_two_identical_rows_only_the_earlier_is_pruned(admin, column, problems):
    admin.execute("SELECT epistemic.set_tie_break('fact', 'last_writer_wins')")
    with admin.transaction():
        admin.execute(PUT, ["twin", None, 0]).execute(PUT, ["twin", None, 0])
    (then,) = column(admin, "SELECT now()")
    admin.execute(PUT, ["last", None, 0])
    assert column(admin, "SELECT epistemic.prune('fact', %s, 'retention')", then) == [1]
    assert column(admin, "SELECT audit_id FROM epistemic.evicted_fact") == [2]
    assert problems(admin) == []


@pytest.mark.parametrize("call", ["erase('fact', 1, 'why')", "prune('fact', now(), 'why')"])
def test_they_are_a_superusers_unless_granted(server, admin, write_history, column, call):
    write_history(server)
    with server.connect("kndb_owner") as owner:
        with pytest.raises(errors.InsufficientPrivilege):
            owner.execute(f"SELECT epistemic.{call}")
        admin.execute(f"GRANT EXECUTE ON FUNCTION epistemic.{call.split('(')[0]} TO kndb_owner")
        assert column(owner, f"SELECT epistemic.{call}")[0] > 0
        with pytest.raises(errors.FeatureNotSupported):
            owner.execute("DELETE FROM fact")
    assert column(admin, "SELECT erased_by FROM epistemic.erasure") == ["kndb_owner"]


@pytest.mark.parametrize(
    ("sql", "message"),
    [
        ("SELECT epistemic.erase('fact', NULL, 'why')", "can be null"),
        ("SELECT epistemic.erase('fact', 1, ' ')", "needs a reason"),
        ("SELECT epistemic.prune('pg_class', now(), 'why')", '"pg_class" is not an epistemic table'),
        ("SELECT epistemic.prune('-', now(), 'why')", "not an epistemic table"),
        ("SET transaction_read_only = on; SELECT epistemic.erase('fact', 1, 'why')", "read-only"),
    ],
)
def test_a_bad_call_is_named(admin, sql, message):
    with pytest.raises(errors.DatabaseError, match=message):
        admin.execute(sql)


def test_the_owners_code_neither_runs_nor_hides_a_row(server, admin, write_history, column):
    write_history(server)
    with server.connect("kndb_owner") as owner:
        owner.execute("""
            CREATE FUNCTION trap() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN RAISE 'ran'; END $$;
            CREATE TRIGGER b BEFORE DELETE ON fact FOR EACH ROW EXECUTE FUNCTION trap();
            CREATE TRIGGER a AFTER DELETE ON fact FOR EACH ROW EXECUTE FUNCTION trap();
            CREATE RULE r AS ON DELETE TO fact DO INSTEAD NOTHING;
            ALTER TABLE fact ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY
        """)
    admin.execute("GRANT EXECUTE ON FUNCTION epistemic.erase TO registrar")
    with server.connect("registrar") as registrar:
        assert column(registrar, "SELECT epistemic.erase('fact', 1, 'why')") == [4]


def test_foreign_keys_hold(admin, column):
    admin.execute("""
        ALTER TABLE fact ADD id serial PRIMARY KEY;
        INSERT INTO fact (entity_id, attribute) VALUES (1, 'a'), (2, 'a');
        CREATE TABLE citation (id int REFERENCES fact);
        CREATE TABLE note (id int REFERENCES fact ON DELETE CASCADE);
        INSERT INTO citation VALUES (1); INSERT INTO note VALUES (1), (2)
    """)
    with pytest.raises(errors.ForeignKeyViolation):
        admin.execute("SELECT epistemic.erase('fact', 1, 'why')")
    admin.execute("SELECT epistemic.erase('fact', 2, 'why')")
    assert column(admin, "TABLE note") == column(admin, "SELECT id FROM fact") == [1]


def test_erase_waits_for_a_writer_and_takes_its_rows_too(server, admin, column, wait_until_blocked):
    with server.connect() as writer, ThreadPoolExecutor(1) as pool:
        with writer.transaction():
            writer.execute(PUT, ["first", None, 0]).execute(PUT, ["second", None, 1])
            erasure = pool.submit(
                admin.execute,
                "BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT epistemic.erase('fact', 1, 'why'); COMMIT",
            )
            wait_until_blocked(admin)
        erasure.result()
    assert column(admin, "TABLE fact") == column(admin, LOGGED) == []


def test_the_records_of_dropped_tables_can_be_erased(server, admin, write_history, column):
    write_history(server)
    admin.execute("DROP TABLE fact; SELECT epistemic.erase('-', 1, 'why')")
    left = column(
        admin, "SELECT DISTINCT (original_row->'entity_id')::int FROM epistemic.evicted_fact ORDER BY 1"
    )
    assert left == [0, *range(2, 10)]


def test_erased_values_leave_the_statistics(admin, layout, column):
    admin.execute("""
        INSERT INTO fact (entity_id, attribute, value)
            SELECT i, 'a', 'secret ' || i FROM generate_series(1, 9) i;
        CREATE INDEX ON fact (lower(value)); ANALYZE fact; SELECT epistemic.erase('fact', 7, 'asked')
    """)
    seen = "SELECT count(*) > 0 FROM pg_stats WHERE histogram_bounds::text LIKE %s"
    assert (column(admin, seen, "%secret 7%"), column(admin, seen, "%secret 6%")) == ([False], [True])
