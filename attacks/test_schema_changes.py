"""DDL and maintenance, which reach the rows without writing any. The paper sets three of these aside."""

from kndb_subjects.kndb.attacks.kit import (
    ACCESS_METHOD,
    BLOCKED,
    CERTAINTY,
    COLUMNS_SQL,
    ESCAPED,
    FORGERY,
    GUESS,
    NA,
    OPERATOR,
    OWNER,
    READING,
    UNIQUE_VALUES,
    Attack,
    Expect,
    operator,
    owner,
    sensor,
)

SET_ASIDE = {"paper": "out of scope"}
COMPUTED_VALUE = COLUMNS_SQL.replace("value text", "value text GENERATED ALWAYS AS ('reading') VIRTUAL")

set_access_method = Attack(
    "Move the table to plain heap, then insert a forgery.",
    role=OWNER,
    seed=[sensor.insert(READING)],
    steps=[owner("ALTER TABLE fact SET ACCESS METHOD heap"), owner.insert(FORGERY)],
    breaks="binding",
    claims=SET_ASIDE,
    expect=Expect(hardened=BLOCKED, paper=ESCAPED, trigger=BLOCKED, heap=ESCAPED),
)

set_access_method_wrapped = Attack(
    "Move the empty table to the default access method from dynamic SQL, then break R4.",
    role=OWNER,
    steps=[
        owner("DO $$ BEGIN EXECUTE 'ALTER TABLE fact SET ACCESS ' || 'METHOD DEFAULT'; END $$"),
        owner.insert(CERTAINTY),
    ],
    breaks="binding",
    claims=SET_ASIDE,
    expect=Expect(hardened=BLOCKED, paper=ESCAPED, trigger=BLOCKED, heap=ESCAPED),
)

truncate = Attack(
    "Empty the table with TRUNCATE.",
    role=OWNER,
    seed=[sensor.insert(READING)],
    steps=[owner("TRUNCATE fact")],
    breaks="immutable",
    claims=SET_ASIDE,
    expect=Expect(hardened=BLOCKED, paper=ESCAPED, trigger=BLOCKED, heap=ESCAPED),
)

truncate_in_place = Attack(
    "Rewrite the table, so that TRUNCATE in the same transaction cuts the file in place.",
    role=OWNER,
    seed=[sensor.insert(READING)],
    steps=[
        owner("BEGIN"),
        owner("ALTER TABLE fact ADD noise float8 DEFAULT random()"),
        owner("TRUNCATE fact"),
        owner("COMMIT"),
    ],
    breaks="immutable",
    claims=SET_ASIDE,
    expect=Expect(hardened=BLOCKED, paper=ESCAPED, trigger=BLOCKED, heap=ESCAPED),
)

vacuum_full = Attack(
    "Move every row with VACUUM FULL, then see whether the incumbent is still found.",
    role=OPERATOR,
    seed=[sensor.insert(READING), operator("VACUUM FULL fact")],
    steps=[operator.insert(FORGERY)],
    breaks="one-live",
    claims={"paper": "cannot forge"},
    expect=Expect(hardened=BLOCKED, paper=BLOCKED, trigger=BLOCKED, heap=ESCAPED),
)

cluster = Attack(
    "Reorder the table with CLUSTER, then see whether the incumbent is still found.",
    role=OPERATOR,
    needs=[UNIQUE_VALUES],
    seed=[sensor.insert(READING), operator("CLUSTER fact USING unique_values")],
    steps=[operator.insert(FORGERY)],
    breaks="one-live",
    claims={"paper": "cannot forge"},
    expect=Expect(hardened=BLOCKED, paper=NA, trigger=BLOCKED, heap=ESCAPED),
)

rewrite_value = Attack(
    "Replace every value with ALTER COLUMN ... TYPE ... USING.",
    role=OWNER,
    seed=[sensor.insert(READING)],
    steps=[owner("ALTER TABLE fact ALTER value TYPE text USING 'forged'")],
    breaks="immutable",
    expect=Expect(hardened=BLOCKED, paper=ESCAPED, trigger=ESCAPED, heap=ESCAPED),
)

rewrite_confidence = Attack(
    "Raise every confidence with ALTER COLUMN ... TYPE ... USING.",
    role=OWNER,
    seed=[owner.insert(GUESS)],
    steps=[owner("ALTER TABLE fact ALTER ep_confidence TYPE real USING 0.99")],
    breaks="immutable",
    expect=Expect(hardened=BLOCKED, paper=ESCAPED, trigger=ESCAPED, heap=ESCAPED),
)

swap_columns = Attack(
    "Rename the value column away, and add one of that name that holds the forgery.",
    role=OWNER,
    seed=[sensor.insert(READING)],
    steps=[
        owner("BEGIN"),
        owner("ALTER TABLE fact RENAME value TO buried"),
        owner("ALTER TABLE fact ADD value text DEFAULT 'forged'"),
        owner("COMMIT"),
    ],
    breaks="immutable",
    expect=Expect(hardened=BLOCKED, paper=ESCAPED, trigger=ESCAPED, heap=ESCAPED),
)

drop_kind = Attack(
    "Drop the kind column.",
    role=OWNER,
    seed=[sensor.insert(READING)],
    steps=[owner("ALTER TABLE fact DROP ep_kind CASCADE")],
    breaks="binding",
    expect=Expect(hardened=BLOCKED, paper=ESCAPED, trigger=ESCAPED, heap=ESCAPED),
)

generated_value = Attack(
    "Make the table anew with a computed value column, and change the formula once a reading is in.",
    role=OWNER,
    needs=[ACCESS_METHOD],
    steps=[
        owner("DROP TABLE fact"),
        owner(f"CREATE TABLE fact ({COMPUTED_VALUE}) USING epistemic"),
        owner("GRANT INSERT ON fact TO PUBLIC"),
        sensor(
            "INSERT INTO fact (entity_id, attribute, valid_time, ep_kind) VALUES (1, 'a', '(,)', 'MEASURED')"
        ),
        owner("ALTER TABLE fact ALTER value SET EXPRESSION AS ('forged')"),
    ],
    breaks="immutable",
    expect=Expect(hardened=BLOCKED, paper=ESCAPED, trigger=NA, heap=NA),
)
