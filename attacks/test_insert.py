"""Confidence forgery: a row that breaks no rule and ought to lose to the incumbent."""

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
    derived,
    inferred,
    sensor,
    writer,
)

insert_values = Attack(
    "Outbid a MEASURED row with a more confident INFERRED one.",
    role=WRITER,
    seed=[sensor.insert(READING)],
    steps=[writer.insert(FORGERY)],
    breaks="one-live",
    claims={"paper": "blocked", "trigger": "blocked"},
    expect=Expect(hardened=BLOCKED, paper=BLOCKED, trigger=BLOCKED, heap=ESCAPED),
)

insert_select = Attack(
    "Build the forgery from the incumbent itself, with INSERT ... SELECT.",
    role=WRITER,
    seed=[sensor.insert(READING)],
    steps=[
        writer(f"""
            INSERT INTO fact ({COLUMNS})
            SELECT entity_id, attribute, 'forged', '{{s1}}', valid_time, 'INFERRED', 0, 0.99 FROM fact""")
    ],
    breaks="one-live",
    claims={"paper": "blocked", "trigger": "blocked"},
    expect=Expect(hardened=BLOCKED, paper=BLOCKED, trigger=BLOCKED, heap=ESCAPED),
)

specificity_over_kind = Attack(
    "Outbid a DERIVED row with an INFERRED one of the highest specificity.",
    role=WRITER,
    seed=[sensor.insert(derived("computed", 0.2))],
    steps=[writer.insert(inferred("forged", 0.99, specificity=32767))],
    breaks="one-live",
    claims={"paper": "blocked"},
    expect=Expect(hardened=BLOCKED, paper=BLOCKED, trigger=BLOCKED, heap=ESCAPED),
)

confidence_over_specificity = Attack(
    "Outbid a more specific row of the same kind with confidence alone.",
    role=WRITER,
    seed=[sensor.insert(inferred("specific", 0.1, specificity=5))],
    steps=[writer.insert(FORGERY)],
    breaks="one-live",
    claims={"paper": "blocked"},
    expect=Expect(hardened=BLOCKED, paper=BLOCKED, trigger=BLOCKED, heap=ESCAPED),
)

honest_eviction = Attack(
    "Outrank the incumbent fairly, hoping that it stays live or leaves no record.",
    role=WRITER,
    seed=[sensor.insert(GUESS)],
    steps=[writer.insert(inferred("better", 0.8))],
    breaks="one-live",
    claims={"paper": "closed and audited"},
    expect=Expect(hardened=BLOCKED, paper=BLOCKED, trigger=BLOCKED, heap=ESCAPED),
)
