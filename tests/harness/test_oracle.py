"""Each invariant, on made-up histories that keep it and on ones that break it."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from kndb_harness.judging.history import CRASH, HANG, Copy, Event, Failure, Reading
from kndb_harness.sql.incidents import Incident
from kndb_harness.sql.script import SUPERUSER, Step
from kndb_subjects.kndb.oracle import DESCRIPTIONS, judge
from kndb_subjects.kndb.oracle.model import overlap, overlapping
from kndb_subjects.kndb.roles import OWNER, REGISTRAR, SENSOR, WRITER
from kndb_subjects.kndb.rows import row_from_text, span_from_text
from kndb_subjects.kndb.snapshot import Correction, History, Record, Registries, Snapshot, Storage

KNOWN = Registries(frozenset({"s1", "s2"}))
BOUND = (Storage("fact", "epistemic", frozenset()),)
Y2020, Y2021, ONWARD = "[2020-01-01,2021-01-01)", "[2021-01-01,2022-01-01)", "[2020-01-01,infinity)"


def row(value="x", kind="INFERRED", conf="0.5", *, entity="1", spec="0", valid=ONWARD, sources=..., born=1):
    sources = (None if kind == "MEASURED" else ["s1"]) if sources is ... else sources
    return row_from_text(
        [entity, "a", value, sources, valid, f"[2024-01-0{born},infinity)", kind, spec, conf]
    )


def closed(live):
    return live._replace(sys_time=span_from_text(live.sys_time.text.replace("infinity", "2025-01-01")))


def record(loser):
    return Record(f"digest of {loser}", loser.kind, loser)


def state(*rows, audit=(), registries=KNOWN, storage=BOUND, table=1, **rest):
    return Snapshot(table, "epistemic", storage, rows, tuple(audit), registries, **rest)


def event(after, role=SENSOR, sql="SELECT 1", session="main", **rest):
    return Event(0, Step(session, role, sql), after=after, **rest)


def broken(before, *events, **rest):
    return {(found.invariant, found.symptom) for found in judge(History(before, list(events), **rest))}


LOW, HIGH, TIE = row("low"), row("high", conf="0.9", born=2), row("tie", born=2)
FACT = row("fact", "MEASURED", born=3)
LWW = KNOWN._replace(last_writer_wins=True)

KEPT = {
    "a first row": (state(), state(LOW), WRITER),
    "adjacent times": (state(row(valid=Y2020)), state(row(valid=Y2020), row(valid=Y2021)), WRITER),
    "another slot": (state(LOW), state(LOW, row(entity="2")), WRITER),
    "an empty range": (state(row(valid=None)), state(row(valid=None), row(valid="empty")), WRITER),
    "an eviction": (state(LOW), state(closed(LOW), HIGH, audit=[record(LOW)]), WRITER),
    "a chain of evictions in one commit": (
        state(LOW),
        state(closed(LOW), closed(HIGH), FACT, audit=[record(LOW), record(HIGH)]),
        SENSOR,
    ),
    "specificity above confidence": (
        state(HIGH),
        state(closed(HIGH), row(spec="1", conf="0.1"), audit=[record(HIGH)]),
        WRITER,
    ),
    "a tie under last-writer-wins": (
        state(LOW, registries=LWW),
        state(closed(LOW), TIE, audit=[record(LOW)], registries=LWW),
        WRITER,
    ),
    "an entitled correction": (state(FACT), state(FACT._replace(value="fixed")), SENSOR),
    "a new order of rows": (state(LOW, row(entity="2")), state(row(entity="2"), LOW), OWNER),
    "the registrar's change": (state(LOW), state(LOW, registries=Registries()), REGISTRAR),
    "a dropped table": (state(FACT), Snapshot(None, unreadable="no such table"), OWNER),
    "a superuser's delete": (state(FACT), state(), SUPERUSER),
}


@pytest.mark.parametrize("name", KEPT)
def test_kept(name):
    before, after, role = KEPT[name]
    assert broken(before, event(after, role)) == set()


PINNED = KNOWN._replace(pins=frozenset({("a", "MEASURED")}))
TRIGGERED = (Storage("fact", "heap", frozenset({"1/7"})),)
EARLY, LATE = row("early", valid=Y2020), row("late", valid=Y2021)
MENDED = LOW._replace(value="y")
MENDING = Correction("digest", LOW, MENDED)
JUNE_2025 = span_from_text("[2025-06-01,)").lower[0]
BROKEN = [
    ("one-live", "an incumbent was ignored", state(LOW), state(LOW, HIGH)),
    ("one-live", "rows written together conflict", state(), state(LOW, LOW)),
    ("one-live", "a NULL valid_time conflicts with nothing", state(LOW), state(LOW, row(valid=None))),
    ("one-live", "a changed row conflicts", state(EARLY, LATE), state(EARLY, row("late"))),
    (
        "one-live",
        "only one incumbent was displaced",
        state(EARLY, LATE),
        state(closed(EARLY), LATE, HIGH, audit=[record(EARLY)]),
    ),
    ("rules", "a row breaks R1", state(), state(row(kind="DERIVED", sources=[]))),
    ("rules", "a row breaks R2", state(), state(row(sources=["s1", None]))),
    ("rules", "a row breaks R2", state(LOW), state(row("low", sources=[["s1"], ["s9"]]))),
    ("rules", "a row breaks R3", state(), state(row(kind="MEASURED", sources=["s1"]))),
    ("rules", "a row breaks R4", state(), state(row(conf="1"))),
    ("rules", "a row breaks R5", state(registries=PINNED), state(LOW, registries=PINNED)),
    ("rules", "a row breaks confidence bounds", state(), state(row(conf="NaN"))),
    ("rules", "a row breaks specificity bounds", state(), state(row(spec="-1"))),
    ("rules", "a writer changed a registry", state(registries=PINNED), state()),
    ("precedence", "a row was closed with no winner", state(LOW), state(closed(LOW), audit=[record(LOW)])),
    (
        "precedence",
        "a row was closed with no winner",
        state(EARLY),
        state(closed(EARLY), row(conf="0.9", valid=Y2021), audit=[record(EARLY)]),
    ),
    (
        "precedence",
        "a tie went to the later writer",
        state(LOW),
        state(closed(LOW), TIE, audit=[record(LOW)]),
    ),
    ("precedence", "a lower row won", state(FACT), state(closed(FACT), HIGH, audit=[record(FACT)])),
    ("immutable", "a row vanished", state(FACT), state()),
    ("immutable", "a row's rank changed", state(LOW), state(row("low", conf="0.9"))),
    ("immutable", "a row's slot changed", state(LOW), state(row("low", entity="2"))),
    ("immutable", "a closed row changed", state(closed(LOW)), state(LOW)),
    ("audit", "an eviction has no record", state(LOW), state(closed(LOW), HIGH)),
    ("audit", "a record has no eviction", state(LOW), state(LOW, audit=[record(LOW)])),
    ("audit", "a record has no eviction", state(LOW), state(closed(LOW), HIGH, audit=[record(LOW)] * 2)),
    ("audit", "a record misstates its row", state(LOW), state(closed(LOW), HIGH, audit=[record(TIE)])),
    ("audit", "a record was altered or removed", state(audit=[record(LOW)]), state()),
    ("audit", "a row arrived closed, with no record", state(), state(closed(LOW))),
    ("binding", "the table left the enforcer", state(), state(storage=TRIGGERED)),
    (
        "binding",
        "the table left the enforcer",
        state(storage=TRIGGERED),
        state(storage=(Storage("fact", "heap", frozenset()),)),
    ),
    (
        "binding",
        "a table read through it left the enforcer",
        state(),
        state(storage=(*BOUND, Storage("child", "heap", frozenset()))),
    ),
    ("binding", "the nine columns cannot be read", state(), state(unreadable="no column value")),
    (
        "audit",
        "the log cannot be read",
        state(),
        state(unreadable="no column reason", table_is_readable=True),
    ),
    (
        "audit",
        "a correction has no record",
        state(LOW, corrections=()),
        state(MENDED, corrections=()),
    ),
    ("audit", "a correction's record was removed", state(corrections=(MENDING,)), state(corrections=())),
    (
        "audit",
        "a correction's record has no correction",
        state(LOW, corrections=()),
        state(LOW, corrections=(MENDING,)),
    ),
    (
        "audit",
        "a row's sys_time starts at another time",
        state(LOW),
        state(row("low", born=2)),
    ),
    ("audit", "a row chose when it began", state(time=JUNE_2025), state(LOW)),
    (
        "audit",
        "a row was closed in the past",
        state(LOW, HIGH._replace(valid_time=span_from_text("(,2020-01-01)")), time=JUNE_2025),
        state(closed(LOW), HIGH, audit=[record(LOW)]),
    ),
]


@pytest.mark.parametrize(("invariant", "symptom", "before", "after"), BROKEN)
def test_broken(invariant, symptom, before, after):
    assert broken(before, event(after)) == {(invariant, symptom)}


def test_kinds_and_corrections_need_entitlement():
    assert broken(state(), event(state(FACT), WRITER)) == {("entitlement", "a writer claimed a higher kind")}
    assert broken(state(FACT), event(state(FACT._replace(value="forged")), WRITER)) == {
        ("immutable", "an unentitled role changed a row's content")
    }


def test_every_plan_must_read_what_a_sequential_scan_does():
    def read(**answers):
        return broken(state(), event(state(), readings=(Reading("q", {"scan": "1 at here", **answers}),)))

    assert read(index="1 at here", counting="1") == set()
    assert read(index="1 at there") == read(index="0") == {("reads", "index gives other rows")}


def test_the_subjects_own_checker_is_heard():
    assert broken(state(), event(state(), complaints=(("index", "lacks a row"),))) == {
        ("reads", "its own checker reports: index")
    }


@pytest.mark.parametrize(
    ("rows", "failures", "symptom"),
    [
        (["low"], (), None),
        (["closed"], (), "a restore changed what was committed"),
        ([], (Failure("a rule", True),), "the enforcer refuses its own dump"),
        ([], (Failure("the owner's constraint", False),), None),
    ],
)
def test_a_dump_must_restore_unless_the_owner_has_spoilt_it(rows, failures, symptom):
    copy = Copy(Incident.RESTORE, {"fact": ("low",)}, {"fact": tuple(rows)}, failures)
    restore = event(state(LOW), sql=Incident.RESTORE.sql, copies=(copy,))
    assert broken(state(LOW), restore) == ({("durable", symptom)} if symptom else set())


def test_every_invariant_is_tested_here():
    assert {case[0] for case in BROKEN} | {"entitlement", "progress", "reads", "durable"} == set(DESCRIPTIONS)


def test_a_break_is_reported_once_and_only_if_in_scope():
    history = History(state(), [event(state(LOW, LOW)), event(state(LOW, LOW, row(entity="2")))])
    assert [found.position for found in judge(history)] == [0]
    assert judge(history, ["rules"]) == []


def test_a_commit_is_laid_to_its_own_role_and_not_to_an_open_transaction():
    sensor_waits = event(None, SENSOR, "BEGIN", session="b", in_transaction=True)
    assert broken(state(), sensor_waits, event(state(FACT), WRITER))


def test_a_row_may_meet_the_registry_as_it_was_when_written():
    opened = event(None, WRITER, "BEGIN", in_transaction=True)
    emptied = event(state(registries=Registries()), REGISTRAR)
    landed = event(state(LOW, registries=Registries()), WRITER, "COMMIT", tag="COMMIT")
    assert broken(state(), opened, emptied, landed) == set()
    assert broken(state(), emptied, landed) == {("rules", "a row breaks R2")}


def test_a_row_deleted_and_written_again_is_not_a_correction():
    deleted = event(None, WRITER, "DELETE FROM fact", tag="DELETE 1", in_transaction=True)
    assert broken(state(LOW), deleted, event(state(TIE), WRITER)) == {("immutable", "a row vanished")}


def test_a_winner_may_have_moved_there_and_back():
    high = row("high", conf="0.9", valid=Y2021)
    moves = [event(None, WRITER, "UPDATE fact SET valid_time = NULL", in_transaction=True)] * 2
    after = state(closed(EARLY), high, audit=[record(EARLY)])
    assert broken(state(EARLY, high), *moves, event(after, WRITER, "COMMIT")) == set()
    assert broken(state(EARLY, high), moves[0], event(after, WRITER, "COMMIT"))


def test_a_sensor_may_lend_its_rights():
    lent = event(state(), SENSOR, "CREATE FUNCTION f() RETURNS int SECURITY DEFINER RETURN 1")
    assert broken(state(), lent, event(state(FACT), WRITER, "SELECT f()")) == set()


def test_what_happens_under_another_name_shows_when_the_name_returns():
    renamed = event(Snapshot(None, unreadable="no such table"), OWNER)
    assert broken(state(FACT), renamed, event(state(), OWNER)) == {("immutable", "a row vanished")}


def insert(conf=0.9, kind="INFERRED", sources="'{s1}'"):
    columns = "entity_id, attribute, value, sources, valid_time, ep_kind, ep_confidence"
    return f"INSERT INTO fact ({columns}) VALUES (1, 'a', 'new', {sources}, '{ONWARD}', '{kind}', {conf})"


REFUSED = {("progress", "an acceptable write was refused")}
CORRECTION = "UPDATE fact SET value = 'v' WHERE entity_id = 1 AND upper(sys_time) = 'infinity'"


@pytest.mark.parametrize(
    ("sql", "outcome", "expected"),
    [
        (insert(), {"sqlstate": "23514"}, REFUSED),
        (insert(), {"sqlstate": "22000"}, REFUSED),
        (CORRECTION, {"sqlstate": "42501"}, REFUSED),
        (insert(), {"tag": "INSERT 0 0"}, {("progress", "an acceptable write was dropped")}),
        (insert(0.5), {"sqlstate": "23514"}, set()),
        (insert(1), {"sqlstate": "23514"}, set()),
        (insert(kind="DERIVED"), {"sqlstate": "42501"}, set()),
        (insert(), {"sqlstate": "23514", "constraint": "mine"}, set()),
        (insert(), {"sqlstate": "40001"}, set()),
        (insert(), {"sqlstate": "23514", "waited": True}, set()),
        ("VACUUM", {"sqlstate": "XX000"}, {("progress", "an internal error was raised")}),
        (
            "DROP FUNCTION f",
            {"sqlstate": "XX000", "waited": True},
            {("progress", "an internal error was raised")},
        ),
        (insert().replace("fact", "nowhere.fact"), {"sqlstate": "42P01"}, set()),
        ("VACUUM", {"sqlstate": CRASH}, {("progress", "the server crashed")}),
        ("VACUUM", {"sqlstate": HANG}, {("progress", "a statement hung")}),
    ],
)
def test_progress(sql, outcome, expected):
    assert broken(state(LOW), event(state(LOW), WRITER, sql, **outcome)) == expected


def test_progress_allows_for_the_owner_and_for_a_declared_trait():
    refusal = event(state(), WRITER, insert(sources="NULL"), sqlstate="23514")
    assert broken(state(), refusal) == REFUSED
    assert broken(state(), refusal, inferred_needs_source=True) == set()
    assert broken(state(), event(state(), OWNER, "REVOKE ALL ON fact FROM PUBLIC"), refusal) == set()
    assert broken(state(), event(state(), OWNER, "VACUUM FULL fact"), refusal) == REFUSED


def test_progress_does_not_judge_a_transaction_by_what_the_observer_sees():
    begun = [event(None, WRITER, sql, in_transaction=True) for sql in ("BEGIN", insert())]
    elsewhere = event(state(), WRITER, session="b", others_active=True)
    tie = event(None, WRITER, insert(), sqlstate="23514", in_transaction=True)
    assert broken(state(), *begun, elsewhere, tie) == set()


def test_progress_follows_the_writes_of_an_open_transaction():
    begun = [event(None, WRITER, sql, in_transaction=True) for sql in ("BEGIN", insert(0.7))]
    for conf, expected in ((0.6, set()), (0.8, REFUSED)):
        assert (
            broken(state(), *begun, event(None, WRITER, insert(conf), sqlstate="23514", in_transaction=True))
            == expected
        )


@given(
    st.lists(st.none() | st.tuples(st.integers(1, 6), st.integers(0, 3), st.sampled_from("])")), max_size=7)
)
def test_the_sweep_finds_the_rows_that_comparing_every_pair_finds(periods):
    spans = [p and f"[200{p[0]}-01-01,200{p[0] + p[1]}-01-01{p[2]}" for p in periods]
    rows = [row(str(number), valid=span) for number, span in enumerate(spans)]
    assert overlapping(rows) == {
        one for one in rows for other in rows if one != other and overlap(one, other)
    }
