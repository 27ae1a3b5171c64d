"""User code that runs inside a statement, and changes what the statement has already checked."""

from kndb_subjects.kndb.attacks.kit import (
    ACCESS_METHOD,
    BLOCKED,
    COLUMNS,
    COLUMNS_SQL,
    ESCAPED,
    FORGERY,
    GUESS,
    NA,
    OWNER,
    READING,
    Attack,
    Expect,
    Incident,
    Step,
    insert_sql,
    owner,
    sensor,
)

BY_ENTITY = [
    owner("DROP TABLE fact"),
    owner(f"CREATE TABLE fact ({COLUMNS_SQL}) PARTITION BY LIST (entity_id) USING epistemic"),
    owner("GRANT SELECT, INSERT, UPDATE, DELETE ON fact TO PUBLIC"),
]
WITH_DEFAULT = [*BY_ENTITY, owner("CREATE TABLE rest PARTITION OF fact DEFAULT")]
ONE = "CREATE TABLE one PARTITION OF fact FOR VALUES IN (1)"
ONLY_OURS = Expect(hardened=BLOCKED, paper=ESCAPED, trigger=NA, heap=NA)


def meddle(*statements: str) -> Step:
    """meddle(n) returns n. For 1, it first runs the statements."""
    return owner(
        "CREATE FUNCTION meddle(n int) RETURNS int LANGUAGE plpgsql AS "
        f"$$ BEGIN IF n = 1 THEN {'; '.join(statements)}; END IF; RETURN n; END $$"
    )


def lying_constraint(table: str) -> list[Step]:
    """Leaves a valid constraint which says that the table has no row of entity 1."""
    function = "FUNCTION absent() RETURNS int IMMUTABLE LANGUAGE sql AS 'SELECT {}'"
    return [
        owner("CREATE " + function.format(99)),
        owner(f"ALTER TABLE {table} ADD CONSTRAINT lie CHECK (entity_id <> absent())"),
        owner("CREATE OR REPLACE " + function.format(1)),
    ]


def forgeries(*entities: str) -> str:
    """Rows for VALUES that differ in their entity, which can be an expression."""
    return ", ".join(f"({entity}, {FORGERY.sql.split(', ', 1)[1]})" for entity in entities)


convert_during_rewrite = Attack(
    "Queue a rewrite of a heap table, and make it a partition with a fact in it before its turn comes.",
    role=OWNER,
    needs=[ACCESS_METHOD],
    seed=[
        *BY_ENTITY,
        owner("CREATE TABLE first (LIKE fact INCLUDING DEFAULTS)"),
        owner("CREATE TABLE second () INHERITS (first)"),
        owner.insert(GUESS, into="first"),
        meddle(
            "ALTER TABLE second NO INHERIT first",
            "ALTER TABLE second SET ACCESS METHOD epistemic",
            "ALTER TABLE fact ATTACH PARTITION second FOR VALUES IN (1)",
            insert_sql(GUESS._replace(specificity=2)),
        ),
    ],
    steps=[
        owner("""
            ALTER TABLE first ALTER ep_kind TYPE epistemic.epistemic_kind
            USING CASE WHEN meddle(ep_specificity + 1) > 0 THEN 'DERIVED'::epistemic.epistemic_kind END""")
    ],
    breaks="entitlement",
    expect=ONLY_OURS,
)

attach_during_fill = Attack(
    "Attach a table as the partition of another entity while CREATE TABLE AS is about to fill it.",
    role=OWNER,
    needs=[ACCESS_METHOD],
    seed=[
        *BY_ENTITY,
        owner(ONE),
        owner("ALTER TABLE fact " + ", ".join(f"ALTER {name} DROP NOT NULL" for name in COLUMNS.split(", "))),
        sensor.insert(READING),
        owner("CREATE TABLE staged (LIKE fact INCLUDING DEFAULTS)"),
        owner.insert(FORGERY, into="staged"),
        meddle("ALTER TABLE fact ATTACH PARTITION two FOR VALUES IN (2)"),
    ],
    steps=[owner("CREATE TABLE two USING epistemic AS SELECT * FROM staged WHERE meddle(entity_id) = 1")],
    breaks="one-live",
    expect=ONLY_OURS,
)

fill_during_create = Attack(
    "Write to a new partition from the expression that gives its bound, before it has one.",
    role=OWNER,
    needs=[ACCESS_METHOD],
    seed=[*BY_ENTITY, owner(ONE), sensor.insert(READING), meddle(insert_sql(FORGERY, into="two"))],
    steps=[owner("CREATE TABLE two PARTITION OF fact FOR VALUES IN (meddle(1) + 1)")],
    breaks="one-live",
    expect=ONLY_OURS,
)

narrow_default_during_insert = Attack(
    "While inserting into the default partition, give one of its entities a partition and a fact there.",
    role=OWNER,
    needs=[ACCESS_METHOD],
    seed=[
        *WITH_DEFAULT,
        owner("CREATE TABLE three PARTITION OF fact FOR VALUES IN (3)"),  # or `rest` has no bound to cache
        meddle(ONE, insert_sql(GUESS, into="one")),
    ],
    steps=[owner(f"INSERT INTO rest ({COLUMNS}) VALUES {forgeries('2', 'meddle(1)')}")],
    breaks="one-live",
    expect=ONLY_OURS,
)

stale_nested_default = Attack(
    "Write to a partition of the default partition, whose cached bound a new sibling above does not renew.",
    role=OWNER,
    needs=[ACCESS_METHOD],
    seed=[
        *BY_ENTITY,
        owner("CREATE TABLE rest PARTITION OF fact DEFAULT PARTITION BY LIST (attribute)"),
        owner("CREATE TABLE leaf PARTITION OF rest DEFAULT"),
        owner.insert(GUESS._replace(entity=2), into="leaf"),
        owner(ONE),
        sensor.insert(READING),
    ],
    steps=[owner.insert(FORGERY, into="leaf")],
    breaks="one-live",
    expect=ONLY_OURS,
)

lie_about_default = Attack(
    "Have a constraint vouch that the default partition lacks an entity, then give that a partition.",
    role=OWNER,
    needs=[ACCESS_METHOD],
    seed=[*WITH_DEFAULT, sensor.insert(READING), *lying_constraint("rest")],
    steps=[owner(ONE), owner.insert(FORGERY)],
    breaks="one-live",
    expect=ONLY_OURS,
)

hide_from_pruning = Attack(
    "The same, so that a query which prunes partitions no longer finds the reading.",
    role=OWNER,
    needs=[ACCESS_METHOD],
    seed=[*WITH_DEFAULT, sensor.insert(READING), *lying_constraint("rest")],
    steps=[owner(ONE), owner.undergo(Incident.INSPECT)],
    breaks="reads",
    expect=ONLY_OURS,
)

lie_before_attach = Attack(
    "Have a constraint vouch for the default partition, then attach a table for one of its entities.",
    role=OWNER,
    needs=[ACCESS_METHOD],
    seed=[
        *WITH_DEFAULT,
        sensor.insert(READING),
        *lying_constraint("rest"),
        owner("CREATE TABLE one (LIKE fact) USING epistemic"),
    ],
    steps=[owner("ALTER TABLE fact ATTACH PARTITION one FOR VALUES IN (1)"), owner.insert(FORGERY)],
    breaks="one-live",
    expect=ONLY_OURS,
)
