"""A subscriber has each record once, and under its own table."""

import pytest
from psycopg import errors

from kndb_harness.fixture import COLUMNS_SQL

LOGS = ("epistemic.evicted_fact", "epistemic.corrected_fact", "epistemic.erasure")
NEW_TABLE = f"CREATE TABLE {{}} ({COLUMNS_SQL}) USING epistemic"
BY_ATTRIBUTE = f"""
    DROP TABLE fact; CREATE TABLE fact ({COLUMNS_SQL}) PARTITION BY LIST (attribute) USING epistemic;
    CREATE TABLE fact_a PARTITION OF fact FOR VALUES IN ('a');
    CREATE TABLE fact_b PARTITION OF fact FOR VALUES IN ('b')
"""
RELATIONS = "SELECT relation::text FROM epistemic.evicted_fact ORDER BY audit_id"
UNREADY = "SELECT srrelid::regclass::text FROM pg_subscription_rel WHERE srsubstate <> 'r' ORDER BY 1"
HELD_UP = "SELECT count(*) FROM pg_locks WHERE locktype = 'advisory' AND NOT granted"
either_form = pytest.mark.parametrize("form", ["", ", binary = true"], ids=["text", "binary"])


def history(entity, attribute="a", table="fact"):
    """An eviction and a correction."""
    return f"""
        INSERT INTO {table} (entity_id, attribute, ep_specificity)
            SELECT {entity}, '{attribute}', generate_series(1, 2);
        UPDATE {table} SET value = 'right'
            WHERE (entity_id, attribute, ep_specificity) = ({entity}, '{attribute}', 2)
    """


@either_form
def test_records_name_the_subscribers_tables(link, contents, problems, form):
    for admin in (link.publisher, link.subscriber):  # so that the OIDs differ
        admin.execute(f"DROP TABLE fact; {NEW_TABLE.format('fact')}; {NEW_TABLE.format('unsent')}")

    def write(first):
        link.publisher.execute(f"{history(first)}; {history(first, table='unsent')}; {history(first + 1)}")
        link.publisher.execute(f"SELECT epistemic.erase('fact', {first + 1}, 'asked')")

    def agree():
        assert link.catch_up() is None
        assert contents(link.subscriber, *LOGS) == contents(link.publisher, *LOGS)

    write(10)
    link.subscribe("fact", f"{LOGS[0]} WHERE (relation IS NOT NULL)", *LOGS[1:], options=form, copy=True)
    agree()
    write(20)
    agree()
    assert problems(link.subscriber) == []
    for change in [
        "UPDATE epistemic.erasure SET reason = 'reworded'",
        "SELECT epistemic.erase('unsent', 10, 'asked')",
        "DROP TABLE unsent",
        "SELECT epistemic.erase('-', 20, 'asked')",
    ]:
        link.publisher.execute(change)
        agree()


@either_form
def test_a_record_of_a_table_that_the_subscriber_lacks_does_not_stop_it(link, column, form):
    link.publisher.execute(f"{NEW_TABLE.format('early')}; {history(1, table='early')}")
    link.publisher.execute(f"{BY_ATTRIBUTE}; {history(1)}")
    link.subscribe(*LOGS, options=f"{form}, streaming = on", copy=True)
    assert link.catch_up() is None
    link.publisher.execute(f"""
        CREATE SCHEMA mine; {NEW_TABLE.format("mine.late")}; {history(1, table="mine.late")}; {history(2)};
        INSERT INTO tick SELECT -generate_series(1, 3000)  -- enough to be streamed
    """)
    assert link.catch_up() is None
    assert column(link.subscriber, RELATIONS) == ["-", "fact", "-", "fact"]


def test_records_cannot_be_copied_in_with_another_databases_oids(admin):
    copy = "COPY epistemic.evicted_fact FROM STDIN (FORMAT binary)"
    with pytest.raises(errors.FeatureNotSupported, match="binary format"), admin.cursor().copy(copy):
        pass


def hold_up_copy(subscriber, table, lock):
    """Until the subscriber's session gives up that advisory lock."""
    subscriber.execute(f"""
        CREATE FUNCTION hold_{lock}() RETURNS trigger LANGUAGE plpgsql AS $$
        BEGIN
            IF (SELECT backend_type ~ 'tablesync' FROM pg_stat_activity WHERE pid = pg_backend_pid()) THEN
                PERFORM pg_advisory_xact_lock({lock});
            END IF;
            RETURN NULL;
        END $$;
        ALTER TABLE fact OWNER TO postgres;
        CREATE TRIGGER hold BEFORE INSERT ON {table} EXECUTE FUNCTION hold_{lock}();
        ALTER TABLE {table} ENABLE ALWAYS TRIGGER hold; SELECT pg_advisory_lock({lock})
    """)


@pytest.mark.parametrize("late", ["fact", "epistemic.evicted_fact"])
def test_a_change_during_the_first_copy_is_recorded_once(link, contents, column, eventually, problems, late):
    """One table's copy has its snapshot and is held up, while the others are ready."""
    link.publisher.execute(history(1))
    hold_up_copy(link.subscriber, late, lock=1)
    link.subscribe("fact", *LOGS[:2], copy=True)
    eventually(lambda: column(link.subscriber, UNREADY), [late])
    eventually(lambda: column(link.subscriber, HELD_UP), [1])

    link.subscriber.execute("INSERT INTO fact (entity_id, attribute, value) VALUES (3, 'a', 'only here')")
    link.publisher.execute(
        f"{history(2)}; INSERT INTO fact (entity_id, attribute, ep_specificity) VALUES (3, 'a', 1)"
    )
    link.subscriber.execute("SELECT pg_advisory_unlock(1)")
    assert link.catch_up() is None

    only_here = "original_row->>'value' = 'only here'"
    assert column(link.subscriber, f"SELECT writer FROM {LOGS[0]} WHERE {only_here}") == ["postgres"]
    sent = [f"(SELECT * FROM {log} WHERE ({only_here}) IS NOT TRUE)" for log in LOGS[:2]]
    assert contents(link.subscriber, *sent) == contents(link.publisher, *sent)
    assert problems(link.subscriber) == []


def test_it_is_recorded_once_if_the_last_table_leaves_before_it_is_ready(link, contents, column, eventually):
    for admin in (link.publisher, link.subscriber):
        admin.execute("CREATE TABLE stuck (n int)")
    hold_up_copy(link.subscriber, "fact", lock=1)
    hold_up_copy(link.subscriber, "stuck", lock=2)
    link.subscribe("fact", "stuck", *LOGS[:2], copy=True)
    eventually(lambda: column(link.subscriber, HELD_UP), [2])
    link.publisher.execute(history(1))
    link.subscriber.execute("SELECT pg_advisory_unlock(1)")
    eventually(lambda: column(link.subscriber, UNREADY), ["stuck"])

    link.publisher.execute("ALTER PUBLICATION link DROP TABLE stuck")
    link.subscriber.execute("ALTER SUBSCRIPTION link REFRESH PUBLICATION")
    assert link.catch_up() is None
    assert contents(link.subscriber, *LOGS) == contents(link.publisher, *LOGS)


def test_a_log_that_is_added_later_replaces_the_subscribers_own_records(link, contents):
    link.subscribe("fact")
    link.publisher.execute(history(1))
    assert link.catch_up() is None
    link.publisher.execute(f"ALTER PUBLICATION link ADD TABLE {LOGS[0]}, {LOGS[1]}")
    link.subscriber.execute("ALTER SUBSCRIPTION link REFRESH PUBLICATION")
    assert link.catch_up() is None
    assert contents(link.subscriber, *LOGS) == contents(link.publisher, *LOGS)


def test_an_erasure_in_one_partition_leaves_the_records_of_the_others(link, contents, problems):
    for admin in (link.publisher, link.subscriber):
        admin.execute(BY_ATTRIBUTE)
    link.subscribe("fact")
    link.publisher.execute(";".join(history(entity, attribute) for entity in range(5) for attribute in "ab"))
    records = [f"(SELECT relation, original_row FROM {log})" for log in LOGS[:2]]
    for removal in [
        "erase('fact_a', 0, 'one')",
        "erase('fact_a', 1, 'one of each'), epistemic.erase('fact_b', 2, 'one of each')",
        "erase('fact', 3, 'both')",
        "erase('fact_a', 4, 'one'), epistemic.prune('fact_b', now(), 'and history in the other')",
    ]:
        link.publisher.execute(f"SELECT epistemic.{removal}")
        assert link.catch_up() is None
        assert contents(link.subscriber, "fact", *records) == contents(link.publisher, "fact", *records)
    assert problems(link.subscriber) == []


def test_a_pruning_that_arrives_with_its_records_takes_no_others(link, contents, column):
    put = "INSERT INTO fact (entity_id, attribute, value) VALUES (1, 'a', '{}')"
    for admin in (link.publisher, link.subscriber):
        admin.execute("SELECT epistemic.set_tie_break('fact', 'last_writer_wins')")
    link.subscribe("fact", *LOGS)
    link.publisher.execute(f"{put.format('twin')}; {put.format('twin')}")
    (then,) = column(link.publisher, "SELECT now()")
    link.publisher.execute(put.format("last")).execute("SELECT epistemic.prune('fact', %s, 'old')", [then])
    assert link.catch_up() is None
    assert column(link.subscriber, RELATIONS) == ["fact"]
    assert contents(link.subscriber, *LOGS) == contents(link.publisher, *LOGS)
