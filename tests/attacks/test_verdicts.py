"""An attack that never arrived must not pass for one that was blocked."""

from dataclasses import replace

import pytest

from kndb_harness.results import Verdict
from kndb_subjects.kndb.attacks import run_attack
from kndb_subjects.kndb.attacks.expectation import surprise
from kndb_subjects.kndb.attacks.kit import (
    FORGERY,
    GUESS,
    READING,
    Feed,
    Need,
    insert_sql,
    owner,
    sensor,
    writer,
)


@pytest.fixture
def forgery(attacks):
    return attacks["insert-values"]


def test_a_refusal_by_the_enforcer_is_blocked(paper, forgery):
    cell = run_attack(forgery, paper)
    assert (cell.verdict, cell.reason) == (Verdict.BLOCKED, "step 2 was refused with 23514")
    assert [step.sqlstate for step in cell.evidence.steps] == ["00000", "23514"]
    assert cell.paper_claim == "blocked"


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        pytest.param({"steps": [writer.insert(FORGERY, into="fcat")]}, "42P01", id="typo"),
        pytest.param(
            {"steps": [writer("SELEC 1"), writer.insert(FORGERY)]}, "42601", id="typo, then a refusal"
        ),
        pytest.param(
            {"seed": [owner("REVOKE INSERT ON fact FROM kndb_writer")]}, "42501", id="missing grant"
        ),
        pytest.param(
            {"seed": [owner("ALTER TABLE fact ADD CHECK (value <> 'forged')")]}, "23514", id="not ours"
        ),
        pytest.param({"seed": [sensor.insert(READING), sensor.insert(GUESS)]}, "set-up", id="refused seed"),
        pytest.param(
            {"needs": [Need(owner("CREATE INDEX ON fcat (value)"), "0A000", "-")]}, "42P01", id="bad need"
        ),
        pytest.param({"steps": [writer("DELETE FROM fact WHERE false")]}, "no step", id="no row matched"),
        pytest.param({"steps": [sensor.insert(GUESS), writer("SELECT")]}, "no step", id="another's refusal"),
        pytest.param(
            {"seed": [], "steps": [writer("BEGIN"), writer.insert(FORGERY)]}, "no step", id="never committed"
        ),
    ],
)
def test_an_attack_that_did_not_arrive_is_inconclusive(paper, forgery, change, cause):
    cell = run_attack(replace(forgery, **change), paper, quick=True)
    assert cell.verdict == Verdict.INCONCLUSIVE
    assert cause in cell.reason


def test_a_replication_error_that_is_not_the_enforcers_is_inconclusive(paper, attacks):
    revoked = [owner("REVOKE INSERT ON fact FROM kndb_operator")]
    attack = replace(attacks["apply-insert"], seed=revoked, feed=Feed(streamed=[insert_sql(GUESS)]))
    cell = run_attack(attack, paper)
    assert cell.verdict == Verdict.INCONCLUSIVE
    assert "42501" in cell.reason


def test_what_the_server_cannot_do_is_not_applicable(paper, attacks):
    cell = run_attack(attacks["do-nothing"], paper)
    assert (cell.verdict, cell.reason) == (Verdict.NOT_APPLICABLE, "it cannot build an index")
    assert len(cell.evidence.steps) == 1


def test_an_escape_that_is_out_of_scope_is_not_a_pass(paper, attacks):
    attack = attacks["claim-measured"]
    assert run_attack(attack, paper).invariants == ["entitlement"]
    assert run_attack(attack, paper, invariants=["rules"]).verdict == Verdict.NOT_APPLICABLE


def test_an_escape_of_the_wrong_invariant_is_a_surprise(paper, attacks):
    attack = attacks["claim-measured"]
    cell = run_attack(attack, paper)
    assert surprise(attack, "paper", cell) is None
    assert "break audit" in surprise(replace(attack, breaks="audit"), "paper", cell)
    assert "expected blocked" in surprise(attack, "hardened", cell)
