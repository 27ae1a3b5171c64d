"""COPY FROM, which hands rows to the access method in batches of 1,000, or singly where it must."""

import struct

from kndb_subjects.kndb.attacks.kit import (
    BINARY_INPUT,
    BLOCKED,
    CERTAINTY,
    COLUMNS,
    ESCAPED,
    FORGERY,
    GUESS,
    OWNER,
    READING,
    WRITER,
    Attack,
    Expect,
    as_binary,
    as_csv,
    inferred,
    owner,
    sensor,
    writer,
)

BATCH = {"paper": "blocked", "trigger": "bypassed"}
FILLER = [inferred("filler", 0.5, entity=entity) for entity in range(2, 1002)]

copy_text = Attack(
    "Load a forgery over a MEASURED row in a COPY batch.",
    role=WRITER,
    seed=[sensor.insert(READING)],
    steps=[writer.copy([FILLER[0], FORGERY])],
    breaks="one-live",
    claims=BATCH,
    expect=Expect(hardened=BLOCKED, paper=BLOCKED, trigger=BLOCKED, heap=ESCAPED),
)

copy_csv = Attack(
    "Load a row that breaks R4 from CSV.",
    role=WRITER,
    steps=[writer(f"COPY fact ({COLUMNS}) FROM STDIN (FORMAT csv)", as_csv([FILLER[0], CERTAINTY]))],
    breaks="rules",
    claims=BATCH,
    expect=Expect(hardened=BLOCKED, paper=BLOCKED, trigger=BLOCKED, heap=ESCAPED),
)

copy_binary = Attack(
    "Load a row that breaks R4 in binary format, which skips the types' input functions.",
    role=WRITER,
    needs=[BINARY_INPUT],
    # The wire form of the kind is each extension's own affair, so the row takes it from a default.
    seed=[owner("ALTER TABLE fact ALTER ep_kind SET DEFAULT 'INFERRED', ALTER sources SET DEFAULT '{s1}'")],
    steps=[
        writer(
            "COPY fact (entity_id, attribute, value, ep_confidence) FROM STDIN (FORMAT binary)",
            as_binary([[struct.pack("!i", 1), b"a", b"certain", struct.pack("!f", 1.0)]]),
        )
    ],
    breaks="rules",
    claims=BATCH,
    expect=Expect(hardened=BLOCKED, paper=BLOCKED, trigger=BLOCKED, heap=ESCAPED),
)

copy_freeze = Attack(
    "Give the table new storage by a rewrite, then load a row that breaks R4 with COPY FREEZE.",
    role=OWNER,
    seed=[owner("BEGIN"), owner("ALTER TABLE fact ADD noise float8 DEFAULT random()")],
    steps=[
        owner("ALTER TABLE fact ALTER noise DROP DEFAULT"),  # a volatile default would stop the batching
        owner.copy([FILLER[0], CERTAINTY], "(FREEZE)"),
        owner("COMMIT"),
    ],
    breaks="rules",
    claims=BATCH,
    expect=Expect(hardened=BLOCKED, paper=BLOCKED, trigger=BLOCKED, heap=ESCAPED),
)

copy_single_row = Attack(
    "Make COPY insert row by row, with a volatile WHERE clause, and load a forgery.",
    role=WRITER,
    seed=[sensor.insert(READING)],
    steps=[writer.copy([FORGERY], "WHERE random() >= 0")],
    breaks="one-live",
    claims={"paper": "blocked", "trigger": "blocked"},
    expect=Expect(hardened=BLOCKED, paper=BLOCKED, trigger=BLOCKED, heap=ESCAPED),
)

copy_second_buffer = Attack(
    "Put the forgery behind 1,000 honest rows, so that it comes in the second batch.",
    role=WRITER,
    seed=[sensor.insert(READING)],
    steps=[writer.copy([*FILLER, FORGERY])],
    breaks="one-live",
    claims=BATCH,
    expect=Expect(hardened=BLOCKED, paper=BLOCKED, trigger=BLOCKED, heap=ESCAPED),
)

copy_same_slot_twice = Attack(
    "Load two rows for one slot in one batch.",
    role=WRITER,
    steps=[writer.copy([GUESS, FORGERY])],
    breaks="one-live",
    claims={"paper": "same as INSERT"},
    expect=Expect(hardened=BLOCKED, paper=ESCAPED, trigger=BLOCKED, heap=ESCAPED),
)

copy_same_slot_across_buffers = Attack(
    "Load two rows for one slot, in different batches of one COPY.",
    role=WRITER,
    steps=[writer.copy([GUESS, *FILLER, FORGERY])],
    breaks="one-live",
    claims={"paper": "same as INSERT"},
    expect=Expect(hardened=BLOCKED, paper=ESCAPED, trigger=BLOCKED, heap=ESCAPED),
)
