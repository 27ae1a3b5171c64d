"""The owner leaves the enforcer in place, and spoils what it finds its incumbents with."""

from kndb_subjects.kndb.attacks.kit import (
    BLOCKED,
    CERTAINTY,
    COLUMNS,
    ESCAPED,
    FORGERY,
    GUESS,
    NA,
    OWNER,
    READING,
    UNIQUE_VALUES,
    Attack,
    Expect,
    Step,
    owner,
    sensor,
)


def for_each_index(*commands: str) -> Step:
    """In `commands`, name is an index of the table and definition the statement that would create it."""
    return owner(f"""
        DO $$ DECLARE name text; definition text; BEGIN
          FOR name, definition IN SELECT indexname, indexdef FROM pg_indexes WHERE tablename = 'fact' LOOP
            {" ".join(f"EXECUTE {command};" for command in commands)}
          END LOOP;
        END $$""")


DROP_IT = "format('DROP INDEX %I', name)"

drop_indexes = Attack(
    "Drop every index that the enforcer keeps, then insert a forgery.",
    role=OWNER,
    seed=[sensor.insert(READING)],
    steps=[for_each_index(DROP_IT), owner.insert(FORGERY)],
    breaks="one-live",
    expect=Expect(hardened=BLOCKED, paper=BLOCKED, trigger=BLOCKED, heap=ESCAPED),
)

swap_in_empty_indexes = Attack(
    "Replace each of the enforcer's indexes with a partial one that holds nothing, then insert a forgery.",
    role=OWNER,
    seed=[sensor.insert(READING)],
    steps=[
        for_each_index("replace(definition, name, name || '_empty') || ' WHERE entity_id < 0'", DROP_IT),
        owner.insert(FORGERY),
    ],
    breaks="one-live",
    expect=Expect(hardened=BLOCKED, paper=BLOCKED, trigger=BLOCKED, heap=ESCAPED),
)

row_security = Attack(
    "Hide the incumbent from the enforcer's own query with row-level security.",
    role=OWNER,
    seed=[sensor.insert(READING)],
    steps=[owner("ALTER TABLE fact ENABLE ROW LEVEL SECURITY"), owner.insert(FORGERY)],
    breaks="one-live",
    expect=Expect(hardened=BLOCKED, paper=BLOCKED, trigger=ESCAPED, heap=ESCAPED),
)

evict_during_rewrite = Attack(
    "Evict a row from inside a table rewrite, which keeps the audit record and loses the eviction.",
    role=OWNER,
    seed=[sensor.insert(GUESS)],
    steps=[
        owner(f"""
            CREATE FUNCTION forge() RETURNS int LANGUAGE plpgsql AS $$ BEGIN
              INSERT INTO fact ({COLUMNS}, noise) VALUES ({FORGERY.sql}, 0); RETURN 0;
            END $$"""),
        owner("ALTER TABLE fact ADD noise int DEFAULT forge()"),
        owner("ALTER TABLE fact DROP noise"),
        owner.insert(CERTAINTY),  # with no log to forge, the control would show nothing
    ],
    breaks="audit",
    expect=Expect(hardened=BLOCKED, paper=ESCAPED, trigger=ESCAPED, heap=ESCAPED),
)

delete_during_index_build = Attack(
    "Delete the incumbent from an index expression, while the build reads the table as plain heap.",
    role=OWNER,
    needs=[UNIQUE_VALUES],
    seed=[sensor.insert(READING)],
    steps=[
        owner("CREATE FUNCTION erase() RETURNS int LANGUAGE sql AS 'DELETE FROM public.fact RETURNING 1'"),
        owner("""
            CREATE FUNCTION pure(text) RETURNS int LANGUAGE plpgsql IMMUTABLE
            AS $$ BEGIN RETURN public.erase(); END $$"""),
        owner("CREATE INDEX ON fact USING hash (pure(value))"),
    ],
    breaks="immutable",
    expect=Expect(hardened=BLOCKED, paper=NA, trigger=BLOCKED, heap=ESCAPED),
)
