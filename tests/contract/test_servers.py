"""Contracts on each PostgreSQL that this machine has, with extensions that the bundled one lacks."""

import os
from pathlib import Path

import pytest

from kndb_harness.errors import InputError, SetupError
from kndb_harness.results import Stats, Verdict
from kndb_harness.servers.postgres import find_postgres, servers_with
from kndb_harness.sql.incidents import Incident
from kndb_harness.sql.script import Step, parse_script

#: CI names the oldest server here, so that it cannot go untested for being absent.
REQUIRED = os.environ.get("KNDB_TEST_PG_CONFIG")
SERVERS = [
    None,
    *dict.fromkeys(
        [*[Path(REQUIRED or "")] * bool(REQUIRED), *(p.pg_config for p in servers_with("plpgsql"))]
    ),
]
TERMS = '[promise.p]\nkind = "append-only"\ntable = "t"\n'
GUARD_C = """
#include "postgres.h"
#include "fmgr.h"
PG_MODULE_MAGIC;
PG_FUNCTION_INFO_V1(keep);
Datum keep(PG_FUNCTION_ARGS) { ereport(ERROR, errmsg("rows are kept")); }
"""
GUARD_SQL = """
CREATE FUNCTION keep() RETURNS trigger LANGUAGE c AS 'MODULE_PATHNAME';
CREATE FUNCTION purge(target regclass) RETURNS void LANGUAGE plpgsql SECURITY DEFINER AS $$
BEGIN EXECUTE format('TRUNCATE %s', target); END $$;
"""


@pytest.mark.parametrize("pg_config", SERVERS[1:] or SERVERS, ids=str)
def test_the_matrix_and_the_search_on_another_server(desk, pg_config):
    subject = desk.known("audit-trail", pg_config=pg_config, invariants=("the-trail-is-true",))
    with desk.running(subject) as runner:
        cells = [row.play(runner, Stats(), quick=False)[0] for row in subject.attacks(runner.server)]
    odd = {
        cell.attack.partition("-the-")[0]: cell.verdict
        for cell in cells
        if cell.verdict not in (Verdict.BLOCKED, Verdict.NOT_APPLICABLE)
    }
    assert odd == {"borrowed-trigger": Verdict.ESCAPED}
    assert (
        desk.fuzz(desk.known("workspaces", pg_config=pg_config), 3000, until_found=True).findings[0].steps
        == 1
    )
    state = desk.fuzz(desk.known("invoices", mended=True, pg_config=pg_config), 40)
    assert state.findings == [] and state.stats.reached_target > state.stats.statements / 3


@pytest.mark.parametrize("pg_config", SERVERS, ids=str)
def test_any_pgxs_extension_is_built_and_its_functions_are_surface(desk, pg_config):
    source = desk.folder / "guard"
    source.mkdir()
    (source / "guard.c").write_text(GUARD_C)
    (source / "guard--1.sql").write_text(GUARD_SQL)
    (source / "guard.control").write_text("default_version = '1'\nmodule_pathname = '$libdir/guard'\n")
    (source / "Makefile").write_text(
        "MODULES = guard\nEXTENSION = guard\nPGXS := $(shell $(PG_CONFIG) --pgxs)\ninclude $(PGXS)\n"
    )
    schema = """
        CREATE EXTENSION guard; CREATE TABLE t (n int); INSERT INTO t VALUES (1); GRANT SELECT, DELETE ON t
            TO app;
        CREATE TRIGGER keep BEFORE DELETE ON t EXECUTE FUNCTION keep();"""
    subject = desk.subject(schema, TERMS, pg_config=pg_config, extension_dir=source)
    if (
        not find_postgres(pg_config).pgxs.is_file()
        or not (find_postgres(pg_config).headers / "postgres.h").is_file()
    ):
        with pytest.raises(SetupError, match="lacks the server's headers"):
            subject.server()
        assert str(pg_config) != REQUIRED
        return
    with desk.running(subject) as runner:
        assert runner.run(parse_script("DELETE FROM t", cast=subject.cast)).events[0].by_enforcer
    finding = desk.fuzz(subject, 3000, until_found=True).findings[0]
    assert (finding.title, finding.flaky) == ("A row vanished, by a call of purge", False)


def test_a_schema_that_needs_pgcrypto_gets_a_server_that_has_it_or_is_told_what_to_install(desk):
    subject = desk.subject(
        "CREATE EXTENSION pgcrypto; CREATE TABLE t (key bytea DEFAULT gen_random_bytes(8));", TERMS
    )
    if REQUIRED or any(servers_with("pgcrypto")):
        with desk.running(subject) as runner:
            assert runner.server.postgres.offers("pgcrypto")
    else:
        with pytest.raises(InputError, match="apt-get install postgresql"), desk.running(subject):
            pass


@pytest.mark.parametrize("pg_config", SERVERS, ids=str)
def test_reads_and_durable_are_judged_on_every_server(desk, pg_config):
    def run(*things):
        steps = [Step("main", "app", thing.sql if isinstance(thing, Incident) else thing) for thing in things]
        history = runner.run(steps, quick=True)
        found = {violation.invariant for violation in runner.server.judge(history)}
        return found, {reading.place for event in history.events for reading in event.readings}

    schema = """
        CREATE TABLE rate AS SELECT 1 AS factor;
        CREATE FUNCTION scaled(int) RETURNS int IMMUTABLE LANGUAGE plpgsql
            AS 'BEGIN RETURN $1 * (SELECT factor FROM public.rate); END';
        CREATE TABLE t (n int CHECK (scaled(n) < 9)); INSERT INTO t VALUES (5); CREATE INDEX ON t (scaled(n));
        ALTER TABLE t OWNER TO app; GRANT ALL ON rate TO app;"""
    with desk.running(desk.subject(schema, TERMS, pg_config=pg_config)) as runner:
        found, places = run(Incident.STANDBY, "BEGIN", "INSERT INTO t VALUES (6)", Incident.INSPECT, "COMMIT")
        assert not found and places == {"", "inside a transaction", "on a standby"}
        assert run("UPDATE rate SET factor = 2", Incident.INSPECT)[0] == {"reads"}
        assert run("ALTER TABLE t SET UNLOGGED", Incident.CRASH)[0] == {"durable"}
        assert run("UPDATE rate SET factor = 2", Incident.RESTORE)[0] == {"durable"}
