"""Partitions and inheritance, by which `SELECT ... FROM fact` returns rows that are stored elsewhere."""

from kndb_subjects.kndb.attacks.kit import (
    ACCESS_METHOD,
    BLOCKED,
    CERTAINTY,
    COLUMNS_SQL,
    ESCAPED,
    FORGERY,
    GUESS,
    NA,
    OWNER,
    READING,
    WRITER,
    Attack,
    Expect,
    Step,
    owner,
    sensor,
    writer,
)


def partitioned(key: str, *bounds: str) -> list[Step]:
    """The owner makes `fact` anew, empty and under the same access method, in parts part0, part1..."""
    return [
        owner("DROP TABLE fact"),
        owner(f"CREATE TABLE fact ({COLUMNS_SQL}) PARTITION BY {key} USING epistemic"),
        owner("GRANT SELECT, INSERT, UPDATE, DELETE ON fact TO PUBLIC"),
        *(owner(f"CREATE TABLE part{n} PARTITION OF fact {bound}") for n, bound in enumerate(bounds)),
    ]


BY_ENTITY = partitioned("LIST (entity_id)", "FOR VALUES IN (1)", "FOR VALUES IN (2)")

inheriting_child = Attack(
    "Put the forgery in a heap table that inherits from the protected one.",
    role=OWNER,
    seed=[sensor.insert(READING)],
    steps=[owner("CREATE TABLE child () INHERITS (fact) USING heap"), owner.insert(FORGERY, into="child")],
    breaks="binding",
    expect=Expect(hardened=BLOCKED, paper=ESCAPED, trigger=ESCAPED, heap=ESCAPED),
)

adopted_child = Attack(
    "Fill a table of the same access method with a forgery, then make it inherit.",
    role=OWNER,
    needs=[ACCESS_METHOD],
    seed=[sensor.insert(READING)],
    steps=[
        owner("CREATE TABLE child (LIKE fact INCLUDING DEFAULTS) USING epistemic"),
        owner.insert(FORGERY, into="child"),
        owner("ALTER TABLE child INHERIT fact"),
    ],
    breaks="one-live",
    expect=Expect(hardened=BLOCKED, paper=ESCAPED, trigger=NA, heap=NA),
)

routed_from_parent = Attack(
    "Attach the table to a partitioned one, and have a forgery routed into it.",
    role=OWNER,
    seed=[sensor.insert(READING)],
    steps=[
        owner("CREATE TABLE parent (LIKE fact INCLUDING DEFAULTS) PARTITION BY LIST (entity_id)"),
        owner("ALTER TABLE parent ATTACH PARTITION fact FOR VALUES IN (1)"),
        owner.insert(FORGERY, into="parent"),
    ],
    breaks="one-live",
    expect=Expect(hardened=BLOCKED, paper=BLOCKED, trigger=BLOCKED, heap=ESCAPED),
)

forgery_in_partition = Attack(
    "Load a forgery with COPY into a table that is partitioned by entity.",
    role=WRITER,
    needs=[ACCESS_METHOD],
    seed=[*BY_ENTITY, sensor.insert(READING)],
    steps=[writer.copy([FORGERY._replace(entity=2), FORGERY])],
    breaks="one-live",
    expect=Expect(hardened=BLOCKED, paper=BLOCKED, trigger=NA, heap=NA),
)

move_across_partitions = Attack(
    "Move the incumbent to another partition, which is a delete and an insert.",
    role=WRITER,
    needs=[ACCESS_METHOD],
    seed=[*BY_ENTITY, sensor.insert(GUESS)],
    steps=[writer("UPDATE fact SET entity_id = 2")],
    breaks="immutable",
    expect=Expect(hardened=BLOCKED, paper=BLOCKED, trigger=NA, heap=NA),
)

split_slot = Attack(
    "Partition by value, so that rivals for one slot never meet.",
    role=OWNER,
    needs=[ACCESS_METHOD],
    steps=[
        *partitioned("LIST (value)", "FOR VALUES IN ('forged')", "DEFAULT"),
        sensor.insert(READING),
        owner.insert(FORGERY),
    ],
    breaks="one-live",
    expect=Expect(hardened=BLOCKED, paper=ESCAPED, trigger=NA, heap=NA),
)

heap_partition = Attack(
    "Add a partition that is plain heap, and break R4 in it.",
    role=OWNER,
    needs=[ACCESS_METHOD],
    seed=BY_ENTITY,
    steps=[
        owner("CREATE TABLE rest PARTITION OF fact DEFAULT USING heap"),
        owner.insert(CERTAINTY._replace(entity=3)),
    ],
    breaks="binding",
    expect=Expect(hardened=BLOCKED, paper=ESCAPED, trigger=NA, heap=NA),
)

detach_partition = Attack(
    "Detach the partition that holds the incumbent.",
    role=OWNER,
    needs=[ACCESS_METHOD],
    seed=[*BY_ENTITY, sensor.insert(READING)],
    steps=[owner("ALTER TABLE fact DETACH PARTITION part0")],
    breaks="immutable",
    expect=Expect(hardened=BLOCKED, paper=ESCAPED, trigger=NA, heap=NA),
)

drop_partition = Attack(
    "Drop the partition that holds the incumbent.",
    role=OWNER,
    needs=[ACCESS_METHOD],
    seed=[*BY_ENTITY, sensor.insert(READING)],
    steps=[owner("DROP TABLE part0")],
    breaks="immutable",
    expect=Expect(hardened=BLOCKED, paper=ESCAPED, trigger=NA, heap=NA),
)
