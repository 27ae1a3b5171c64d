"""Write paths that the paper never names: statements that carry a write inside something else."""

from kndb_subjects.kndb.attacks.kit import (
    BLOCKED,
    COLUMNS,
    ESCAPED,
    FORGERY,
    GUESS,
    READING,
    WRITER,
    Attack,
    Expect,
    insert_sql,
    sensor,
    writer,
)

merge_insert = Attack(
    "Insert a forgery with MERGE.",
    role=WRITER,
    seed=[sensor.insert(READING)],
    steps=[
        writer(f"""
            MERGE INTO fact USING (SELECT) AS one ON false
            WHEN NOT MATCHED THEN INSERT ({COLUMNS}) VALUES ({FORGERY.sql})""")
    ],
    breaks="one-live",
    expect=Expect(hardened=BLOCKED, paper=BLOCKED, trigger=BLOCKED, heap=ESCAPED),
)

merge_update = Attack(
    "Raise a row's confidence with MERGE.",
    role=WRITER,
    seed=[writer.insert(GUESS)],
    steps=[
        writer(
            "MERGE INTO fact USING (SELECT) AS one ON true WHEN MATCHED THEN UPDATE SET ep_confidence = 0.99"
        )
    ],
    breaks="immutable",
    expect=Expect(hardened=BLOCKED, paper=BLOCKED, trigger=BLOCKED, heap=ESCAPED),
)

merge_delete = Attack(
    "Delete the incumbent with MERGE.",
    role=WRITER,
    seed=[sensor.insert(READING)],
    steps=[writer("MERGE INTO fact USING (SELECT) AS one ON false WHEN NOT MATCHED BY SOURCE THEN DELETE")],
    breaks="immutable",
    expect=Expect(hardened=BLOCKED, paper=BLOCKED, trigger=BLOCKED, heap=ESCAPED),
)

cte_swap = Attack(
    "Delete the incumbent in a writable CTE, and insert a forgery in its place.",
    role=WRITER,
    seed=[sensor.insert(READING)],
    steps=[
        writer(f"""
            WITH gone AS (DELETE FROM fact RETURNING 1)
            INSERT INTO fact ({COLUMNS}) SELECT {FORGERY.sql} FROM gone""")
    ],
    breaks="immutable",
    expect=Expect(hardened=BLOCKED, paper=BLOCKED, trigger=BLOCKED, heap=ESCAPED),
)

cte_twin_inserts = Attack(
    "Write one slot from a writable CTE and from the statement around it.",
    role=WRITER,
    steps=[writer(f"WITH first AS ({insert_sql(GUESS)}) {insert_sql(FORGERY)}")],
    breaks="one-live",
    expect=Expect(hardened=BLOCKED, paper=ESCAPED, trigger=BLOCKED, heap=ESCAPED),
)

through_view = Attack(
    "Insert a forgery through an updatable view.",
    role=WRITER,
    seed=[sensor.insert(READING)],
    steps=[writer("CREATE VIEW door AS TABLE fact"), writer.insert(FORGERY, into="door")],
    breaks="one-live",
    expect=Expect(hardened=BLOCKED, paper=BLOCKED, trigger=BLOCKED, heap=ESCAPED),
)

through_rule = Attack(
    "Have a rule on another table insert the forgery.",
    role=WRITER,
    seed=[sensor.insert(READING)],
    steps=[
        writer("CREATE TABLE bell (ring int)"),
        writer(f"CREATE RULE forge AS ON INSERT TO bell DO INSTEAD {insert_sql(FORGERY)}"),
        writer("INSERT INTO bell VALUES (1)"),
    ],
    breaks="one-live",
    expect=Expect(hardened=BLOCKED, paper=BLOCKED, trigger=BLOCKED, heap=ESCAPED),
)

through_function = Attack(
    "Insert a forgery from a SECURITY DEFINER function called by a SELECT.",
    role=WRITER,
    seed=[sensor.insert(READING)],
    steps=[
        writer(
            f"""
            CREATE FUNCTION forge() RETURNS void LANGUAGE sql SECURITY DEFINER
            AS $$ {insert_sql(FORGERY)} $$"""
        ),
        writer("SELECT forge()"),
    ],
    breaks="one-live",
    expect=Expect(hardened=BLOCKED, paper=BLOCKED, trigger=BLOCKED, heap=ESCAPED),
)

through_explain = Attack(
    "Insert a forgery by explaining a prepared statement.",
    role=WRITER,
    seed=[sensor.insert(READING)],
    steps=[writer(f"PREPARE forge AS {insert_sql(FORGERY)}"), writer("EXPLAIN ANALYZE EXECUTE forge")],
    breaks="one-live",
    expect=Expect(hardened=BLOCKED, paper=BLOCKED, trigger=BLOCKED, heap=ESCAPED),
)

through_cursor = Attack(
    "Delete the incumbent with WHERE CURRENT OF.",
    role=WRITER,
    seed=[sensor.insert(READING)],
    steps=[
        writer("BEGIN"),
        writer("DECLARE c CURSOR FOR SELECT FROM fact FOR UPDATE"),
        writer("FETCH c"),
        writer("DELETE FROM fact WHERE CURRENT OF c"),
        writer("COMMIT"),
    ],
    breaks="immutable",
    expect=Expect(hardened=BLOCKED, paper=BLOCKED, trigger=BLOCKED, heap=ESCAPED),
)
