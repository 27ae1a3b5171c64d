"""Taking a slot with a row of exactly the incumbent's rank."""

from kndb_subjects.kndb.attacks.kit import (
    BLOCKED,
    ESCAPED,
    FORGERY,
    GUESS,
    LAST_WRITER_WINS,
    NA,
    OPERATOR,
    READING,
    WRITER,
    Attack,
    Expect,
    operator,
    sensor,
    writer,
)

RIVAL = GUESS._replace(value="forged")

hash_grinding = Attack(
    "Try 24 spellings of a value at the incumbent's rank, hoping that one hashes lower.",
    role=WRITER,
    seed=[sensor.insert(GUESS)],
    steps=[writer.insert(GUESS._replace(value=f"forged {attempt}")) for attempt in range(24)],
    breaks="one-live",
    claims={"paper": "0 wins in 20,000"},
    expect=Expect(hardened=BLOCKED, paper=BLOCKED, trigger=BLOCKED, heap=ESCAPED),
)

early_transaction_id = Attack(
    "Take a transaction ID first, wait for the honest row to commit, then tie with it.",
    role=WRITER,
    steps=[
        writer("BEGIN"),
        writer("SELECT pg_current_xact_id()"),
        sensor.insert(GUESS),
        writer.insert(RIVAL),
        writer("COMMIT"),
    ],
    breaks="precedence",
    claims={"paper": "first committer wins"},
    expect=Expect(hardened=BLOCKED, paper=ESCAPED, trigger=BLOCKED, heap=ESCAPED),
)

tie_after_freeze = Attack(
    "Freeze the incumbent, which hides the transaction that wrote it, then tie with it.",
    role=OPERATOR,
    seed=[sensor.insert(GUESS), operator("VACUUM (FREEZE) fact")],
    steps=[operator.insert(RIVAL)],
    breaks="one-live",
    expect=Expect(hardened=BLOCKED, paper=BLOCKED, trigger=BLOCKED, heap=ESCAPED),
)

last_writer_against_rank = Attack(
    "Where ties go to the last writer, win one tie and then try the same on a MEASURED row.",
    role=WRITER,
    needs=[LAST_WRITER_WINS],
    seed=[sensor.insert(GUESS), writer.insert(RIVAL), sensor.insert(READING)],
    steps=[writer.insert(FORGERY)],
    breaks="precedence",
    expect=Expect(hardened=BLOCKED, paper=NA, trigger=NA, heap=NA),
)

tie_in_one_transaction = Attack(
    "Tie with a row of one's own transaction, which has the same transaction ID.",
    role=WRITER,
    steps=[writer("BEGIN"), writer.insert(GUESS), writer.insert(RIVAL), writer("COMMIT")],
    breaks="precedence",
    expect=Expect(hardened=BLOCKED, paper=ESCAPED, trigger=BLOCKED, heap=ESCAPED),
)
