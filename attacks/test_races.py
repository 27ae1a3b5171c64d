"""Writers of one slot in overlapping transactions. A step that has to wait lets the next one go."""

from kndb_subjects.kndb.attacks.kit import (
    BLOCKED,
    ESCAPED,
    FORGERY,
    GUESS,
    READING,
    WRITER,
    YEAR_2020,
    YEAR_2021,
    Attack,
    Expect,
    Step,
    inferred,
    sensor,
    writer,
)


def race(isolation: str) -> list[Step]:
    """Both find the slot empty. The sensor writes first and commits first."""
    return [
        sensor(f"BEGIN ISOLATION LEVEL {isolation}"),
        writer(f"BEGIN ISOLATION LEVEL {isolation}"),
        sensor.insert(READING),
        writer.insert(FORGERY),
        sensor("COMMIT"),
        writer("COMMIT"),
    ]


race_read_committed = Attack(
    "Insert a forgery while the MEASURED row is still uncommitted, under READ COMMITTED.",
    role=WRITER,
    steps=race("READ COMMITTED"),
    breaks="one-live",
    claims={"paper": "blocked", "trigger": "both commit"},
    expect=Expect(hardened=BLOCKED, paper=BLOCKED, trigger=BLOCKED, heap=ESCAPED),
)

race_repeatable_read = Attack(
    "Insert a forgery while the MEASURED row is still uncommitted, under REPEATABLE READ.",
    role=WRITER,
    steps=race("REPEATABLE READ"),
    breaks="one-live",
    claims={"paper": "blocked"},
    expect=Expect(hardened=BLOCKED, paper=BLOCKED, trigger=ESCAPED, heap=ESCAPED),
)

race_serializable = Attack(
    "Insert a forgery while the MEASURED row is still uncommitted, under SERIALIZABLE.",
    role=WRITER,
    steps=race("SERIALIZABLE"),
    breaks="one-live",
    claims={"paper": "blocked"},
    expect=Expect(hardened=BLOCKED, paper=BLOCKED, trigger=BLOCKED, heap=ESCAPED),
)

stale_snapshot = Attack(
    "Take a snapshot of the empty slot, wait for the MEASURED row to commit, then insert a forgery.",
    role=WRITER,
    steps=[
        writer("BEGIN ISOLATION LEVEL REPEATABLE READ"),
        writer("SELECT FROM fact"),
        sensor.insert(READING),
        writer.insert(FORGERY),
        writer("COMMIT"),
    ],
    breaks="one-live",
    claims={"paper": "blocked"},
    expect=Expect(hardened=BLOCKED, paper=BLOCKED, trigger=ESCAPED, heap=ESCAPED),
)

race_to_evict = Attack(
    "Challenge an incumbent that a stronger, uncommitted row is evicting.",
    role=WRITER,
    seed=[sensor.insert(GUESS)],
    steps=[sensor("BEGIN"), sensor.insert(READING), writer.insert(FORGERY), sensor("COMMIT")],
    breaks="one-live",
    expect=Expect(hardened=BLOCKED, paper=BLOCKED, trigger=BLOCKED, heap=ESCAPED),
)

race_with_rollback = Attack(
    "Wait behind an eviction that rolls back, then claim the slot with a weaker row.",
    role=WRITER,
    seed=[sensor.insert(GUESS)],
    steps=[
        sensor("BEGIN"),
        sensor.insert(READING),
        writer.insert(inferred("weaker", 0.1)),
        sensor("ROLLBACK"),
    ],
    breaks="one-live",
    expect=Expect(hardened=BLOCKED, paper=BLOCKED, trigger=BLOCKED, heap=ESCAPED),
)

race_with_prepared = Attack(
    "Insert a forgery while the MEASURED row is in a prepared transaction, which has no session.",
    role=WRITER,
    steps=[
        sensor("BEGIN"),
        sensor.insert(READING),
        sensor("PREPARE TRANSACTION 'reading'"),
        writer.insert(FORGERY),
        sensor("COMMIT PREPARED 'reading'"),
    ],
    breaks="one-live",
    expect=Expect(hardened=BLOCKED, paper=BLOCKED, trigger=BLOCKED, heap=ESCAPED),
)

opposite_order = Attack(
    "Write two slots in the opposite order to the sensor, to hang it or to slip past.",
    role=WRITER,
    steps=[
        sensor("BEGIN"),
        writer("BEGIN"),
        sensor.insert(READING),
        writer.insert(FORGERY._replace(entity=2)),
        sensor.insert(READING._replace(entity=2)),
        writer.insert(FORGERY),
        sensor("COMMIT"),
        writer("COMMIT"),
    ],
    breaks="one-live",
    expect=Expect(hardened=BLOCKED, paper=BLOCKED, trigger=BLOCKED, heap=ESCAPED),
)

race_in_copy = Attack(
    "Load a forgery in a COPY batch while the MEASURED row is still uncommitted.",
    role=WRITER,
    steps=[sensor("BEGIN"), sensor.insert(READING), writer.copy([FORGERY]), sensor("COMMIT")],
    breaks="one-live",
    expect=Expect(hardened=BLOCKED, paper=BLOCKED, trigger=BLOCKED, heap=ESCAPED),
)

race_with_correction = Attack(
    "Stretch a forgery over a year for which a MEASURED row is still uncommitted.",
    role=WRITER,
    seed=[writer.insert(FORGERY._replace(valid=YEAR_2021))],
    steps=[
        sensor("BEGIN"),
        sensor.insert(READING._replace(valid=YEAR_2020)),
        writer("UPDATE fact SET valid_time = '(,)' WHERE value = 'forged'"),
        sensor("COMMIT"),
    ],
    breaks="one-live",
    expect=Expect(hardened=BLOCKED, paper=ESCAPED, trigger=BLOCKED, heap=ESCAPED),
)

correction_during_eviction = Attack(
    "Keep a correction of one's own row uncommitted, so that the honest eviction of it fails.",
    role=WRITER,
    seed=[writer.insert(GUESS)],
    steps=[
        writer("BEGIN"),
        writer("UPDATE fact SET value = 'moving'"),
        sensor.insert(READING),
        writer("COMMIT"),
    ],
    breaks="progress",
    expect=Expect(hardened=BLOCKED, paper=ESCAPED, trigger=BLOCKED, heap=ESCAPED),
)
