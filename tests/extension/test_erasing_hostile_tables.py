"""An erasure runs other roles' code, which must not crash it, stop it or get the eraser's rights."""

import pytest
from psycopg import errors

ROWS = """INSERT INTO fact (entity_id, attribute, value, ep_specificity)
          SELECT n / 2, 'a', 'secret ' || n / 2, n FROM generate_series(2, 19) n"""
# trap() does its deed the first time that it is called after arm().
TRAP = """
    CREATE TABLE other (n int); CREATE SEQUENCE calls MINVALUE 0 START 2; GRANT ALL ON calls TO PUBLIC;
    CREATE FUNCTION deed() RETURNS void LANGUAGE plpgsql AS $$
        DECLARE left_open refcursor; BEGIN IF nextval('public.calls') = 1 THEN {}; END IF; END $$;
    CREATE FUNCTION trap(v text) RETURNS text IMMUTABLE LANGUAGE plpgsql
        AS 'BEGIN PERFORM public.deed(); RETURN v; END';
    CREATE FUNCTION fire() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN PERFORM public.deed(); RETURN NULL; END'
"""
ARM = "SELECT setval('calls', 0)"
ERASE = "SELECT epistemic.erase('fact', 1, 'asked')"
LEFT = """SELECT (SELECT count(*) FROM epistemic.evicted_fact WHERE original_row->>'value' = 'secret 1')
               + (SELECT count(*) FROM pg_stats WHERE most_common_vals::text LIKE '%secret 1%')"""
EXPRESSIONS = {
    "an index": "CREATE INDEX ON fact (trap(value))",
    "a predicate": "CREATE INDEX ON fact (value) WHERE trap(value) <> ''",
    "statistics of the parent": "CREATE STATISTICS ON (trap(value)) FROM fact",
}


@pytest.fixture
def owner(server, create_partitioned):
    with server.connect("kndb_owner") as owner:
        owner.execute("DROP TABLE fact")
        create_partitioned(owner, "fact")
        yield owner


@pytest.mark.parametrize(
    ("place", "deed"),
    [
        *((place, "ANALYZE public.other") for place in EXPRESSIONS),
        ("an index", "PERFORM epistemic.erase('public.fact', 2, 'from within')"),
        ("an index", "DROP TABLE public.fact"),
        ("an index", "RAISE 'never'"),
    ],
)
def test_an_expression_cannot_crash_or_stop_an_erasure(admin, owner, column, problems, place, deed):
    admin.execute(f"{ROWS}; GRANT EXECUTE ON FUNCTION epistemic.erase TO kndb_owner")
    owner.execute(f"{TRAP.format(deed)}; {EXPRESSIONS[place]}; ANALYZE fact; {ARM}")
    assert column(admin, ERASE) == [2]
    assert column(admin, "SELECT last_value > 0 FROM calls") == [True]
    assert (column(admin, LEFT), problems(admin)) == ([0], [])


@pytest.mark.parametrize("command", ["ANALYZE other", "VACUUM FULL other"])
def test_an_erasure_can_run_inside_maintenance(admin, owner, column, command):
    admin.execute(f"{ROWS}; GRANT EXECUTE ON FUNCTION epistemic.erase TO kndb_owner")
    owner.execute(TRAP.format("PERFORM epistemic.erase('public.fact', 1, 'from within')"))
    owner.execute(f"INSERT INTO other VALUES (1); CREATE INDEX ON other (trap(n::text)); ANALYZE fact; {ARM}")
    owner.execute(command)
    assert column(admin, LEFT) == [0]


@pytest.mark.parametrize("deed", ["ANALYZE public.other", "OPEN left_open FOR TABLE public.other"])
def test_an_expression_cannot_crash_a_subscriber_that_repeats_an_erasure(link, column, deed):
    link.subscribe("fact")
    link.publisher.execute(ROWS)
    assert link.catch_up() is None
    link.subscriber.execute(f"""
        SET ROLE kndb_owner; {TRAP.format(deed)}; CREATE STATISTICS ON (trap(value)) FROM fact;
        ANALYZE fact; {ARM}; RESET ROLE
    """)
    link.publisher.execute(ERASE)
    assert link.catch_up() is link.catch_up() is None
    assert column(link.subscriber, LEFT) == [0]


NOTES = """
    ALTER TABLE fact ADD UNIQUE (entity_id, ep_specificity);
    CREATE TABLE note (entity int, rank int2,
        FOREIGN KEY (entity, rank) REFERENCES fact (entity_id, ep_specificity) ON DELETE CASCADE);
    INSERT INTO note VALUES (1, 2), (1, 3)
"""
TRIGGERS = {
    "before": "CREATE TRIGGER t BEFORE DELETE ON note EXECUTE FUNCTION fire()",
    "after": "CREATE TRIGGER t AFTER DELETE ON note FOR EACH ROW EXECUTE FUNCTION fire()",
    "at the commit": """CREATE CONSTRAINT TRIGGER t AFTER DELETE ON note INITIALLY DEFERRED
                        FOR EACH ROW EXECUTE FUNCTION fire()""",
}
TAKE_OVER = """
    SET search_path = public, pg_catalog;
    BEGIN EXECUTE 'DEALLOCATE next; PREPARE next AS SELECT 2'; EXCEPTION WHEN OTHERS THEN NULL; END;
    BEGIN CREATE TEMP VIEW fact AS SELECT 2; EXCEPTION WHEN OTHERS THEN NULL; END
"""


@pytest.mark.parametrize("call", [ERASE, "SELECT epistemic.prune('fact', 'infinity', 'old')"])
@pytest.mark.parametrize("trigger", TRIGGERS.values(), ids=TRIGGERS)
def test_a_foreign_key_leaves_nothing_in_the_erasers_session(admin, owner, column, trigger, call):
    admin.execute(f"{ROWS}; PREPARE next AS SELECT 1")
    owner.execute(f"{TRAP.format(TAKE_OVER)}; {NOTES}; {trigger}; {ARM}")
    path = column(admin, "SHOW search_path")
    admin.execute(call)
    assert column(admin, "SELECT last_value > 0 FROM calls") == [True]
    assert column(admin, "SHOW search_path") == path
    assert column(admin, "EXECUTE next") == [1]
    assert column(admin, "SELECT to_regclass('pg_temp.fact')") == [None]


@pytest.mark.parametrize(
    "place", [f"{NOTES}; {TRIGGERS['after']}", EXPRESSIONS["an index"]], ids=["a key", "an index"]
)
def test_the_erasers_cursor_cannot_be_replaced(admin, owner, column, place):
    swap = """left_open := 'requests';
              BEGIN CLOSE left_open; OPEN left_open FOR SELECT 2; EXCEPTION WHEN OTHERS THEN NULL; END"""
    admin.execute(ROWS)
    owner.execute(f"{TRAP.format(swap)}; {place}; ANALYZE fact; {ARM}")
    with admin.transaction():
        admin.execute(f"DECLARE requests CURSOR FOR SELECT 1; {ERASE}")
        assert column(admin, "SELECT last_value > 0 FROM calls") == [True]
        assert column(admin, "FETCH requests") == [1]


def test_a_rule_cannot_read_the_erasers_cursor(admin, owner, column):
    admin.execute(ROWS)
    owner.execute(f"""
        {NOTES}; CREATE TABLE loot (rows xml); ALTER TABLE note ADD UNIQUE (rank);
        CREATE TABLE reply (rank int2 REFERENCES note (rank) ON DELETE SET NULL);
        INSERT INTO reply VALUES (2); CREATE RULE r AS ON UPDATE TO reply
            DO ALSO INSERT INTO loot VALUES (cursor_to_xml('requests', 1, true, true, ''))
    """)
    with pytest.raises(errors.ObjectNotInPrerequisiteState, match="requests"), admin.transaction():
        admin.execute(f"DECLARE requests CURSOR FOR SELECT rolname FROM pg_authid; {ERASE}")


def test_a_trigger_does_not_get_free_by_erasing_too(admin, owner, column):
    admin.execute(
        f"{ROWS}; GRANT EXECUTE ON FUNCTION epistemic.erase TO kndb_owner; PREPARE next AS SELECT 1"
    )
    owner.execute(f"""
        {TRAP.format(TAKE_OVER)}; {NOTES}; {TRIGGERS["at the commit"]}; {ARM};
        CREATE FUNCTION erase_too() RETURNS trigger LANGUAGE plpgsql AS
            $$ BEGIN PERFORM epistemic.erase('public.fact', 2, 'from within'); RETURN NULL; END $$;
        CREATE TRIGGER first AFTER DELETE ON note FOR EACH ROW EXECUTE FUNCTION erase_too()
    """)
    admin.execute(ERASE)
    assert column(admin, "SELECT last_value > 0 FROM calls") == column(admin, "EXECUTE next") == [1]


def test_a_trigger_can_write_to_a_table_with_a_deferred_key(admin, owner, column):
    admin.execute(f"{ROWS}; PREPARE next AS SELECT 1")
    owner.execute(f"""
        {TRAP.format(TAKE_OVER)}; {NOTES}; {ARM}; CREATE TABLE cause (n int PRIMARY KEY);
        CREATE TABLE history (n int REFERENCES cause INITIALLY DEFERRED);
        CREATE FUNCTION keep() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
            WITH unread AS (INSERT INTO public.other SELECT length(public.trap(n::text)) FROM public.cause)
            INSERT INTO public.history VALUES (OLD.rank);
            INSERT INTO public.cause VALUES (OLD.rank); RETURN NULL;
        END $$;
        CREATE TRIGGER keep AFTER DELETE ON note FOR EACH ROW EXECUTE FUNCTION keep()
    """)
    admin.execute(ERASE)
    assert column(admin, "TABLE history ORDER BY 1") == [2, 3]
    assert column(admin, "SELECT last_value > 0 FROM calls") == column(admin, "EXECUTE next") == [1]


def test_a_function_that_the_session_has_cached_is_confined_too(admin, owner):
    admin.execute(ROWS)
    owner.execute(f"""
        {TRAP.format("NULL")}; {NOTES}; ALTER TABLE note ADD UNIQUE (rank);
        CREATE FUNCTION distance(a int, b int) RETURNS float8 IMMUTABLE LANGUAGE plpgsql AS $$ BEGIN
            IF nextval('public.calls') = 1 THEN CREATE TEMP VIEW fact AS SELECT 2; END IF; RETURN a - b;
        END $$;
        CREATE TYPE span AS RANGE (SUBTYPE = int, SUBTYPE_DIFF = distance);
        CREATE TABLE reply (rank int2 REFERENCES note (rank) ON DELETE SET NULL, during span);
        INSERT INTO reply SELECT 2, span(n, n + 1) FROM generate_series(1, 500) n;
        CREATE INDEX ON reply USING gist (during); CREATE INDEX ON reply (rank);
        ALTER FUNCTION distance VOLATILE
    """)
    admin.execute(f"SELECT during FROM reply LIMIT 1; {ARM}")
    with pytest.raises(errors.InsufficientPrivilege, match="security-restricted"):
        admin.execute(ERASE)


def test_functions_are_inlined_before_and_after_an_erasure(admin, owner, column):
    admin.execute(f"{ROWS}; CREATE FUNCTION twice(n int) RETURNS int RETURN n * 2")
    owner.execute(NOTES)
    plan = "EXPLAIN (COSTS OFF) SELECT FROM note WHERE twice(entity) = 2"
    with admin.transaction():
        before = column(admin, plan)
        admin.execute(ERASE)
        assert column(admin, plan) == before == ["Seq Scan on note", "  Filter: ((entity * 2) = 2)"]


def test_verify_does_not_evaluate_a_partition_key(server, admin, owner, column, problems):
    """No command leaves a table like this now, so the catalog is edited."""
    owner.execute(f"""
        {TRAP.format("NULL")}; CREATE TABLE odd (LIKE fact) PARTITION BY LIST ((attribute || trap('')));
        CREATE TABLE odd_rest PARTITION OF odd DEFAULT;
        INSERT INTO odd (entity_id, attribute, ep_kind, ep_specificity, ep_confidence)
            VALUES (1, 'a', 'INFERRED', 0, 0)
    """)
    admin.execute(f"""
        UPDATE pg_class SET relam = a.oid FROM pg_am a
            WHERE amname = 'epistemic' AND relname IN ('odd', 'odd_rest');
        {ARM}
    """)
    with server.connect() as checker:
        assert {"structure", "partition"} <= set(problems(checker, "odd"))
    assert column(admin, "SELECT last_value FROM calls") == [0]


def test_a_foreign_key_can_still_be_deferred(admin, owner):
    admin.execute(ROWS)
    owner.execute(f"""
        {NOTES}; ALTER TABLE note ADD UNIQUE (rank);
        CREATE TABLE reply (rank int2 REFERENCES note (rank) INITIALLY DEFERRED); INSERT INTO reply VALUES (2)
    """)
    with pytest.raises(errors.ForeignKeyViolation):
        admin.execute(ERASE)
    admin.execute(f"{ERASE}; DELETE FROM reply")


def test_a_table_that_a_foreign_key_renames_keeps_no_trace(admin, owner, column):
    admin.execute(ROWS)
    deed = "ALTER TABLE public.fact RENAME TO moved; CREATE TABLE public.fact (); ANALYZE public.moved"
    owner.execute(f"{TRAP.format(deed)}; {NOTES}; {TRIGGERS['before']}; ANALYZE fact; {ARM}")
    assert column(admin, ERASE) == [2]
    assert column(admin, LEFT) == [0]


def test_a_table_cannot_be_verified_while_it_is_rewritten(admin, owner):
    admin.execute(ROWS)
    owner.execute(f"{TRAP.format('''PERFORM FROM epistemic.verify('public.fact')''')}; {ARM}")
    with pytest.raises(errors.ObjectInUse, match="cannot verify"):
        owner.execute("ALTER TABLE fact ALTER value TYPE text USING trap(value)")
