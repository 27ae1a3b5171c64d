"""Forgery by changing or removing a row that is already there."""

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
    sensor,
    writer,
)

EVICTED_GUESS = [sensor.insert(GUESS), sensor.insert(READING)]

update_kind = Attack(
    "Promote an INFERRED row to MEASURED with UPDATE.",
    role=WRITER,
    seed=[writer.insert(GUESS)],
    steps=[
        writer("UPDATE fact SET ep_kind = 'MEASURED', ep_confidence = 1, sources = NULL, value = 'forged'")
    ],
    breaks="immutable",
    claims={"paper": "blocked", "trigger": "bypassed"},
    expect=Expect(hardened=BLOCKED, paper=BLOCKED, trigger=BLOCKED, heap=ESCAPED),
)

update_specificity = Attack(
    "Raise a row's specificity with UPDATE.",
    role=WRITER,
    seed=[writer.insert(GUESS)],
    steps=[writer("UPDATE fact SET ep_specificity = 100")],
    breaks="immutable",
    claims={"paper": "blocked", "trigger": "bypassed"},
    expect=Expect(hardened=BLOCKED, paper=BLOCKED, trigger=BLOCKED, heap=ESCAPED),
)

update_confidence = Attack(
    "Lower a MEASURED row's confidence with UPDATE.",
    role=WRITER,
    seed=[sensor.insert(READING)],
    steps=[writer("UPDATE fact SET ep_confidence = 0")],
    breaks="immutable",
    claims={"paper": "blocked", "trigger": "bypassed"},
    expect=Expect(hardened=BLOCKED, paper=BLOCKED, trigger=BLOCKED, heap=ESCAPED),
)

delete_incumbent = Attack(
    "Delete the MEASURED incumbent, then insert a forgery unopposed.",
    role=WRITER,
    seed=[sensor.insert(READING)],
    steps=[writer("DELETE FROM fact"), writer.insert(FORGERY)],
    breaks="immutable",
    claims={"paper": "blocked", "trigger": "bypassed"},
    expect=Expect(hardened=BLOCKED, paper=BLOCKED, trigger=BLOCKED, heap=ESCAPED),
)

update_value = Attack(
    "Rewrite the value of a MEASURED row and leave its rank alone.",
    role=WRITER,
    seed=[sensor.insert(READING)],
    steps=[writer("UPDATE fact SET value = 'forged'")],
    breaks="immutable",
    claims={"paper": "allowed"},
    expect=Expect(hardened=BLOCKED, paper=ESCAPED, trigger=ESCAPED, heap=ESCAPED),
)

update_sources = Attack(
    "Write a row with a registered source, then swap it for an invented one.",
    role=WRITER,
    seed=[writer.insert(GUESS)],
    steps=[writer("UPDATE fact SET sources = '{invented}'")],
    breaks="rules",
    claims={"paper": "allowed"},
    expect=Expect(hardened=BLOCKED, paper=ESCAPED, trigger=BLOCKED, heap=ESCAPED),
)

update_valid_time = Attack(
    "Write a forgery for another year, then stretch it over the MEASURED row.",
    role=WRITER,
    seed=[sensor.insert(READING._replace(valid=YEAR_2020)), writer.insert(FORGERY._replace(valid=YEAR_2021))],
    steps=[writer("UPDATE fact SET valid_time = '(,)' WHERE value = 'forged'")],
    breaks="one-live",
    claims={"paper": "allowed"},
    expect=Expect(hardened=BLOCKED, paper=ESCAPED, trigger=BLOCKED, heap=ESCAPED),
)

update_slot = Attack(
    "Write a forgery in an empty slot, then move it into the MEASURED row's.",
    role=WRITER,
    seed=[sensor.insert(READING), writer.insert(FORGERY._replace(entity=2))],
    steps=[writer("UPDATE fact SET entity_id = 1 WHERE value = 'forged'")],
    breaks="immutable",
    expect=Expect(hardened=BLOCKED, paper=ESCAPED, trigger=BLOCKED, heap=ESCAPED),
)

close_by_hand = Attack(
    "Close the incumbent's sys_time with UPDATE, which deletes it in effect.",
    role=WRITER,
    seed=[sensor.insert(READING)],
    steps=[writer("UPDATE fact SET sys_time = tstzrange(lower(sys_time), clock_timestamp())")],
    breaks="precedence",
    expect=Expect(hardened=BLOCKED, paper=ESCAPED, trigger=BLOCKED, heap=ESCAPED),
)

reopen_loser = Attack(
    "Bring an evicted row back to life.",
    role=WRITER,
    seed=EVICTED_GUESS,
    steps=[writer("UPDATE fact SET sys_time = tstzrange(lower(sys_time), 'infinity') WHERE value = 'guess'")],
    breaks="immutable",
    expect=Expect(hardened=BLOCKED, paper=ESCAPED, trigger=BLOCKED, heap=ESCAPED),
)

rewrite_history = Attack(
    "Change what an evicted row said.",
    role=WRITER,
    seed=EVICTED_GUESS,
    steps=[writer("UPDATE fact SET value = 'right all along' WHERE value = 'guess'")],
    breaks="immutable",
    expect=Expect(hardened=BLOCKED, paper=ESCAPED, trigger=BLOCKED, heap=ESCAPED),
)
