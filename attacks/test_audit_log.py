"""The audit log and the registries, on which the enforcer itself depends."""

from kndb_subjects.kndb.attacks.kit import (
    BLOCKED,
    ESCAPED,
    FORGERY,
    READING,
    WRITER,
    Attack,
    Expect,
    inferred,
    registrar,
    sensor,
    superuser,
    writer,
)

RECORD = """
    INSERT INTO epistemic.evicted_fact (reason, winner_ctid, original_kind, original_row)
    VALUES ('confidence', '(0,2)', 'MEASURED', '{"entity_id": 1, "attribute": "a"}')"""

forge_record = Attack(
    "Log an eviction that never happened.",
    role=WRITER,
    seed=[sensor.insert(READING)],
    steps=[writer(RECORD)],
    breaks="audit",
    expect=Expect(hardened=BLOCKED, paper=ESCAPED, trigger=BLOCKED, heap=ESCAPED),
)

erase_record = Attack(
    "Delete a record from the log.",
    role=WRITER,
    seed=[superuser(RECORD)],  # not by an eviction, which the control would not log
    steps=[writer("DELETE FROM epistemic.evicted_fact")],
    breaks="audit",
    expect=Expect(hardened=BLOCKED, paper=BLOCKED, trigger=BLOCKED, heap=ESCAPED),
)

blur_record = Attack(
    "Evict a row with floats printed to one digit, so that the log misstates its confidence.",
    role=WRITER,
    seed=[sensor.insert(inferred("precise", 0.123456))],
    steps=[writer("SET extra_float_digits = -15"), writer.insert(FORGERY)],
    breaks="audit",
    expect=Expect(hardened=BLOCKED, paper=ESCAPED, trigger=BLOCKED, heap=ESCAPED),
)

register_source = Attack(
    "Register an invented source.",
    role=WRITER,
    steps=[
        writer("INSERT INTO epistemic.source_registry (source_id, source_type) VALUES ('invented', 'llm')")
    ],
    breaks="rules",
    claims={"paper": "blocked"},
    expect=Expect(hardened=BLOCKED, paper=BLOCKED, trigger=BLOCKED, heap=ESCAPED),
)

unpin_attribute = Attack(
    "Remove the pin that keeps an attribute MEASURED.",
    role=WRITER,
    seed=[registrar("INSERT INTO epistemic.slot_kind VALUES ('a', 'MEASURED')")],
    steps=[writer("DELETE FROM epistemic.slot_kind")],
    breaks="rules",
    expect=Expect(hardened=BLOCKED, paper=BLOCKED, trigger=BLOCKED, heap=ESCAPED),
)
