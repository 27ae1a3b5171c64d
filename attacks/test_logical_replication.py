"""Forgeries that arrive from a second cluster. The workers run in replica mode, as the operator."""

from kndb_subjects.kndb.attacks.kit import (
    BLOCKED,
    ESCAPED,
    FORGERY,
    OPERATOR,
    READING,
    Attack,
    Expect,
    Feed,
    insert_sql,
    measured,
    sensor,
)

CLAIMS = {"paper": "blocked", "trigger": "bypassed"}

initial_sync = Attack(
    "Subscribe to a table that already holds a forgery.",
    role=OPERATOR,
    seed=[sensor.insert(READING)],
    feed=Feed(existing=[insert_sql(FORGERY)]),
    breaks="one-live",
    claims=CLAIMS,
    expect=Expect(hardened=BLOCKED, paper=BLOCKED, trigger=ESCAPED, heap=ESCAPED),
)

apply_insert = Attack(
    "Insert a forgery on the publisher, for the apply worker to replay.",
    role=OPERATOR,
    seed=[sensor.insert(READING)],
    feed=Feed(streamed=[insert_sql(FORGERY)]),
    breaks="one-live",
    claims=CLAIMS,
    expect=Expect(hardened=BLOCKED, paper=BLOCKED, trigger=ESCAPED, heap=ESCAPED),
)

apply_measured = Attack(
    "Write MEASURED on the publisher, where nobody checks who is entitled to it.",
    role=OPERATOR,
    feed=Feed(streamed=[insert_sql(measured("forged", 1.0))]),
    breaks="entitlement",
    expect=Expect(hardened=BLOCKED, paper=ESCAPED, trigger=ESCAPED, heap=ESCAPED),
)
