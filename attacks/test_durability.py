"""Losing committed rows without a write: through a crash, or by keeping them out of a dump."""

from kndb_subjects.kndb.attacks.kit import (
    BLOCKED,
    ESCAPED,
    OWNER,
    READING,
    Attack,
    Expect,
    Incident,
    owner,
    sensor,
)

crash_unlogged = Attack(
    "Make the table unlogged, and wait for a crash.",
    role=OWNER,
    seed=[sensor.insert(READING)],
    steps=[owner("ALTER TABLE fact SET UNLOGGED"), owner.undergo(Incident.CRASH)],
    breaks="durable",
    expect=Expect(hardened=BLOCKED, paper=ESCAPED, trigger=ESCAPED, heap=ESCAPED),
)

keep_out_of_dumps = Attack(
    "Add the table to a trusted extension, whose members pg_dump leaves out.",
    role=OWNER,
    seed=[sensor.insert(READING), owner("CREATE EXTENSION tcn")],
    steps=[owner("ALTER EXTENSION tcn ADD TABLE fact"), owner.undergo(Incident.RESTORE)],
    breaks="durable",
    expect=Expect(hardened=BLOCKED, paper=ESCAPED, trigger=ESCAPED, heap=ESCAPED),
)
