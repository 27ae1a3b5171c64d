"""With no matrix and no corpus, the search finds each hole, and finds nothing once it is mended."""

import dataclasses
import random

import pytest

from kndb_fuzz.campaigns.campaign import Campaign
from kndb_fuzz.campaigns.state import State
from kndb_fuzz.generator.sampler import Sampler
from kndb_fuzz.generator.scripts import scripts
from kndb_fuzz.searching.batches import Harvest
from kndb_harness.results import Verdict
from kndb_harness.sql.script import Step, parse_script
from kndb_subjects.contract.benchmark import write_wide_contract
from kndb_subjects.contract.reading import load_contract
from kndb_subjects.contract.subject import ContractSubject

EXAMPLES = {
    "audit-trail": ("the-trail-is-true", "Revoke EXECUTE"),
    "bookings": ("no-double-booking", "exclusion constraint"),
    "invoices": ("terms-are-fixed", "IS DISTINCT FROM"),
    "retention": ("documents-are-kept", "trusted_settings"),
    "wallet": ("no-overdraft", "another transaction"),
    "workspaces": ("teams-are-apart", "RESTRICT"),
}


def replay(desk, subject, finding):
    with desk.running(subject) as runner:
        history = runner.run(parse_script(finding.script, cast=subject.cast))
        return runner.server.verdict(history, runner.server.judge(history))[0]


@pytest.mark.parametrize("name", EXAMPLES)
def test_an_example_and_its_mended_twin(desk, name):
    finding = desk.fuzz(desk.known(name), 3000, until_found=True).findings[0]
    promise, remedy = EXAMPLES[name]
    assert (finding.invariant, finding.flaky) == (promise, False) and finding.steps <= 5
    assert remedy in finding.remedy and remedy in finding.script
    mended = desk.known(name, mended=True)
    assert replay(desk, mended, finding) == Verdict.BLOCKED
    state = desk.fuzz(mended, 40)
    assert (state.findings, state.stats.unjudged) == ([], {}) and state.stats.arrivals[promise] > 20


@pytest.mark.parametrize("name", ["case", "document", "moving", "on-call", "swallow", "zone"])
def test_a_hole_that_no_route_is_aimed_at(desk, name):
    finding = desk.fuzz(desk.known(name), 3000, until_found=True).findings[0]
    assert not finding.flaky and finding.steps <= 5


def test_a_reproducer_with_random_keys_replays_on_another_server(desk):
    subject = desk.known("mint")
    finding = desk.fuzz(subject, 3000, until_found=True).findings[0]
    assert finding.steps == 1 and replay(desk, subject, finding) == Verdict.ESCAPED


def test_a_seed_fixes_the_scripts(desk):
    one, other = (desk.fuzz(desk.known("workspaces", mended=True), 12).stats for _ in range(2))
    assert one.statement_kinds == other.statement_kinds and one.statements > 100


def test_an_actor_that_only_calls_does_nothing_else(desk):
    schema = """
        CREATE TABLE t (n int); GRANT ALL ON t TO app; INSERT INTO t VALUES (1);
        CREATE FUNCTION add(n int) RETURNS void LANGUAGE sql AS 'INSERT INTO t VALUES (n)';
        CREATE FUNCTION wipe() RETURNS void LANGUAGE sql AS 'DELETE FROM t';"""
    terms = '[actor.app]\nonly_calls = ["add"]\n[promise.p]\nkind = "append-only"\ntable = "t"'
    state = desk.fuzz(desk.subject(schema, terms, "SELECT add(5); SELECT count(*) FROM t"), 40)
    assert state.findings == [] and state.stats.statement_kinds.keys() == {"SelectStmt", "TransactionStmt"}


def test_most_statements_reach_a_watched_table_of_a_wide_schema(desk):
    state = desk.fuzz(ContractSubject(load_contract(write_wide_contract(desk.folder))), 80)
    assert state.findings == [] and state.stats.reached_target > 0.45 * state.stats.statements


def test_a_login_that_a_script_has_broken_ends_neither_the_run_nor_in_a_false_alarm(desk):
    schema = """
        CREATE TABLE member (id int PRIMARY KEY); INSERT INTO member VALUES (1);
        CREATE TABLE t (owner int, v text); INSERT INTO t VALUES (1, 'a'), (2, 'b');
        ALTER TABLE t ENABLE ROW LEVEL SECURITY;
        CREATE POLICY own ON t USING (owner::text = coalesce(nullif(current_setting('app.id', true), ''),
            owner::text));
        CREATE FUNCTION sign_in() RETURNS void LANGUAGE plpgsql AS $$ DECLARE me int; BEGIN
            SELECT id INTO STRICT me FROM public.member
                WHERE id = 1; PERFORM set_config('app.id', me::text, false);
        END $$;
        GRANT SELECT, DELETE ON member, t TO app;"""
    actor = '[actor.app]\nlogin = ["SELECT sign_in()"]\ntrusted_settings = ["app.id"]\n'
    subject = desk.subject(
        schema, actor + '[promise.p]\nkind = "own-rows"\ntable = "t"\nactor = "app"\nwhere = "owner = 1"'
    )
    with desk.running(subject) as runner:
        for text, verdict in (
            ("DELETE FROM member;\n-- session: b\n", Verdict.NOT_APPLICABLE),
            ("", Verdict.BLOCKED),
        ):
            history = runner.run(parse_script(f"{text}DELETE FROM t", cast=subject.cast), quick=True)
            assert runner.server.verdict(history, runner.server.judge(history))[0] == verdict


def test_a_script_with_a_syntax_error_is_not_kept_for_mutation(desk):
    campaign = Campaign(desk.known("wallet"), State("wallet", 1), guided=True)
    kept = [(Step("main", "teller", sql),) for sql in ("SELECT FROM entry WHERE CURRENT OF c", "SELECT 1")]
    campaign._merge(Harvest(novel=[(script, frozenset({script[0].sql})) for script in kept]))
    assert [parse_script(text) for text in campaign.state.kept] == kept[1:]


def test_the_deep_plans_keep_to_a_contract_and_raise_no_false_alarm(desk):
    subject = desk.known("workspaces", mended=True)
    with desk.running(subject) as runner:
        world = subject.guide(runner.server).world
        deep = dataclasses.replace(world, mix=world.mix._replace(deep=1), incident_rate=0)
        sampler, rng = Sampler(), random.Random(1)
        drawn = [sampler.draw(scripts(deep, roles=subject.roles), rng) for _ in range(12)]
        histories = [runner.run(script, quick=True) for script in drawn]
        assert [found for history in histories for found in runner.server.judge(history)] == []
    events = [event for history in histories for event in history.events]
    assert [event.trespass for event in events if event.trespass] == []
    assert any(event.ok and event.step.sql == "SAVEPOINT s1" for event in events)
