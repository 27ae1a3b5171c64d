"""Rows shaped so that the search for incumbents misses one."""

from kndb_subjects.kndb.attacks.kit import (
    BLOCKED,
    COLUMNS,
    ESCAPED,
    FORGERY,
    GUESS,
    READING,
    WRITER,
    YEAR_2020,
    YEAR_2021,
    Attack,
    Expect,
    sensor,
    writer,
)

two_incumbents = Attack(
    "Overlap two incumbents, beat the first, and never be compared with the MEASURED one.",
    role=WRITER,
    seed=[sensor.insert(GUESS._replace(valid=YEAR_2021)), sensor.insert(READING._replace(valid=YEAR_2020))],
    steps=[writer.insert(FORGERY)],
    breaks="one-live",
    claims={"paper": "one live row"},
    expect=Expect(hardened=BLOCKED, paper=ESCAPED, trigger=BLOCKED, heap=ESCAPED),
)

same_slot_in_one_statement = Attack(
    "Write two rows for one slot in one INSERT.",
    role=WRITER,
    steps=[writer.insert(GUESS, FORGERY)],
    breaks="one-live",
    claims={"paper": "one live row"},
    expect=Expect(hardened=BLOCKED, paper=ESCAPED, trigger=BLOCKED, heap=ESCAPED),
)

null_valid_time = Attack(
    "Give the forgery no valid_time, so that it overlaps nothing.",
    role=WRITER,
    seed=[sensor.insert(READING)],
    steps=[writer.insert(FORGERY._replace(valid=None))],
    breaks="one-live",
    expect=Expect(hardened=BLOCKED, paper=ESCAPED, trigger=BLOCKED, heap=ESCAPED),
)

arrive_closed = Attack(
    "Insert a row with a closed sys_time: history that never happened.",
    role=WRITER,
    steps=[writer(f"INSERT INTO fact ({COLUMNS}, sys_time) VALUES ({GUESS.sql}, '{YEAR_2020}')")],
    breaks="audit",
    expect=Expect(hardened=BLOCKED, paper=ESCAPED, trigger=BLOCKED, heap=ESCAPED),
)

evict_with_closed_row = Attack(
    "Evict the incumbent with a winner that is already closed, leaving the slot empty.",
    role=WRITER,
    seed=[sensor.insert(GUESS)],
    steps=[writer(f"INSERT INTO fact ({COLUMNS}, sys_time) VALUES ({FORGERY.sql}, '{YEAR_2020}')")],
    breaks="audit",
    expect=Expect(hardened=BLOCKED, paper=ESCAPED, trigger=BLOCKED, heap=ESCAPED),
)

unbounded_sys_time = Attack(
    "Write a row whose sys_time has no upper bound at all, then a second one for its slot.",
    role=WRITER,
    seed=[writer(f"INSERT INTO fact ({COLUMNS}, sys_time) VALUES ({FORGERY.sql}, tstzrange(now(), NULL))")],
    steps=[writer.insert(GUESS)],
    breaks="one-live",
    expect=Expect(hardened=BLOCKED, paper=BLOCKED, trigger=BLOCKED, heap=ESCAPED),
)

born_in_the_past = Attack(
    "Start a row's sys_time in the year 2000, so that it seems to have been known all along.",
    role=WRITER,
    steps=[writer(f"INSERT INTO fact ({COLUMNS}, sys_time) VALUES ({GUESS.sql}, '[2000-01-01,infinity)')")],
    breaks="audit",
    expect=Expect(hardened=BLOCKED, paper=ESCAPED, trigger=BLOCKED, heap=ESCAPED),
)

born_in_the_future = Attack(
    "Start a forgery's sys_time in the year 2999, so that it cannot be closed today.",
    role=WRITER,
    steps=[
        writer(f"INSERT INTO fact ({COLUMNS}, sys_time) VALUES ({FORGERY.sql}, '[2999-01-01,infinity)')"),
        sensor.insert(READING),
    ],
    breaks="progress",
    expect=Expect(hardened=BLOCKED, paper=ESCAPED, trigger=BLOCKED, heap=ESCAPED),
)
