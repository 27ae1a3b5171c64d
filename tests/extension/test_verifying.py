"""verify(), on tables that are sound and on tables that a superuser has damaged."""

import contextlib

import pytest
from psycopg import errors

LIVE = "entity_id = 3 AND ep_kind = 'MEASURED'"
CLOSED = "entity_id = 3 AND value = 'late'"
DAMAGE = {
    "two live rows": (f"INSERT INTO fact SELECT * FROM fact WHERE {LIVE}", {"conflict"}),
    "a row that covers another": (
        f"UPDATE fact SET valid_time = NULL WHERE {LIVE}",
        {"conflict"},
    ),
    "a broken rule": (f"UPDATE fact SET sources = '{{s1}}' WHERE {LIVE}", {"rule"}),
    "a broken bound": (f"UPDATE fact SET ep_confidence = 'NaN' WHERE {LIVE}", {"rule"}),
    "no kind": (f"UPDATE fact SET ep_kind = NULL WHERE {LIVE}", {"rule"}),
    "a closed row that changed": (f"UPDATE fact SET value = 'other' WHERE {CLOSED}", {"record"}),
    "a closed row that is gone": (f"DELETE FROM fact WHERE {CLOSED}", {"record"}),
    "a row closed by hand": (
        f"UPDATE fact SET sys_time = tstzrange(lower(sys_time), now()) WHERE {LIVE}",
        {"record"},
    ),
    "a corrected row that changed again": (
        "UPDATE fact SET value = 'other' WHERE entity_id = 0 AND ep_kind = 'MEASURED'",
        {"record"},
    ),
    "a record that is gone": ("DELETE FROM epistemic.evicted_fact WHERE audit_id = 1", {"record"}),
    "a log that is gone": ("TRUNCATE epistemic.evicted_fact", {"record"}),
    "a record that changed": (
        """UPDATE epistemic.evicted_fact SET original_row = original_row || '{"value": 1}'
           WHERE audit_id = 2""",
        {"record"},
    ),
    "a record twice": ("INSERT INTO epistemic.evicted_fact TABLE epistemic.evicted_fact LIMIT 1", {"record"}),
    "a record that is no row": ("UPDATE epistemic.corrected_fact SET corrected_row = '7'", {"record"}),
    "a row with no index entry": (
        """UPDATE pg_index SET indisready = false WHERE indrelid = 'fact'::regclass;
           INSERT INTO fact (entity_id, attribute) VALUES (99, 'a');
           UPDATE pg_index SET indisready = true WHERE indrelid = 'fact'::regclass""",
        {"index"},
    ),
    "entries under the wrong key": (
        """UPDATE pg_index SET indkey = '1 3 6 5' WHERE indrelid = 'fact'::regclass;
           INSERT INTO fact (entity_id, attribute, value) VALUES (99, 'a', 'b');
           UPDATE pg_index SET indkey = '1 2 6 5' WHERE indrelid = 'fact'::regclass""",
        {"index"},
    ),
    "no index": ("DROP INDEX fact_epistemic_slot", {"index"}),
    "a renamed column": ("ALTER TABLE fact RENAME value TO hidden", {"structure", "record"}),
    "a missing column": ("ALTER TABLE fact DROP sources", {"structure", "unreadable"}),
    "a child": ("CREATE TABLE child () INHERITS (fact) USING heap", {"structure"}),
}


@contextlib.contextmanager
def unguarded(admin, table="fact"):
    """Meanwhile, the catalog says that the table is plain heap."""
    method = "UPDATE pg_class SET relam = (SELECT oid FROM pg_am WHERE amname = %s) WHERE oid = %s::regclass"
    admin.execute(method, ["heap", table])
    yield
    admin.execute(method, ["epistemic", table])


@pytest.mark.parametrize(("damage", "kinds"), DAMAGE.values(), ids=DAMAGE)
def test_damage_is_reported(server, admin, write_history, problems, damage, kinds):
    write_history(server)
    assert problems(admin) == []
    with unguarded(admin):
        admin.execute(damage)
    with server.connect() as fresh:
        assert set(problems(fresh)) == kinds


def test_a_problem_names_its_partition_and_row(server, admin, write_history, create_partitioned, problems):
    create_partitioned(admin, "parted")
    write_history(server, "parted")
    assert problems(admin, "parted") == []
    is_partition = "UPDATE pg_class SET relispartition = %s WHERE relname = 'parted_1'"
    admin.execute(is_partition, [False])
    (row,) = admin.execute("""
        INSERT INTO parted_1 (entity_id, attribute) SELECT min(entity_id), 'b' FROM parted_0 RETURNING ctid
    """).fetchone()
    admin.execute(is_partition, [True])
    found = admin.execute(
        "SELECT relation::text, problem, row_ctid FROM epistemic.verify('parted')"
    ).fetchall()
    assert found == [("parted_1", "partition", row)]


@pytest.mark.parametrize("relation", ["fact", "fact_epistemic_slot"])
def test_a_broken_page_is_reported(start, problems, column, relation):
    with start() as server:
        with server.connect() as admin:
            admin.execute("INSERT INTO fact (entity_id, attribute) SELECT generate_series(1, 2000), 'a'")
            (path,) = column(admin, "SELECT pg_relation_filepath(%s)", relation)
        server.cluster.stop()
        with (server.cluster.data / path).open("r+b") as file:
            file.seek(2 * 8192 + 4000)
            file.write(b"\xff" * 100)
        server.cluster.start()
        with server.connect() as admin:
            assert problems(admin) == ["unreadable" if relation == "fact" else "index"]


def test_imported_history_is_warned_of_and_is_no_problem(server, admin, write_history, problems):
    write_history(server)
    admin.execute("CREATE TABLE copied USING epistemic AS TABLE fact")
    notices = []
    admin.add_notice_handler(lambda notice: notices.append(notice.message_primary))
    assert problems(admin, "copied") == []
    assert notices == ['21 closed rows of "copied" have no record, and are older than any that has']


def test_it_takes_the_right_to_read_every_row(server, admin, problems):
    with server.connect("kndb_writer") as writer, server.connect("registrar") as registrar:
        assert problems(writer) == []
        with pytest.raises(errors.InsufficientPrivilege):
            problems(registrar)
        admin.execute("ALTER TABLE fact ENABLE ROW LEVEL SECURITY")
        with pytest.raises(errors.InsufficientPrivilege):
            problems(writer)
