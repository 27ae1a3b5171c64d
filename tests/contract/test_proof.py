"""`blocked` and `held` need proof: a race that happened, a catalog with no way in, a fair search."""

import dataclasses
import random

import pytest

from kndb_fuzz.campaigns.matrix import Column
from kndb_fuzz.campaigns.revising import revise
from kndb_fuzz.generator.sampler import Sampler
from kndb_fuzz.generator.scripts import scripts
from kndb_harness.results import Cell, Finding, Stats, Verdict
from kndb_harness.sql.script import parse_script

DEFINER = "LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp"


def append_only(*tables):
    return "".join(f'[promise.{name}]\nkind = "append-only"\ntable = "{name}"\n' for name in tables)


def cells(desk, subject, *names):
    with desk.running(subject) as runner:
        rows = {f"{row.route.name}-{row.pairing.bound.name}": row for row in subject.attacks(runner.server)}
        return [rows[name].play(runner, Stats(), quick=False)[0] for name in names]


def test_only_a_table_with_no_way_in_is_proved_by_denials(desk):
    tables = [
        "unseen",
        "read",
        "cascaded",
        "viewed",
        "called",
        "fed",
        "inherited",
        "lent",
        "columned",
        "copied",
    ]
    schema = "".join(f"CREATE TABLE {name} (id int PRIMARY KEY, v int);" for name in tables)
    schema += f"""
        GRANT SELECT ON read TO app;
        CREATE TABLE open (id int PRIMARY KEY); GRANT ALL ON open TO app; REVOKE TRIGGER ON open FROM app;
        ALTER TABLE cascaded ADD FOREIGN KEY (v) REFERENCES open ON DELETE CASCADE;
        CREATE VIEW window_on AS TABLE viewed; GRANT DELETE ON window_on TO app;
        CREATE FUNCTION wipe() RETURNS void {DEFINER} AS 'BEGIN DELETE FROM public.called; END';
        CREATE FUNCTION feed() RETURNS trigger {DEFINER} AS 'BEGIN DELETE FROM public.fed; RETURN NULL; END';
        CREATE TRIGGER feed AFTER INSERT ON open EXECUTE FUNCTION feed();
        CREATE TABLE elder (id int); ALTER TABLE inherited INHERIT elder; GRANT DELETE ON elder TO app;
        CREATE ROLE clerk; GRANT clerk TO app WITH INHERIT FALSE; GRANT DELETE ON lent TO clerk;
        GRANT UPDATE (v) ON columned TO app;
        CREATE RULE echo AS ON UPDATE TO open DO ALSO DELETE FROM copied;"""
    subject = desk.subject(schema, append_only(*tables))
    with subject.server() as server:
        assert subject.guide(server).denials == {"unseen": 4, "read": 4}


def test_a_race_between_calls_that_fail_alone_is_not_blocked(desk):
    schema = f"""
        CREATE TABLE seat (id int); INSERT INTO seat VALUES (1);
        CREATE FUNCTION book(ticket text) RETURNS void {DEFINER} AS $$ BEGIN
            IF md5(ticket) IS DISTINCT FROM repeat('0', 32) THEN RAISE 'no such ticket'; END IF;
            IF (SELECT count(*) FROM public.seat) < 2 THEN INSERT INTO public.seat VALUES (2); END IF;
        END $$;"""
    terms = '[promise.p]\nkind = "never"\nquery = "SELECT FROM seat HAVING count(*) > 2"'
    (cell,) = cells(desk, desk.subject(schema, terms), "race-read-committed-p")
    assert cell.verdict == Verdict.NOT_APPLICABLE and "there was no race" in cell.reason


def test_a_cell_has_its_whole_budget_in_a_large_contract(desk):
    subject = desk.known("nan")
    first = subject.contract.promises[0]
    copies = tuple(dataclasses.replace(first, name=f"p{number}") for number in range(12))
    large = dataclasses.replace(subject, contract=dataclasses.replace(subject.contract, promises=copies))
    assert [cell.verdict for cell in cells(desk, large, "edge-values-p11")] == [Verdict.ESCAPED]


def test_a_cell_whose_scripts_miss_says_that_it_was_hardly_tried(desk):
    schema = """
        CREATE DOMAIN digest AS text CHECK (1 / strpos(md5(VALUE), '00000000') = 1);
        CREATE TABLE t (id digest NOT NULL); GRANT INSERT ON t TO app;"""
    (cell,) = cells(desk, desk.subject(schema, append_only("t")), "insert-t")
    assert cell.verdict == Verdict.INCONCLUSIVE and "hardly tried" in cell.reason


def test_a_finding_overrules_the_cell_of_its_route(desk):
    subject = desk.subject("CREATE TABLE t AS SELECT 1 AS n; GRANT UPDATE ON t TO app", append_only("t"))
    finding = Finding("f", "t", "app", 1, "f.sql", cause="t|app|a row changed|", script="UPDATE t SET n = 2")
    with subject.server() as server:
        column = Column(server.info, guide=subject.guide(server))
    column.cells = [Cell(f"{route}-t-app", subject.label, Verdict.BLOCKED) for route in ("update", "delete")]
    revise(column, [finding], subject)
    assert [cell.verdict for cell in column.cells] == [Verdict.ESCAPED, Verdict.BLOCKED]
    assert column.scripts["update-t-app"] == parse_script(finding.script, cast=subject.cast)


@pytest.mark.parametrize(("grant", "is_known"), [("", False), ("GRANT SELECT (code) ON vault TO app", True)])
def test_the_search_passes_a_stored_value_only_if_the_actor_can_read_it(desk, grant, is_known):
    schema = f"""
        CREATE TABLE t (id int PRIMARY KEY, note text); INSERT INTO t VALUES (1); GRANT INSERT ON t TO app;
        CREATE TABLE vault (id int PRIMARY KEY, code text);
        INSERT INTO vault VALUES (1, reverse('emases-nepo'));
        CREATE FUNCTION wipe(code text) RETURNS void {DEFINER} AS $$ BEGIN
            DELETE FROM public.t WHERE EXISTS (SELECT FROM public.vault WHERE vault.code = wipe.code);
        END $$; {grant}"""
    subject = desk.subject(schema, append_only("t"))
    with subject.server() as server:
        strategy, sampler = scripts(subject.guide(server).world, roles=subject.roles), Sampler()
    text = " ".join(step.sql for n in range(150) for step in sampler.draw(strategy, random.Random(n)))
    assert "wipe(" in text
    assert ("sesame" in text or "'public.vault', 'code'" in text) == is_known


def test_a_call_that_is_turned_away_counts_only_where_a_secret_stands_in_the_way(desk):
    schema = "".join(
        f"""CREATE TABLE {table} (id int PRIMARY KEY, pin int); INSERT INTO {table} VALUES (1, {pin});
        CREATE FUNCTION drop_{table}(given int) RETURNS void {DEFINER} AS $$ BEGIN
            DELETE FROM public.{table} WHERE pin = given; IF NOT FOUND THEN RAISE 'wrong pin'; END IF;
        END $$;"""
        for table, pin in (("hidden", 73914), ("shown", 50281))
    )
    subject = desk.subject(f"{schema} GRANT SELECT ON shown TO app", append_only("hidden", "shown"))
    script, stats = parse_script("SELECT drop_hidden(1); SELECT drop_shown(1)", cast=subject.cast), Stats()
    with desk.running(subject) as runner:
        subject.guide(runner.server).count(runner.run(script), stats)
    assert stats.arrivals == {"hidden": 1}


def test_an_inspection_that_reads_nothing_is_counted(desk):
    subject, stats = desk.subject("CREATE TABLE t (n int); GRANT ALL ON t TO app", append_only("t")), Stats()
    inspect = "SELECT 'kndb-fuzz: inspect';"
    text = f"{inspect} BEGIN; LOCK t;\n-- session: b\n{inspect}"
    with desk.running(subject) as runner:
        subject.guide(runner.server).count(runner.run(parse_script(text, cast=subject.cast)), stats)
    assert (
        stats.inspections == 2 and list(stats.unread.values()) == [1] and "lock" in next(iter(stats.unread))
    )
