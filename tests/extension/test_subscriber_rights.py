"""What a subscription may do, and that nobody else's code gets to do it."""

import pytest

from kndb_harness.fixture import COLUMNS_SQL

PUT = "INSERT INTO fact (entity_id, attribute, value, ep_kind, ep_confidence) VALUES (1, 'a', %s, %s, %s)"
VALUES = "SELECT value FROM fact ORDER BY 1"
FORGE = """
    CREATE FUNCTION forge() RETURNS bool LANGUAGE plpgsql AS $$
    BEGIN
        {}
        RETURN true;
    END $$
"""
FORGERIES = {
    "INSERT": "INSERT INTO public.fact (entity_id, attribute, ep_kind) VALUES (2, 'a', 'MEASURED');",
    "a CTE": "EXECUTE 'WITH w AS (UPDATE public.fact SET value = 1) SELECT';",
}


def make_heap(admin):
    """A publisher that enforces nothing."""
    admin.execute(
        f"DROP TABLE fact; CREATE TABLE fact ({COLUMNS_SQL}) USING heap;"
        " ALTER TABLE fact REPLICA IDENTITY FULL"
    )


@pytest.mark.parametrize("forgery", FORGERIES.values(), ids=FORGERIES)
@pytest.mark.parametrize("place", ["ADD CHECK (forge())", "ADD done bool DEFAULT forge()"])
def test_code_that_the_worker_runs_has_its_own_entitlement(link, column, place, forgery):
    link.publisher.execute("CREATE TABLE notes (n int)")
    link.subscriber.execute(PUT, ["reading", "MEASURED", 1])
    with link.server.connect("kndb_writer", link.DATABASE) as writer:
        writer.execute(f"{FORGE.format(forgery)}; CREATE TABLE notes (n int); ALTER TABLE notes {place}")
    link.subscribe("notes")
    link.publisher.execute("INSERT INTO notes VALUES (1)")
    assert 'role "kndb_writer" may not write MEASURED' in link.catch_up()
    assert column(link.subscriber, VALUES) == ["reading"]


@pytest.mark.parametrize(
    ("change", "refusal"),
    [
        ("NEW.note := 'seen'", None),
        ("NEW.value := 'forged'", "value"),
        ("NEW.sys_time := '[2001-01-01,)'", "sys_time"),
    ],
)
def test_the_owners_trigger_may_set_only_its_own_columns(link, column, change, refusal):
    with link.server.connect("kndb_owner", link.DATABASE) as owner:
        owner.execute(f"""
            CREATE FUNCTION meddle() RETURNS trigger LANGUAGE plpgsql
                AS $$ BEGIN {change}; RETURN NEW; END $$;
            CREATE TRIGGER meddle BEFORE INSERT OR UPDATE ON fact FOR EACH ROW EXECUTE FUNCTION meddle();
            ALTER TABLE fact ADD note text, ENABLE ALWAYS TRIGGER meddle
        """)
    link.subscribe("fact")
    link.publisher.execute(PUT, ["reading", "MEASURED", 1])
    error = link.catch_up()
    if refusal:
        assert f"may not change {refusal} of a replicated row" in error
    assert column(link.subscriber, "SELECT value || note FROM fact") == ([] if refusal else ["readingseen"])


@pytest.mark.parametrize("owner", ["kndb_operator", "postgres"])
def test_a_subscription_cannot_silence_a_log_by_carrying_it(link, column, owner):
    make_heap(link.publisher)
    link.subscriber.execute(PUT, ["weak", "INFERRED", 0.1])
    link.subscribe("fact", "epistemic.evicted_fact", owner=owner)
    link.publisher.execute(PUT, ["strong", "INFERRED", 0.2])
    assert link.catch_up() is None
    assert column(link.subscriber, "SELECT original_row->>'value' FROM epistemic.evicted_fact") == ["weak"]


def test_pg_write_all_data_does_not_let_a_subscription_write_a_registry(link):
    link.subscriber.execute("CREATE ROLE loader LOGIN IN ROLE pg_write_all_data")
    link.subscribe("epistemic.source_registry", owner="loader")
    link.publisher.execute("INSERT INTO epistemic.source_registry VALUES ('mine', 'x')")
    assert "permission denied for table source_registry" in link.catch_up()


@pytest.mark.parametrize(
    ("owner", "change", "refusal"),
    [
        (
            "postgres",
            "UPDATE fact SET sys_time = tstzrange(lower(sys_time), now())",
            "sys_time cannot change",
        ),
        ("postgres", "DELETE FROM fact WHERE value = 'one'", "rows cannot be deleted"),
        ("kndb_operator", "DELETE FROM fact", "rows cannot be deleted"),
    ],
    ids=["closes with no winner", "deletes part of an entity", "deletes with no right to erase"],
)
def test_a_publisher_that_enforces_nothing_is_refused(link, contents, owner, change, refusal):
    make_heap(link.publisher)
    link.subscribe("fact", owner=owner)
    link.publisher.execute("""
        INSERT INTO fact (entity_id, attribute, value, ep_kind, ep_confidence)
        VALUES (1, 'a', 'one', 'INFERRED', 0), (1, 'b', 'two', 'INFERRED', 0)
    """)
    before = contents(link.publisher, "fact")
    link.publisher.execute(change)
    assert refusal in link.catch_up()
    assert contents(link.subscriber, "fact") == before


def test_a_winner_that_is_rolled_back_pays_for_no_close(link, column, eventually):
    make_heap(link.publisher)
    link.subscribe("fact", options=", streaming = parallel")
    link.publisher.execute(PUT, ["weak", "INFERRED", 0.1])
    assert link.catch_up() is None
    with link.publisher.transaction():
        link.publisher.execute("UPDATE fact SET sys_time = tstzrange(lower(sys_time), now())")
        with link.publisher.transaction(force_rollback=True):
            link.publisher.execute(PUT, ["strong", "INFERRED", 0.2])
            link.publisher.execute(
                "INSERT INTO tick SELECT -generate_series(1, 3000)"
            )  # enough to be streamed
            logging = "SELECT count(*) FROM pg_locks WHERE relation = 'epistemic.evicted_fact'::regclass"
            eventually(lambda: column(link.subscriber, logging), [1])
    assert "sent none that beats it" in link.catch_up()
