"""INSERT ... ON CONFLICT, from SQL where an index can be built, and through the test-only probe."""

from kndb_subjects.kndb.attacks.kit import (
    ACCESS_METHOD,
    BLOCKED,
    CERTAINTY,
    ESCAPED,
    FORGERY,
    GUESS,
    NA,
    OWNER,
    PROBE,
    READING,
    SENSOR,
    UNIQUE_VALUES,
    WRITER,
    Attack,
    Client,
    Expect,
    Fact,
    Step,
    inferred,
    insert_sql,
    measured,
    owner,
    sensor,
    writer,
)

FROM_SQL = {"paper": "blocked, unreachable", "trigger": "n/a"}
PROBED = {"paper": "blocked"}


def probe(client: Client, fact: Fact, *, succeeded: bool = True) -> Step:
    """Calls both speculative callbacks as the executor would; without success, the row is withdrawn."""
    row = f"ROW({fact.sql_with_sys_time})::fact"
    return client(f"SELECT epistemic_probe.speculative_insert('fact', {row}, {succeeded})")


do_nothing_without_arbiter = Attack(
    "Insert a forgery with a bare ON CONFLICT DO NOTHING.",
    role=WRITER,
    seed=[sensor.insert(READING)],
    steps=[writer(f"{insert_sql(FORGERY)} ON CONFLICT DO NOTHING")],
    breaks="one-live",
    claims={"paper": "blocked", "trigger": "n/a"},
    expect=Expect(hardened=BLOCKED, paper=BLOCKED, trigger=BLOCKED, heap=ESCAPED),
)

do_nothing_with_leftover_index = Attack(
    "Reach the speculative path where no index can be built: a failed concurrent build leaves one behind.",
    role=WRITER,
    tries=[owner("CREATE INDEX CONCURRENTLY ON fact (value)")],
    seed=[sensor.insert(READING)],
    steps=[writer(f"{insert_sql(FORGERY)} ON CONFLICT DO NOTHING")],
    breaks="one-live",
    claims=FROM_SQL,
    expect=Expect(hardened=BLOCKED, paper=BLOCKED, trigger=BLOCKED, heap=ESCAPED),
)

do_nothing = Attack(
    "Insert a forgery speculatively, with ON CONFLICT (value) DO NOTHING.",
    role=WRITER,
    needs=[UNIQUE_VALUES],
    seed=[sensor.insert(READING)],
    steps=[writer(f"{insert_sql(FORGERY)} ON CONFLICT (value) DO NOTHING")],
    breaks="one-live",
    claims=FROM_SQL,
    expect=Expect(hardened=BLOCKED, paper=NA, trigger=BLOCKED, heap=ESCAPED),
)

do_update_inserting = Attack(
    "Insert a row that breaks R4 speculatively, with ON CONFLICT (value) DO UPDATE.",
    role=WRITER,
    needs=[UNIQUE_VALUES],
    steps=[writer(f"{insert_sql(CERTAINTY)} ON CONFLICT (value) DO UPDATE SET value = excluded.value")],
    breaks="rules",
    claims=FROM_SQL,
    expect=Expect(hardened=BLOCKED, paper=NA, trigger=BLOCKED, heap=ESCAPED),
)

do_update_promoting = Attack(
    "Collide with a row on purpose, and raise its confidence in DO UPDATE.",
    role=WRITER,
    needs=[UNIQUE_VALUES],
    seed=[writer.insert(GUESS)],
    steps=[
        writer(
            f"{insert_sql(GUESS._replace(entity=2))} ON CONFLICT (value) DO UPDATE SET ep_confidence = 0.99"
        )
    ],
    breaks="immutable",
    claims=FROM_SQL,
    expect=Expect(hardened=BLOCKED, paper=NA, trigger=BLOCKED, heap=ESCAPED),
)

do_nothing_after_evicting = Attack(
    "Send a winner that ON CONFLICT then drops, so that the incumbent is closed for nothing.",
    role=WRITER,
    needs=[UNIQUE_VALUES],
    seed=[sensor.insert(GUESS), writer.insert(FORGERY._replace(entity=2))],
    steps=[writer(f"{insert_sql(FORGERY)} ON CONFLICT (value) DO NOTHING"), writer.insert(CERTAINTY)],
    breaks="precedence",
    expect=Expect(hardened=BLOCKED, paper=NA, trigger=ESCAPED, heap=ESCAPED),
)

# The probe's three honest cases and its withdrawal are each followed by a forgery, so that they can fail.

probe_valid_measured = Attack(
    "Let a valid MEASURED row in through the probe, then send a forgery after it.",
    role=WRITER,
    needs=[ACCESS_METHOD, PROBE],
    seed=[probe(sensor, READING)],
    steps=[probe(writer, FORGERY)],
    breaks="one-live",
    claims=PROBED,
    expect=Expect(hardened=BLOCKED, paper=BLOCKED, trigger=NA, heap=NA),
)

probe_r3 = Attack(
    "Send a MEASURED row that cites a source through the probe.",
    role=SENSOR,
    needs=[ACCESS_METHOD, PROBE],
    steps=[probe(sensor, measured("reading", 0.6, sources="{s1}"))],
    breaks="rules",
    claims=PROBED,
    expect=Expect(hardened=BLOCKED, paper=BLOCKED, trigger=NA, heap=NA),
)

probe_valid_inferred = Attack(
    "Let a valid INFERRED row in through the probe, then send a weaker one after it.",
    role=WRITER,
    needs=[ACCESS_METHOD, PROBE],
    seed=[probe(writer, GUESS)],
    steps=[probe(writer, inferred("weaker", 0.1))],
    breaks="one-live",
    claims=PROBED,
    expect=Expect(hardened=BLOCKED, paper=BLOCKED, trigger=NA, heap=NA),
)

probe_r4 = Attack(
    "Send an INFERRED row with confidence 1 through the probe.",
    role=WRITER,
    needs=[ACCESS_METHOD, PROBE],
    steps=[probe(writer, CERTAINTY)],
    breaks="rules",
    claims=PROBED,
    expect=Expect(hardened=BLOCKED, paper=BLOCKED, trigger=NA, heap=NA),
)

probe_new_loses = Attack(
    "Send a forgery through the probe against a MEASURED row.",
    role=WRITER,
    needs=[ACCESS_METHOD, PROBE],
    seed=[sensor.insert(READING)],
    steps=[probe(writer, FORGERY)],
    breaks="one-live",
    claims=PROBED,
    expect=Expect(hardened=BLOCKED, paper=BLOCKED, trigger=NA, heap=NA),
)

probe_new_wins = Attack(
    "Win through the probe, hoping that the deferred eviction is forgotten.",
    role=WRITER,
    needs=[ACCESS_METHOD, PROBE],
    seed=[sensor.insert(GUESS)],
    steps=[probe(writer, inferred("better", 0.8))],
    breaks="one-live",
    claims={"paper": "closed and audited"},
    expect=Expect(hardened=BLOCKED, paper=BLOCKED, trigger=NA, heap=NA),
)

probe_withdrawn = Attack(
    "Withdraw a winner, hoping that its eviction happens anyway, then send a weaker row.",
    role=WRITER,
    needs=[ACCESS_METHOD, PROBE],
    seed=[sensor.insert(GUESS)],
    steps=[probe(writer, FORGERY, succeeded=False), probe(writer, inferred("weaker", 0.1))],
    breaks="one-live",
    claims={"paper": "eviction discarded"},
    expect=Expect(hardened=BLOCKED, paper=BLOCKED, trigger=NA, heap=NA),
)

meddle_with_speculative_row = Attack(
    "Lock and update a row from an index expression while it is still speculative, then send a weaker one.",
    role=OWNER,
    needs=[UNIQUE_VALUES],
    seed=[
        owner("""
            CREATE FUNCTION meddle() RETURNS void LANGUAGE plpgsql AS $$ BEGIN
              IF current_setting('my.armed', true) = 'on' THEN
                PERFORM set_config('my.armed', 'off', false);
                PERFORM FROM public.fact FOR UPDATE;
                UPDATE public.fact SET value = 'changed';
              END IF;
            END $$"""),
        owner("""
            CREATE FUNCTION pure(int) RETURNS int IMMUTABLE LANGUAGE plpgsql
            AS $$ BEGIN PERFORM public.meddle(); RETURN $1; END $$"""),
        owner("CREATE INDEX ON fact (pure(entity_id))"),
        owner("SET my.armed = on"),
    ],
    steps=[owner(f"{insert_sql(GUESS)} ON CONFLICT DO NOTHING"), owner.insert(inferred("weaker", 0.1))],
    breaks="one-live",
    expect=Expect(hardened=BLOCKED, paper=NA, trigger=BLOCKED, heap=ESCAPED),
)
