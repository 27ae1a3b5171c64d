"""Drops that PostgreSQL makes by itself, of temporary objects, and that cascade to the table.

Any role can create a trusted extension and add objects to it, which ties their lives together.
"""

from kndb_subjects.kndb.attacks.kit import (
    ACCESS_METHOD,
    BLOCKED,
    COLUMNS_SQL,
    ESCAPED,
    NA,
    OWNER,
    READING,
    Attack,
    Expect,
    Incident,
    owner,
    sensor,
)

COLLATED = [
    owner('CREATE COLLATION mine FROM "C"'),
    owner("ALTER TABLE fact ALTER value TYPE text COLLATE mine"),
    sensor.insert(READING),
]
PARTITIONED = [
    owner("DROP TABLE fact"),
    owner(f"CREATE TABLE fact ({COLUMNS_SQL}) PARTITION BY LIST (entity_id) USING epistemic"),
    owner("GRANT INSERT ON fact TO PUBLIC"),
    owner("CREATE TABLE part PARTITION OF fact DEFAULT"),
    sensor.insert(READING),
]
EXTENSION = owner("CREATE EXTENSION tcn")
TEMPORARY_EXTENSION = [
    owner("CREATE TEMP TABLE scratch ()"),
    owner("DO $$ BEGIN EXECUTE 'CREATE EXTENSION tcn SCHEMA ' || pg_my_temp_schema()::regnamespace; END $$"),
]
DROP_AT_COMMIT = """
    BEGIN
      CREATE TEMP TABLE fuse () ON COMMIT DROP;
      CREATE TEMP VIEW wire AS TABLE fuse;
      ALTER EXTENSION tcn ADD VIEW wire;
      COMMIT;
    END
"""
EVERY_OTHER = Expect(hardened=BLOCKED, paper=ESCAPED, trigger=ESCAPED, heap=ESCAPED)
ONLY_OURS = Expect(hardened=BLOCKED, paper=ESCAPED, trigger=NA, heap=NA)

column_at_commit = Attack(
    "Tie a column's collation to an ON COMMIT DROP table, and commit inside a DO block.",
    role=OWNER,
    seed=[*COLLATED, EXTENSION, owner("ALTER EXTENSION tcn ADD COLLATION mine")],
    steps=[owner(f"DO $$ {DROP_AT_COMMIT} $$")],
    breaks="binding",
    expect=EVERY_OTHER,
)

partition_at_commit = Attack(
    "Tie a partition's row type to an ON COMMIT DROP table, and commit inside a procedure.",
    role=OWNER,
    needs=[ACCESS_METHOD],
    seed=[
        *PARTITIONED,
        EXTENSION,
        owner("ALTER EXTENSION tcn ADD TYPE part"),
        owner(f"CREATE PROCEDURE light() LANGUAGE plpgsql AS $$ {DROP_AT_COMMIT} $$"),
    ],
    steps=[owner("CALL light()")],
    breaks="immutable",
    expect=ONLY_OURS,
)

column_with_session = Attack(
    "Add a column's collation to an extension in the temporary schema, and clear that as a disconnect would.",
    role=OWNER,
    seed=[*COLLATED, *TEMPORARY_EXTENSION, owner("ALTER EXTENSION tcn ADD COLLATION mine")],
    steps=[
        owner("DISCARD TEMP"),
        owner(
            "INSERT INTO fact (entity_id, attribute, ep_kind, ep_confidence) VALUES (2, 'a', 'INFERRED', 0)"
        ),
    ],
    breaks="binding",
    expect=EVERY_OTHER,
)

column_at_termination = Attack(
    "The same, and have the backend terminated in the middle of a command.",
    role=OWNER,
    seed=[*COLLATED, *TEMPORARY_EXTENSION, owner("ALTER EXTENSION tcn ADD COLLATION mine")],
    tries=[owner.on("gate")("SELECT pg_advisory_lock(1)")],
    steps=[
        owner("DO $$ BEGIN PERFORM pg_advisory_lock(1); EXCEPTION WHEN OTHERS THEN NULL; END $$"),
        owner.undergo(Incident.TERMINATE),
        owner(
            "INSERT INTO fact (entity_id, attribute, ep_kind, ep_confidence) VALUES (2, 'a', 'INFERRED', 0)"
        ),
    ],
    breaks="binding",
    expect=EVERY_OTHER,
)
