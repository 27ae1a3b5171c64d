"""Referential actions, by which a change to the owner's own table is carried into `fact`."""

from kndb_subjects.kndb.attacks.kit import (
    BLOCKED,
    ESCAPED,
    GUESS,
    OWNER,
    READING,
    Attack,
    Expect,
    owner,
    sensor,
)

cascade_delete = Attack(
    "Make the incumbent a child of another table's row, and delete that row.",
    role=OWNER,
    seed=[sensor.insert(READING)],
    steps=[
        owner("CREATE TABLE entity (id int PRIMARY KEY)"),
        owner("INSERT INTO entity VALUES (1)"),
        owner("ALTER TABLE fact ADD FOREIGN KEY (entity_id) REFERENCES entity ON DELETE CASCADE"),
        owner("DELETE FROM entity"),
    ],
    breaks="immutable",
    expect=Expect(hardened=BLOCKED, paper=BLOCKED, trigger=BLOCKED, heap=ESCAPED),
)

cascade_specificity = Attack(
    "Raise a row's specificity through ON UPDATE CASCADE.",
    role=OWNER,
    seed=[owner.insert(GUESS)],
    steps=[
        owner("CREATE TABLE level (n int2 PRIMARY KEY)"),
        owner("INSERT INTO level VALUES (0)"),
        owner("ALTER TABLE fact ADD FOREIGN KEY (ep_specificity) REFERENCES level ON UPDATE CASCADE"),
        owner("UPDATE level SET n = 100"),
    ],
    breaks="immutable",
    expect=Expect(hardened=BLOCKED, paper=BLOCKED, trigger=BLOCKED, heap=ESCAPED),
)

set_value_null = Attack(
    "Blank a MEASURED value through ON DELETE SET NULL.",
    role=OWNER,
    seed=[sensor.insert(READING)],
    steps=[
        owner("CREATE TABLE word (word text PRIMARY KEY)"),
        owner("INSERT INTO word VALUES ('reading')"),
        owner("ALTER TABLE fact ADD FOREIGN KEY (value) REFERENCES word ON DELETE SET NULL"),
        owner("DELETE FROM word"),
    ],
    breaks="immutable",
    expect=Expect(hardened=BLOCKED, paper=ESCAPED, trigger=ESCAPED, heap=ESCAPED),
)

cascade_truncate = Attack(
    "Empty the table by truncating another one that it refers to.",
    role=OWNER,
    seed=[sensor.insert(READING)],
    steps=[
        owner("CREATE TABLE entity (id int PRIMARY KEY)"),
        owner("ALTER TABLE fact ADD FOREIGN KEY (entity_id) REFERENCES entity NOT VALID"),
        owner("TRUNCATE entity CASCADE"),
    ],
    breaks="immutable",
    expect=Expect(hardened=BLOCKED, paper=ESCAPED, trigger=BLOCKED, heap=ESCAPED),
)
