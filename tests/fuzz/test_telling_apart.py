"""A stranger's build with several faults that look alike: each is reported, in true words, with evidence."""

import math
from pathlib import Path

import pytest

from kndb_fuzz.campaigns import baseline, outcome
from kndb_fuzz.campaigns.state import State
from kndb_fuzz.campaigns.totals import Seen
from kndb_fuzz.explaining.causes import Cause
from kndb_fuzz.searching.batches import Batch, Harvest
from kndb_fuzz.searching.search import Searcher
from kndb_fuzz.searching.triage import Triage
from kndb_harness.results import Finding, Harm, Outcome, Results, Stats, Status, Verdict
from kndb_harness.sql.incidents import Incident
from kndb_harness.sql.script import parse_script
from kndb_reports.digest import unreduced_in_brief
from kndb_subjects.kndb.attacks import load_attacks, run_attack
from kndb_subjects.kndb.benchmark.planted import copy_of_source
from kndb_subjects.kndb.fixture import COLUMN_DEFINITIONS
from kndb_subjects.kndb.subject import Subject
from kndb_subjects.kndb.targets import EXTERNAL, Target

CORPUS = Path(__file__).parents[2] / "corpus"
FAULTS = """
	if (RelationGetDescr(rel)->natts > 0 && TupleDescAttr(RelationGetDescr(rel), 0)->atttypid != INT4OID)
		*(volatile int *) NULL = 0;
	slot_getallattrs(candidate);
	if (DatumGetInt32(candidate->tts_values[0]) == 11)
		ereport(ERROR, errcode(ERRCODE_DUPLICATE_OBJECT), errmsg("no"));
	if (DatumGetInt32(candidate->tts_values[0]) == 12)
		ereport(ERROR, errcode(ERRCODE_CARDINALITY_VIOLATION), errmsg("no"));
	if (DatumGetInt32(candidate->tts_values[0]) == 13)
		elog(ERROR, "no");
	if (DatumGetInt32(candidate->tts_values[0]) == 14)
		elog(ERROR, "no");
	check_column_types(rel);
	fact_from_slot("""
PUT = """INSERT INTO {}
    (entity_id, attribute, value, sources, valid_time, ep_kind, ep_specificity, ep_confidence)
    VALUES ({}, 'a', 'x', '{{s1}}', {}, 'INFERRED', 0, {});"""


def put(entity=1, *, table="fact", valid="'[2020-01-01,infinity)'", confidence=0.5):
    return PUT.format(table, entity, valid, confidence)


def as_owner(*statements):
    return parse_script("SET SESSION AUTHORIZATION kndb_owner;" + "".join(statements))


@pytest.fixture(scope="module")
def searcher(tmp_path_factory):
    source = copy_of_source(tmp_path_factory.mktemp("stranger") / "epistemic")
    for name, old, new in (
        ("Makefile", "TARGET = hardened", "override TARGET = paper"),
        ("paper/conflict.c", "\n\tcheck_column_types(rel);\n\tfact_from_slot(", FAULTS),
        ("epistemic--1.0.sql", "RECEIVE = epistemic_kind_recv, ", ""),
    ):
        text = (source / name).read_text()
        assert old in text
        (source / name).write_text(text.replace(old, new))
    with Searcher(Subject(Target(EXTERNAL, extension_dir=source))) as running:
        yield running


def search(searcher, *leads, cases=0, causes=(), **options):
    empty = frozenset()
    return searcher.search(
        Batch(searcher.subject, "1", cases, math.inf, (), empty, causes, empty, 0, leads, **options)
    )


def test_errors_are_told_apart_by_sqlstate_and_by_line(searcher):
    findings = search(searcher, *(as_owner(put(entity)) for entity in (11, 12, 13, 14, 11))).findings
    assert [finding.title for finding in findings] == [
        "An acceptable write was refused (42710), by INSERT",
        "An acceptable write was refused (21000), by INSERT",
        "An internal error was raised (XX000), by INSERT",
        "An internal error was raised (XX000), by INSERT",
    ]
    assert (
        len({finding.id for finding in findings}) == len({finding.evidence.site for finding in findings}) == 4
    )
    assert findings[0].evidence.site.startswith("conflict.c:") and findings[0].harm == Harm.REFUSAL
    assert "(entity_id, attribute, valid_time, ep_kind, ep_confidence)" in findings[0].script

    # Release 0.1 gave the first two this id, which a baseline may hold with no script to replay.
    results = Results(findings=findings)
    baseline.mark(results, Results(findings=[Finding("progress-35652030", "progress", "kndb_writer", 1, "")]))
    assert [finding.status for finding in findings] == [Status.KNOWN] * 2 + [Status.NEW] * 2


def test_a_crash_has_its_signal_log_and_stack_and_names_what_it_needs(searcher):
    columns = ", ".join(f"{name} {kind}" for name, kind in sorted(COLUMN_DEFINITIONS.items()))
    script = as_owner(f"CREATE TABLE t1 ({columns}) USING epistemic;", put(table="t1"))
    (finding,) = search(searcher, script).findings
    evidence = finding.evidence
    assert finding.title.startswith("The server crashed, by a table with ")
    assert (finding.harm, finding.origin, finding.flaky) == (Harm.CRASH, "SIGSEGV in judge_candidate", False)
    assert evidence.signal == "SIGSEGV" and any("terminated by signal 11" in line for line in evidence.log)
    assert evidence.site == evidence.backtrace[0] and evidence.site.startswith("paper/conflict.c:")
    assert any(frame.endswith("paper_insert") for frame in evidence.backtrace)


def test_rows_in_two_partitions_are_laid_to_a_null_only_where_that_is_enough(searcher):
    columns = ", ".join(f"{name} {kind}" for name, kind in COLUMN_DEFINITIONS.items())
    script = as_owner(
        f"DROP TABLE fact; CREATE TABLE fact ({columns}) PARTITION BY LIST (ep_confidence) USING epistemic;",
        "CREATE TABLE p1 PARTITION OF fact FOR VALUES IN (0.5); CREATE TABLE p2 PARTITION OF fact DEFAULT;",
        put(valid="NULL"),
        put(confidence=0.9),
    )
    (finding,) = search(searcher, script).findings
    assert "NULL" in finding.title and "PARTITION" not in finding.script
    with Searcher(Subject(Target("hardened", without=("inheritance", "placement")))) as strict:
        (finding,) = search(strict, script).findings
    assert "partitions" in finding.title and "NULL" not in finding.title


def test_evidence_shows_the_columns_that_differ_and_a_record_as_stored(searcher):
    moved = as_owner(put(), "UPDATE fact SET sys_time = '[2000-01-01,2001-01-01)';")
    forged = as_owner(
        "INSERT INTO epistemic.evicted_fact (reason, original_kind, original_row)"
        """ VALUES ('confidence', 'MEASURED', '{"x": 1}');"""
    )
    first, second = (finding.evidence for finding in search(searcher, moved, forged).findings)
    assert len(first.differences) == 1 and "sys_time: [" in first.differences[0]
    assert "value" not in first.differences[0]
    assert second.records[0].startswith("eviction added: ") and '{"x": 1}' in second.records[0]


def test_another_tables_record_is_no_escape_and_no_pass(searcher):
    mine = "CREATE TABLE mine (LIKE fact INCLUDING DEFAULTS) USING epistemic;"
    trial = searcher._try(as_owner(mine, put(table="mine"), put(table="mine", confidence=0.9), put()))
    assert searcher._runner.server.verdict(trial.history, trial.violations)[0] == Verdict.INCONCLUSIVE
    forgery = """INSERT INTO epistemic.evicted_fact (reason, original_kind, original_row)
        VALUES ('confidence', 'MEASURED', '{}');"""
    assert [v.symptom for v in searcher._try(as_owner(mine, forgery)).violations] == [
        "a record has no eviction"
    ]


def test_the_stranger_is_set_beside_the_papers_claim_and_its_allowances_are_shown(searcher):
    attack = next(attack for attack in load_attacks() if attack.name == "copy-binary")
    cell = run_attack(attack, searcher._runner)
    assert (cell.verdict, cell.reason) == (Verdict.NOT_APPLICABLE, "a column's type has no binary input")
    assert cell.paper_claim == attack.claims["paper"]
    assert searcher._runner.server.info.allowances[0].startswith("Granted: ")


def test_what_there_is_no_time_to_reduce_waits_and_keeps_a_run_from_holding(searcher):
    unlike = frozenset({"SET nothing"})
    causes = tuple(Cause(invariant, "", unlike).text for invariant in searcher.subject.descriptions)
    harvest = search(searcher, cases=6, causes=causes, allowance=0)
    assert all(sighting.origin for sighting, _ in harvest.sightings.values() if sighting.reduced)
    seen = Seen(state := State("external", 1), searcher.subject.cast)
    seen.merge(harvest)
    seen.merge(Harvest())
    seen.save()
    waiting = [sighting for sighting in state.sightings if sighting.waiting]
    assert waiting and all(sighting.count >= 1 for sighting in waiting)

    results = Results(sightings=state.sightings, stats=Stats(statements=1, reached_target=1))
    outcome.conclude(results, fuzzed=True)
    assert results.outcome == Outcome.INCONCLUSIVE and "--resume" in results.reason
    leads = Seen(state, searcher.subject.cast).leads
    assert leads and all(searcher._try(lead).violations for lead in leads)


@pytest.mark.parametrize(
    ("known", "allowance", "taken"), [(True, 30, False), (True, 600, True), (False, 0, True)]
)
def test_a_slow_reduction_does_not_take_the_time_of_the_quick_ones(searcher, known, allowance, taken):
    trial = searcher._try(as_owner("ALTER TABLE fact SET UNLOGGED;", put(), f"{Incident.CRASH.sql};"))
    (violation,) = (found for found in trial.violations if found.invariant == "durable")
    causes, empty, harvest = (Cause("rules", "", frozenset()).text,) * known, frozenset(), Harvest()
    batch = Batch(searcher.subject, "1", 0, math.inf, (), empty, causes, empty, 0, allowance=allowance)
    triage = Triage(searcher._naming, batch, harvest)
    assert triage.takes(trial, violation, explained=False, in_time=True) == taken
    assert not triage.takes(trial, violation, explained=False, in_time=True)
    assert sum(sighting.waiting for sighting, _ in harvest.sightings.values()) == (not taken)


def test_an_internal_error_that_heap_raises_too_is_listed_and_is_no_finding(searcher):
    upstream = as_owner(
        "CREATE TABLE a (r tstzrange UNIQUE); CREATE TABLE b (r tstzrange REFERENCES a (r));",
        "ALTER TABLE a ALTER r TYPE tstzrange;",
    )
    harvest = search(searcher, upstream)
    sightings = [sighting for sighting, _ in harvest.sightings.values()]
    assert harvest.findings == [] and [(s.count, s.upstream) for s in sightings] == [(1, 1)]
    assert unreduced_in_brief(Results(sightings=sightings)).startswith("PostgreSQL's own")

    # This one is raised in PostgreSQL's code too, but only because of what the enforcer does.
    (finding,) = search(searcher, parse_script((CORPUS / "progress-c6113e63.sql").read_text())).findings
    assert finding.origin.startswith("XX000 at heapam.c")
