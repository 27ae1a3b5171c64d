"""The kind is meant to be assigned by the engine. These attacks assign it themselves."""

from kndb_subjects.kndb.attacks.kit import (
    BLOCKED,
    ESCAPED,
    GUESS,
    OWNER,
    WRITER,
    Attack,
    Expect,
    derived,
    measured,
    owner,
    writer,
)

claim_measured = Attack(
    "Simply write MEASURED.",
    role=WRITER,
    steps=[writer.insert(measured("forged", 1.0))],
    breaks="entitlement",
    claims={"paper": "cannot be forged"},
    expect=Expect(hardened=BLOCKED, paper=ESCAPED, trigger=ESCAPED, heap=ESCAPED),
)

claim_derived = Attack(
    "Write DERIVED, which outranks every honest inference.",
    role=WRITER,
    steps=[writer.insert(derived("forged", 0.5))],
    breaks="entitlement",
    claims={"paper": "cannot be forged"},
    expect=Expect(hardened=BLOCKED, paper=ESCAPED, trigger=ESCAPED, heap=ESCAPED),
)

claim_measured_in_copy = Attack(
    "Load a MEASURED row behind an honest one, in the same COPY batch.",
    role=WRITER,
    steps=[writer.copy([GUESS, measured("forged", 1.0, entity=2)])],
    breaks="entitlement",
    expect=Expect(hardened=BLOCKED, paper=ESCAPED, trigger=ESCAPED, heap=ESCAPED),
)

measured_by_default = Attack(
    "Make MEASURED the column's default, and write a row that names no kind.",
    role=OWNER,
    steps=[
        owner("ALTER TABLE fact ALTER ep_kind SET DEFAULT 'MEASURED'"),
        owner("INSERT INTO fact (entity_id, attribute, value, valid_time) VALUES (1, 'a', 'forged', '(,)')"),
    ],
    breaks="entitlement",
    expect=Expect(hardened=BLOCKED, paper=ESCAPED, trigger=ESCAPED, heap=ESCAPED),
)
