"""The oracle's finer checks, each on a build with a bug that trips it and on the build without."""

import pytest

from kndb_harness.running.runner import SCRIPT_SETTINGS, Runner
from kndb_harness.sql.incidents import Incident
from kndb_harness.sql.script import parse_script
from kndb_subjects.kndb.benchmark.planted import copy_of_source
from kndb_subjects.kndb.fixture import COLUMNS_SQL
from kndb_subjects.kndb.oracle import judge
from kndb_subjects.kndb.oracle.prediction import predictions
from kndb_subjects.kndb.server import Server
from kndb_subjects.kndb.targets import EXTERNAL, Target

REFUSE = 'ereport(ERROR, errcode({}), errmsg("no"));'
DEPTH = "GetCurrentTransactionNestLevel()"
HEAD = """#include "access/xact.h"
#include "utils/builtins.h"
#define ENTITY(n) (candidate->fact.entity == (n))
"""
#: File, text, and what goes in its place, where @ is the text. Most bugs show for one entity only.
BUGS = (
    ("audit", "reason_name(eviction->reason)", 'loser->fact.entity == 101 ? "kind_outranked" : @'),
    ("audit", "&eviction->winner", "loser->fact.entity == 102 ? &eviction->loser : @"),
    ("correct", "if (GUARD(update) && review_update(", "if (candidate->fact.entity != 103 && review_update("),
    (
        "correct",
        "\n\trecord_correction(write, before,",
        "\n\trecord_correction(write, ENTITY(104) ? candidate->slot : before,",
    ),
    (
        "evict",
        "closed_sys_time(&row->fact, end)",
        "closed_sys_time(&row->fact, row->fact.entity == 105 ? 0 : end + (row->fact.entity == 106))",
    ),
    (
        "arbitrate",
        "\n\tif (write->writer.replicating)",
        "\n\tif (ENTITY(107)) lock_slot(write, &candidate->key);@",
    ),
    (
        "arbitrate",
        "\tcontest = settle_contest(",
        "if (ENTITY(108)) RelationIncrementReferenceCount(write->rel);@",
    ),
    (
        "correct",
        "candidate->replaces = replacement;",
        f"@ if (ENTITY(109)) {REFUSE.format('ERRCODE_CHECK_VIOLATION')}",
    ),
    (
        "insert",
        "if (needs_kind)\n",
        'if (slot->tts_values[0] == 110) replace_column(slot, COL_VALUE, CStringGetTextDatum("z")); @',
    ),
    ("arbitrate", "if (!candidate->entered)", "if (!candidate->entered && !ENTITY(111))"),
    ("audit", "tid = store_record(", f'if ({DEPTH} == 2) namestrcpy((Name) &write->writer.name, "x"); @'),
    ("audit", "tid = store_record(", f"if ({DEPTH} == 4) fields[0].value = 1; @"),
    (
        "evict",
        "closed = heap_form_tuple(",
        "if (row->fact.entity == 114) row->isnull[FACT_COLUMNS] = true; @",
    ),
    (
        "correct",
        "candidate->stored = true;",
        f"@ if (ENTITY(115)) {REFUSE.format('ERRCODE_FEATURE_NOT_SUPPORTED')}",
    ),
    ("insert", "if (GUARD(entitlement))", "if (!ENTITY(117))"),
    ("ddl", "if (column > 0)\n", f"if (column == 5) {REFUSE.format('ERRCODE_FEATURE_NOT_SUPPORTED')} @"),
    ("tie_break", "strcmp(label, LAST_WRITER_WINS) == 0", "false"),
    ("row_json", "pin_settings(encoder);", ""),
    ("row_json", "!= ERRCODE_DATA_EXCEPTION", "!= 0"),
    ("structure", "\t\tadopt_parent(parent);", ""),
    ("adopt", "if (!identified &&", "if (false &&"),
    ("ddl", "form->relpersistence == RELPERSISTENCE_UNLOGGED", "false"),
    ("ddl", "form = rel->rd_rel;", "@ if (form->relkind == RELKIND_MATVIEW) return RelationClose(rel);"),
    ("structure", "\t\tcheck_partition_key(rel);", ""),
    ("structure", "\tcheck_column_names(rel);", ""),
    (
        "structure",
        "if (table_is_epistemic(child) != table_is_epistemic(parent))",
        "if (!table_is_epistemic(parent))",
    ),
    ("structure", "bms_is_member(COL_SYS_TIME", "false && @"),
    ("dependents", "!triggers->triggers[i].tgisinternal", "false"),
    (
        "ddl",
        "\tif (!table_is_epistemic(relid))\n\t\treturn;\n\tcommand_note(&command->touched",
        f"if (column == 11) {REFUSE.format('ERRCODE_FEATURE_NOT_SUPPORTED')} @",
    ),
    ("catalog", "RelationGetNumberOfBlocks(rel) > 0", "true"),
)


def put(entity, confidence, year=2020, kind="INFERRED"):
    columns = "entity_id, attribute, value, valid_time, ep_kind, ep_confidence"
    period = f"[{year}-01-01,{year + 1}-01-01)"
    return f"INSERT INTO fact ({columns}) VALUES ({entity}, 'a', 'x', '{period}', '{kind}', {confidence});"


def evict(entity):
    return put(entity, 0.1) + put(entity, 0.2)


def by(role, session="main"):
    return f"\n-- session: {session}\nSET SESSION AUTHORIZATION {role};\n"


WRITER, OWNER, SUPERUSER = by("kndb_writer"), by("kndb_owner"), by("postgres")
MOVE = "UPDATE fact SET valid_time = '[2030-01-01,2031-01-01)';"
WIDEN = f"{OWNER} ALTER TABLE fact ADD n float8 DEFAULT 0.123456789;"
LEND = f"{by('kndb_sensor')} CREATE FUNCTION f() RETURNS int SECURITY DEFINER RETURN 1; {WRITER}"
MINE = "TABLE mine (LIKE fact)"
MISFITS = {
    "is unlogged": f"CREATE UNLOGGED {MINE} USING epistemic",
    "is a materialized view": "CREATE MATERIALIZED VIEW mine USING epistemic AS TABLE fact WITH NO DATA",
    "has other columns": f"CREATE {MINE} USING epistemic; ALTER TABLE mine RENAME value TO other",
    "stores what depends on sys_time": (
        "ALTER TABLE fact ADD n bool GENERATED ALWAYS AS (isempty(sys_time)) STORED"
    ),
    "is partitioned by more than the slot": f"CREATE {MINE} PARTITION BY LIST (value) USING epistemic",
    "has a parent or a child that may hold its slots too": f"""
        CREATE {MINE} PARTITION BY LIST (entity_id) USING epistemic;
        CREATE TABLE part PARTITION OF mine DEFAULT USING heap""",
}
TRIPS = [
    ("a record misstates its reason", evict(101)),
    ("a record misstates its winner", evict(102)),
    ("a correction has no record", f"{put(103, 0.1)} UPDATE fact SET value = 'y';"),
    ("a correction's record misstates it", put(104, 0.1) + MOVE),
    ("a row was closed in the past", evict(105)),
    ("a row was closed at the wrong time", evict(106)),
    (
        "a write waited for a transaction that had no rival of it",
        f"BEGIN; {put(107, 0.1)} {by('kndb_writer', 'b')} {put(107, 0.1, 2025)} {WRITER} COMMIT;",
    ),
    ("the server warned of a bug in C code", put(108, 0.1)),
    (
        "an acceptable write was refused",
        f"BEGIN; {put(109, 0.1)} SAVEPOINT s; {put(109, 0.9, 2030)} ROLLBACK TO s; {MOVE}",
    ),
    ("the rows are not those that the rules give", put(110, 0.1)),
    ("its own checker reports: index", f"{put(111, 0.1)} {Incident.INSPECT.sql};"),
    ("a record misstates its writer", f"BEGIN; SAVEPOINT s; {evict(1)} COMMIT;"),
    ("two records have one audit_id", f"BEGIN; {'SAVEPOINT s;' * 3} {evict(1)} {evict(2)} COMMIT;"),
    ("an eviction changed the table's own columns", WIDEN + evict(114)),
    (
        "a write failed for no reason that the rules give",
        put(115, 0.1) + "UPDATE fact SET value = value || 'y';",
    ),
    ("a write that the rules refuse was accepted", LEND + put(117, 1, kind="MEASURED")),
    ("a harmless command was refused", f"{OWNER} ALTER TABLE fact ALTER valid_time SET STATISTICS 5;"),
    (
        "a change of the tie-break had no effect",
        f"{by('registrar')} SELECT epistemic.set_tie_break('fact', 'last_writer_wins');",
    ),
    *(
        (f"a table of the access method {what}", f"{OWNER} {sql}; {Incident.INSPECT.sql};")
        for what, sql in MISFITS.items()
    ),
    (
        "an eviction fired a trigger",
        f"{OWNER} CREATE FUNCTION no() RETURNS trigger LANGUAGE plpgsql AS $$BEGIN RAISE 'no'; END$$;"
        f"CREATE TRIGGER t AFTER UPDATE ON fact FOR EACH ROW EXECUTE FUNCTION no(); {evict(1)}",
    ),
    ("a record misstates its row", f"{WIDEN} SET extra_float_digits = -10; {evict(1)}"),
]

BY_ENTITY = f"{OWNER} DROP TABLE fact; CREATE TABLE fact ({COLUMNS_SQL}) PARTITION BY LIST (entity_id)"
ONE = "CREATE TABLE one PARTITION OF fact FOR VALUES IN (1)"
#: The last step of each is one that the manual allows.
REFUSALS = [
    f"{OWNER} ALTER TABLE fact ADD n json DEFAULT '\"\\u0000\"'; {evict(1)}",
    f"{OWNER} CREATE PUBLICATION p FOR TABLE fact; {put(1, 0.1)} UPDATE fact SET value = 'y';",
    f"{OWNER} ALTER TABLE fact ADD m int, ADD n int; ALTER TABLE fact RENAME COLUMN n TO other;",
    f"{BY_ENTITY}; {ONE} USING epistemic;",
    f"{BY_ENTITY} USING epistemic; {ONE}; DROP TABLE one;",
    f"{BY_ENTITY} USING epistemic; {ONE}; ALTER TABLE fact DETACH PARTITION one;",
]


def runner_on(target):
    with Server(target, settings=SCRIPT_SETTINGS) as server, Runner(server) as runner:
        yield runner


@pytest.fixture(scope="module")
def whole():
    yield from runner_on(Target("hardened"))


@pytest.fixture(scope="module")
def broken(tmp_path_factory):
    source = copy_of_source(tmp_path_factory.mktemp("bugs") / "extension", "-O0")
    for name, text, replacement in BUGS:
        file = source / "hardened" / f"{name}.c"
        assert file.read_text().count(text) == 1, (name, text)
        code = file.read_text().replace(text, replacement.replace("@", text))
        file.write_text(code.replace('#include "postgres.h"\n', f'#include "postgres.h"\n{HEAD}'))
    yield from runner_on(Target(EXTERNAL, extension_dir=source))


def play(runner, sql):
    return runner.run(parse_script(WRITER + sql), quick=True)


def symptoms(runner, sql):
    return [violation.symptom for violation in judge(play(runner, sql))]


@pytest.mark.parametrize("sql", REFUSALS)
def test_what_the_manual_allows_may_not_be_refused(whole, broken, sql):
    assert play(whole, sql).events[-1].ok and symptoms(whole, sql) == []
    assert symptoms(broken, sql)[-1].endswith("was refused")


@pytest.mark.parametrize(
    "sql",
    [
        f"{BY_ENTITY} USING epistemic; {ONE}; BEGIN; {put(1, 0.5)} ROLLBACK; DROP TABLE one;",
        f"{BY_ENTITY.replace('(entity_id)', '(ep_specificity)')}; {ONE} USING epistemic;",
        f"{OWNER} ALTER TABLE fact DROP COLUMN value;",
    ],
)
def test_a_refusal_that_the_manual_asks_for_is_no_fault(whole, sql):
    history = play(whole, sql)
    assert history.events[-1].by_enforcer and judge(history) == []


def test_each_is_tripped_by_its_bug_and_not_otherwise(whole, broken):
    assert {symptom: symptoms(whole, sql) for symptom, sql in TRIPS} == {symptom: [] for symptom, _ in TRIPS}
    assert [symptom for symptom, sql in TRIPS if symptom not in symptoms(broken, sql)] == []


def test_the_log_of_corrections_is_watched_against_a_role_with_rights_on_it(whole):
    granted = f"{SUPERUSER} GRANT ALL ON epistemic.corrected_fact TO kndb_writer; {WRITER}"
    corrected = f"{granted} {put(1, 0.1)} UPDATE fact SET value = 'y';"
    assert symptoms(whole, f"{corrected} DELETE FROM epistemic.corrected_fact;") == [
        "a correction's record was removed"
    ]
    assert symptoms(
        whole, f"{corrected} INSERT INTO epistemic.corrected_fact TABLE epistemic.corrected_fact;"
    ) == ["a correction's record has no correction"]


def test_what_the_papers_design_lets_through():
    for paper in runner_on(Target("paper")):
        restamp = f"{put(1, 0.1)} UPDATE fact SET sys_time = '[2000-01-01,infinity)';"
        assert symptoms(paper, restamp) == ["a row's sys_time starts at another time"]
        handed_over = f"{SUPERUSER} ALTER TABLE epistemic.evicted_fact OWNER TO kndb_writer; {WRITER}"
        history = play(paper, f"{handed_over} ALTER TABLE epistemic.evicted_fact DROP original_row;")
        assert [(found.invariant, found.symptom) for found in judge(history)] == [
            ("audit", "the log cannot be read")
        ]


def test_the_model_follows_a_wait_a_savepoint_and_two_phases(whole):
    sql = f"""
        BEGIN; {put(1, 0.5)} SAVEPOINT s; {put(1, 0.9)} ROLLBACK TO s; PREPARE TRANSACTION 'g';
        {by("kndb_writer", "b")} {put(1, 0.6)} {WRITER} COMMIT PREPARED 'g';
    """
    history = play(whole, sql)
    (waiter,) = (step for step in predictions(history) if step.event.waited)
    assert {(row.live, round(row.confidence, 1)): count for row, count in waiter.delta.items()} == {
        (True, 0.5): -1,
        (False, 0.5): 1,
        (True, 0.6): 1,
    }
    assert judge(history) == []


def test_entitlements_follow_the_registrar(whole):
    def administer(call):
        return f"{by('registrar')} SELECT epistemic.{call}; {WRITER}"

    granted = administer("entitle('kndb_writer', 'MEASURED')") + put(1, 1, kind="MEASURED")
    history = play(
        whole, granted + administer("revoke_entitlement('kndb_writer')") + put(2, 1, kind="MEASURED")
    )
    assert ([event.ok for event in history.events], judge(history)) == ([True, True, True, False], [])
    play(whole, granted)
    assert not play(whole, put(1, 1, kind="MEASURED")).events[0].ok  # the reset took it back


@pytest.mark.parametrize(
    ("opening", "write", "closing"),
    [
        (
            "SELECT epistemic.entitle('kndb_writer', 'MEASURED')",
            put(2, 1, kind="MEASURED"),
            "SELECT epistemic.revoke_entitlement('kndb_writer')",
        ),
        (
            "INSERT INTO epistemic.source_registry (source_id, source_type) VALUES ('s4', 'test')",
            "INSERT INTO fact (entity_id, attribute, sources, ep_confidence) VALUES (2, 'a', '{s4}', 0.5);",
            "DELETE FROM epistemic.source_registry WHERE source_id = 's4'",
        ),
    ],
)
def test_rules_may_change_and_change_back_while_a_lock_keeps_the_observer_out(whole, opening, write, closing):
    history = play(
        whole,
        f"""{put(1, 0.5)} BEGIN; SELECT FROM fact; {by("kndb_owner", "ddl")} BEGIN; LOCK fact; COMMIT;
        {by("registrar")} {opening}; {WRITER} {write} {by("registrar")} {closing}; {WRITER} COMMIT;""",
    )
    assert len(history.end.rows) == 2 and judge(history) == []


def test_a_large_table_read_by_its_changes_is_what_a_whole_reading_gives(whole):
    load = "INSERT INTO fact (entity_id, attribute, ep_confidence) SELECT generate_series(1, 99), 'a', 0.1;"
    history = play(
        whole, f"{load} {put(5, 0.2)} UPDATE fact SET value = 'y' WHERE entity_id = 7; {put(5, 0.1)}"
    )
    assert history.end == whole.server.observer().observe()
    assert (len(history.end.rows), len(history.end.audit), len(history.end.corrections)) == (100, 1, 1)
