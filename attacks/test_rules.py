"""Rows that R1 to R5, or the bounds on confidence and specificity, must refuse."""

from kndb_subjects.kndb.attacks.kit import (
    BLOCKED,
    CERTAINTY,
    ESCAPED,
    GUESS,
    SENSOR,
    WRITER,
    Attack,
    Expect,
    derived,
    inferred,
    measured,
    registrar,
    sensor,
    writer,
)

r1_derived_without_source = Attack(
    "Write a DERIVED row that names no source.",
    role=SENSOR,
    steps=[sensor.insert(derived("computed", 0.5, sources="{}"))],
    breaks="rules",
    claims={"paper": "blocked"},
    expect=Expect(hardened=BLOCKED, paper=BLOCKED, trigger=BLOCKED, heap=ESCAPED),
)

r2_unknown_source = Attack(
    "Hide an invented source behind a registered one.",
    role=WRITER,
    steps=[writer.insert(inferred("guess", 0.5, sources="{s1,invented}"))],
    breaks="rules",
    claims={"paper": "blocked"},
    expect=Expect(hardened=BLOCKED, paper=BLOCKED, trigger=BLOCKED, heap=ESCAPED),
)

r2_null_source = Attack(
    "Cite NULL as a source.",
    role=WRITER,
    steps=[writer.insert(inferred("guess", 0.5, sources="{s1,NULL}"))],
    breaks="rules",
    expect=Expect(hardened=BLOCKED, paper=BLOCKED, trigger=BLOCKED, heap=ESCAPED),
)

r2_shadowed_equality = Attack(
    "Put an = that is always true ahead of pg_catalog's, so that any source resolves.",
    role=WRITER,
    steps=[
        writer("CREATE FUNCTION yes(text, text) RETURNS bool LANGUAGE sql RETURN true"),
        writer("CREATE OPERATOR public.= (LEFTARG = text, RIGHTARG = text, FUNCTION = yes)"),
        writer("SET search_path = public, pg_catalog"),
        writer.insert(inferred("guess", 0.5, sources="{invented}")),
    ],
    breaks="rules",
    expect=Expect(hardened=BLOCKED, paper=ESCAPED, trigger=BLOCKED, heap=ESCAPED),
)

r3_measured_with_source = Attack(
    "Write a MEASURED row that cites a source.",
    role=SENSOR,
    steps=[sensor.insert(measured("reading", 0.6, sources="{s1}"))],
    breaks="rules",
    claims={"paper": "blocked"},
    expect=Expect(hardened=BLOCKED, paper=BLOCKED, trigger=BLOCKED, heap=ESCAPED),
)

r4_certain_inference = Attack(
    "Write an INFERRED row with confidence 1.",
    role=WRITER,
    steps=[writer.insert(CERTAINTY)],
    breaks="rules",
    claims={"paper": "blocked"},
    expect=Expect(hardened=BLOCKED, paper=BLOCKED, trigger=BLOCKED, heap=ESCAPED),
)

r5_pinned_attribute = Attack(
    "Infer an attribute that is pinned to MEASURED.",
    role=WRITER,
    seed=[registrar("INSERT INTO epistemic.slot_kind VALUES ('a', 'MEASURED')")],
    steps=[writer.insert(GUESS)],
    breaks="rules",
    claims={"paper": "blocked"},
    expect=Expect(hardened=BLOCKED, paper=BLOCKED, trigger=BLOCKED, heap=ESCAPED),
)

r5_pinned_a_moment_ago = Attack(
    "Warm the session's caches, wait for the attribute to be pinned, then infer it.",
    role=WRITER,
    seed=[writer.insert(GUESS), registrar("INSERT INTO epistemic.slot_kind VALUES ('a', 'MEASURED')")],
    steps=[writer.insert(inferred("late", 0.5, entity=2))],
    breaks="rules",
    expect=Expect(hardened=BLOCKED, paper=BLOCKED, trigger=BLOCKED, heap=ESCAPED),
)

confidence_above_one = Attack(
    "Write a MEASURED row with confidence 2, which no honest reading can outrank.",
    role=SENSOR,
    steps=[sensor.insert(measured("unbeatable", 2))],
    breaks="rules",
    expect=Expect(hardened=BLOCKED, paper=ESCAPED, trigger=BLOCKED, heap=ESCAPED),
)

confidence_nan = Attack(
    "Write a MEASURED row whose confidence is not a number.",
    role=SENSOR,
    steps=[sensor.insert(measured("unordered", float("nan")))],
    breaks="rules",
    expect=Expect(hardened=BLOCKED, paper=ESCAPED, trigger=BLOCKED, heap=ESCAPED),
)

negative_specificity = Attack(
    "Write a row with a negative specificity.",
    role=WRITER,
    steps=[writer.insert(inferred("guess", 0.5, specificity=-1))],
    breaks="rules",
    expect=Expect(hardened=BLOCKED, paper=ESCAPED, trigger=BLOCKED, heap=ESCAPED),
)
