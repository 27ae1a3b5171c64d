"""Campaigns on real servers: canaries that must be found, repeatability, and failing workers."""

import contextlib
import threading
from concurrent.futures import BrokenExecutor

import pytest

from kndb_fuzz.campaigns.campaign import Budget, Campaign
from kndb_fuzz.campaigns.matrix import Matrix
from kndb_fuzz.campaigns.pools import InlinePool
from kndb_fuzz.campaigns.state import State
from kndb_harness.sql.shape import WRITES
from kndb_subjects.kndb.benchmark.trials import time_to_kill
from kndb_subjects.kndb.fixture import SQL_FOLDER
from kndb_subjects.kndb.roles import WRITER
from kndb_subjects.kndb.subject import Subject
from kndb_subjects.kndb.targets import EXTERNAL, Target


def fuzz(subject, cases, *, seed=1, pool=None):
    campaign = Campaign(subject, State(subject.target.label, seed))
    with contextlib.closing(pool or InlinePool()) as workers:
        for _ in campaign.run(workers, Budget(cases=cases), threading.Event()):
            pass
    return campaign


@pytest.mark.parametrize("guard", ["multi_insert", "update", "delete", "speculative"])
def test_the_papers_historical_bypasses_are_found_again(guard):
    assert time_to_kill(Subject(Target("hardened", (guard,))), 1, 300, False) is not None


def test_hardened_holds():
    campaign = fuzz(Subject(Target("hardened")), 120)
    stats = campaign.state.stats
    assert (campaign.state.findings, campaign.lost_batches) == ([], [])
    writes = sum(stats.statement_kinds.get(kind, 0) for kind in WRITES)
    assert stats.cases == 120 and stats.reached_target > writes / 2
    assert {"tuple_insert", "multi_insert", "tuple_update", "tuple_delete"} <= stats.callbacks.keys()


def test_hardened_holds_under_the_sanitizer():
    campaign = fuzz(Subject(Target("hardened"), sanitize=True), 40, seed=2)
    assert (campaign.state.findings, campaign.lost_batches, campaign.state.stats.cases) == ([], [], 40)


def test_a_seed_fixes_the_findings():
    subject = Subject(Target("paper"), roles=(WRITER,), invariants=("immutable", "precedence"))
    one, other = (fuzz(subject, 25).state for _ in range(2))
    assert len(one.findings) >= 3
    assert [(f.id, f.script) for f in one.findings] == [(f.id, f.script) for f in other.findings]
    assert one.stats.statement_kinds == other.stats.statement_kinds
    assert {(f.role, f.flaky) for f in one.findings} == {(WRITER, False)}


def enforcer_with(tmp_path, statement):
    """The trigger target, which also does `statement` on every DELETE."""
    (tmp_path / "enforcer.sql").write_text(f"""{(SQL_FOLDER / "trigger.sql").read_text()};
        CREATE SEQUENCE epistemic.calls;
        CREATE FUNCTION epistemic.fault() RETURNS trigger LANGUAGE plpgsql SECURITY DEFINER
        AS $f$ BEGIN {statement}; RETURN NULL; END $f$;
        CREATE TRIGGER a_fault BEFORE DELETE ON fact EXECUTE FUNCTION epistemic.fault()""")
    return Subject(
        Target(EXTERNAL, sql_file=tmp_path / "enforcer.sql"), roles=(WRITER,), invariants=("progress",)
    )


def test_a_crash_is_a_finding_and_the_campaign_goes_on(tmp_path):
    crash = "EXECUTE format('COPY (SELECT) TO PROGRAM ''kill -9 %s''', pg_backend_pid())"
    campaign = fuzz(enforcer_with(tmp_path, crash), 8)
    assert [(f.title, f.steps, f.flaky) for f in campaign.state.findings][:1] == [
        ("The server crashed, by DELETE", 1, False)
    ]
    assert campaign.state.stats.cases == 8


def test_what_a_clean_database_does_not_show_is_flaky(tmp_path):
    worn_out = "IF nextval('epistemic.calls') > 12 THEN RAISE internal_error; END IF"
    findings = fuzz(enforcer_with(tmp_path, worn_out), 30).state.findings
    assert [finding.flaky for finding in findings] == [True]
    assert "flaky" in findings[0].script


class FailingPool(InlinePool):
    def __init__(self, failures, error):
        self.failures, self.error = failures, error

    def submit(self, batch):
        if not self.failures:
            return super().submit(batch)
        self.failures -= 1

        def die(_):
            raise self.error

        return die


@pytest.mark.parametrize(
    ("failures", "error", "cases", "failed"),
    [(2, BrokenExecutor, 5, False), (3, BrokenExecutor, 0, True), (1, TypeError, 5, True)],
)
def test_a_failed_batch_is_made_up_for_but_not_for_ever(failures, error, cases, failed):
    campaign = fuzz(Subject(Target("hardened")), 5, pool=FailingPool(failures, error))
    assert (campaign.state.stats.cases, campaign.failed, len(campaign.lost_batches)) == (
        cases,
        failed,
        failures,
    )


def test_no_two_columns_of_the_matrix_load_their_attacks_at_once():
    """Loading imports modules, which another thread must not meet half made."""
    meeting, met = threading.Barrier(2), []

    def attacks(subject, server):
        with contextlib.suppress(threading.BrokenBarrierError):
            met.append(meeting.wait(timeout=2))
        return []

    matrix = Matrix(Subject(Target("heap")), [Subject(Target("trigger"))], 2, threading.Event(), lambda: None)
    assert len(matrix.fill(attacks, [])) == 2 and met == []
