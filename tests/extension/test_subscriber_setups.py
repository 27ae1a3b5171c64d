"""Publications and subscriptions beyond the plainest: carried logs, row filters, keys and triggers."""

import pytest
from psycopg import errors

from kndb_harness.fixture import COLUMNS_SQL

PUT = "INSERT INTO fact (entity_id, attribute, value, ep_kind, ep_confidence) VALUES (1, 'a', %s, %s, %s)"
VALUES = "SELECT value FROM fact ORDER BY 1"


@pytest.mark.parametrize("options", ["", ", binary = true"])
def test_a_subscriber_that_gets_the_logs_too_has_each_record_once(link, write_history, contents, options):
    for admin in (link.publisher, link.subscriber):  # so that its OID differs
        admin.execute(
            f"DROP TABLE fact; CREATE TABLE fact ({COLUMNS_SQL}) USING epistemic; GRANT ALL ON fact TO PUBLIC"
        )
    tables = ("fact", "epistemic.evicted_fact", "epistemic.corrected_fact", "epistemic.erasure")
    link.subscribe(*tables, options=options)
    write_history(link.server)
    with link.publisher.transaction():
        link.publisher.execute("SELECT epistemic.erase('fact', 1, 'to load it again')")
        link.publisher.execute(PUT, ["weak", "INFERRED", 0.1]).execute(PUT, ["strong", "INFERRED", 0.2])
    assert link.catch_up() is None
    assert contents(link.subscriber, *tables[:3]) == contents(link.publisher, *tables[:3])
    reasons = "(SELECT reason, rows_removed FROM epistemic.erasure)"
    assert contents(link.subscriber, reasons) == contents(link.publisher, reasons)


def test_a_row_filter_keeps_out_the_records_of_tables_that_the_subscriber_lacks(link, column):
    link.subscribe("fact", "epistemic.evicted_fact WHERE (relation = 'fact'::regclass)")
    link.publisher.execute("CREATE TABLE own (LIKE fact INCLUDING DEFAULTS) USING epistemic")
    for table in ("own", "fact"):
        link.publisher.execute(
            f"INSERT INTO {table} (entity_id, attribute, ep_specificity) VALUES (1, 'a', 0), (1, 'a', 1)"
        )
    assert link.catch_up() is None
    assert column(link.subscriber, "SELECT relation::text FROM epistemic.evicted_fact") == ["fact"]


def test_a_loser_that_looks_like_an_earlier_one_ends_when_it_did_on_the_publisher(link, contents):
    link.subscribe("fact")
    put = "INSERT INTO fact (entity_id, attribute, value, ep_specificity, valid_time)"
    put += " VALUES (1, 'a', '{}', {}, '{}');"
    link.publisher.execute(f"""
        {put.format("twin", 1, "[2000-01-01,2001-01-01)")} {put.format("mover", 2, "[2000-01-01,2001-01-01)")}
        UPDATE fact SET valid_time = '[2005-01-01,)' WHERE value = 'mover';
        {put.format("twin", 1, "[2000-01-01,2001-01-01)")}
        UPDATE fact SET valid_time = NULL WHERE value = 'mover'
    """)
    assert link.catch_up() is None
    assert contents(link.subscriber, "fact") == contents(link.publisher, "fact")


def test_a_trigger_that_stamps_each_change_does_not_stop_an_eviction(link, column):
    for admin in (link.publisher, link.subscriber):
        admin.execute("ALTER TABLE fact ADD id serial PRIMARY KEY, ADD seen timestamptz")
    link.subscriber.execute("""
        CREATE FUNCTION touch() RETURNS trigger LANGUAGE plpgsql
            AS $$ BEGIN NEW.seen := clock_timestamp(); RETURN NEW; END $$;
        CREATE TRIGGER touch BEFORE INSERT OR UPDATE ON fact FOR EACH ROW EXECUTE FUNCTION touch();
        ALTER TABLE fact ENABLE ALWAYS TRIGGER touch
    """)
    link.subscribe("fact")
    link.publisher.execute(PUT, ["weak", "INFERRED", 0.1]).execute(PUT, ["strong", "INFERRED", 0.2])
    assert link.catch_up() is None
    assert column(link.subscriber, VALUES) == ["strong", "weak"]


def test_a_change_that_a_row_filter_would_garble_is_refused_on_the_publisher(link):
    link.publisher.execute("""
        ALTER TABLE fact ADD tenant int DEFAULT 1, ADD PRIMARY KEY (entity_id, sys_time),
            REPLICA IDENTITY DEFAULT;
        CREATE PUBLICATION filtered FOR TABLE fact WHERE (tenant = 1)
    """)
    link.publisher.execute(PUT, ["weak", "INFERRED", 0.1])
    with pytest.raises(errors.InvalidColumnReference):
        link.publisher.execute(PUT, ["strong", "INFERRED", 0.2])
    with pytest.raises(errors.InvalidColumnReference):
        link.publisher.execute("SELECT epistemic.erase('fact', 1, 'asked')")


def test_an_eviction_that_would_stop_subscribers_is_refused_on_the_publisher(link):
    link.subscribe("fact")
    link.publisher.execute("ALTER TABLE fact REPLICA IDENTITY NOTHING").execute(
        PUT, ["weak", "INFERRED", 0.1]
    )
    with pytest.raises(errors.ObjectNotInPrerequisiteState, match="replica identity"):
        link.publisher.execute(PUT, ["strong", "INFERRED", 0.2])
    link.publisher.execute("ALTER PUBLICATION link SET (publish = 'insert')").execute(
        PUT, ["strong", "INFERRED", 0.2]
    )
    assert link.catch_up() is None


KEY, GENERATED = (
    "id serial PRIMARY KEY",
    "open bool GENERATED ALWAYS AS (upper(sys_time) = 'infinity') VIRTUAL",
)


@pytest.mark.parametrize(
    "definition",
    [
        f"DROP TABLE fact; CREATE TABLE fact ({COLUMNS_SQL}, {KEY}, {GENERATED}) USING epistemic",
        f"ALTER TABLE fact ADD {KEY}; ALTER TABLE fact ADD {GENERATED}",
        f"ALTER TABLE fact ADD {GENERATED}; ALTER TABLE fact ADD {KEY}",
        f"DROP TABLE fact; CREATE TABLE fact ({COLUMNS_SQL}, {KEY}) USING epistemic;"
        " ALTER TABLE fact DROP id",
    ],
    ids=["both at once", "a key first", "a generated column first", "a key that is dropped"],
)
def test_a_published_table_keeps_a_replica_identity_that_works(link, column, definition):
    for admin in (link.publisher, link.subscriber):
        admin.execute(definition)
    link.subscribe("fact")
    link.publisher.execute(PUT, ["weak", "INFERRED", 0.1]).execute("UPDATE fact SET value = 'corrected'")
    link.publisher.execute(PUT, ["strong", "MEASURED", 1])
    assert link.catch_up() is None
    assert column(link.subscriber, VALUES) == ["corrected", "strong"]
