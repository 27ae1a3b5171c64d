"""Which lines of an enforcer ran: any C extension, and PL/pgSQL on any server."""

import contextlib
import dataclasses
import os
import shutil
import signal
import threading

import pytest

from kndb_fuzz.campaigns.campaign import Budget, Campaign
from kndb_fuzz.campaigns.pools import InlinePool
from kndb_fuzz.campaigns.state import State, load_state, save_state
from kndb_fuzz.campaigns.totals import Lines
from kndb_fuzz.searching.batches import Harvest
from kndb_harness.coverage.listing import Listing, mark
from kndb_harness.servers.postgres import find_postgres, servers_with

SOURCE = """\
#include "postgres.h"
#include "fmgr.h"
PG_MODULE_MAGIC;
PG_FUNCTION_INFO_V1(allowed);

static bool
is_round(int amount)
{
    return amount % 10 == 0;
}

Datum
allowed(PG_FUNCTION_ARGS)
{
    int amount = PG_GETARG_INT32(0);

    if (amount < 0)
        elog(ERROR, "negative");
    if (amount > 100)
        PG_RETURN_BOOL(is_round(amount));
    PG_RETURN_BOOL(true);
}
"""
#: Each line that the calls below do not run in full says so.
BODY = """
#variable_conflict use_column
<<top>>
DECLARE
    note text := 'é; BEGIN';  -- IF x THEN
    r t%ROWTYPE;
BEGIN
    r.amount := n;
    IF n = 1 THEN note := 'one'; ELSE note := 'more'; END IF;
    IF (CASE WHEN n > 5 THEN true END) THEN RAISE 'big'; END IF;  -- missed
    FOR i IN 1..n LOOP
        CONTINUE WHEN i = 1;
        CASE i WHEN 2 THEN NULL;
            PERFORM 1;
        ELSE
            PERFORM 2;  -- missed
        END CASE;
    END LOOP;
    WHILE false LOOP
        EXIT;  -- missed
    END LOOP;
    DECLARE zero int := 0; BEGIN
        PERFORM 1 / zero;
        note := 'after';  -- missed
    EXCEPTION WHEN unique_violation THEN
        RETURN;  -- missed
    WHEN OTHERS THEN
        note := 'caught';
    END;
END
"""
TABLE = "CREATE TABLE t (id int PRIMARY KEY, amount int); GRANT SELECT, INSERT ON t TO app;"
TERMS = '[promise.p]\nkind = "append-only"\ntable = "t"'
ROUTINES = f"""{TABLE}
    CREATE FUNCTION f(n int) RETURNS void LANGUAGE plpgsql AS $${BODY}$$;
    CREATE FUNCTION unused() RETURNS void LANGUAGE plpgsql AS 'BEGIN END';
    REVOKE ALL ON FUNCTION unused FROM PUBLIC;"""


def with_extension(desk, source=SOURCE):
    folder = desk.folder / "toy"
    folder.mkdir()
    (folder / "toy.c").write_text(source)
    (folder / "toy.control").write_text("default_version = '1'\nmodule_pathname = '$libdir/toy'\n")
    (folder / "toy--1.sql").write_text(
        "CREATE FUNCTION allowed(int) RETURNS bool STRICT IMMUTABLE LANGUAGE c AS 'MODULE_PATHNAME';"
    )
    (folder / "Makefile").write_text(
        "MODULES = toy\nEXTENSION = toy\nDATA = toy--1.sql\n"
        "PGXS := $(shell $(PG_CONFIG) --pgxs)\ninclude $(PGXS)\n"
    )
    return desk.subject(f"CREATE EXTENSION toy; {TABLE}", TERMS, extension_dir=folder)


def missed(meter):
    marks = meter.marks()
    sources = (listing.coverage(marks.get(listing.key, ())) for listing in meter.listings)
    return {source.name: [n for gap in source.gaps for n in gap.missed] for source in sources}


@pytest.mark.parametrize("compiler", ["gcc", "clang"])
def test_c_lines_outlive_a_killed_backend(desk, monkeypatch, compiler):
    if not (program := shutil.which(compiler) or shutil.which(f"{compiler}-14")):
        pytest.skip(f"{compiler} is not installed")
    monkeypatch.setenv("CC", program)
    with with_extension(desk).server(trace=True) as server, server.connect() as admin:
        server.meter.begin(admin)
        admin.execute("SELECT allowed(5)")
        assert missed(server.meter) == {"toy.c": [9, 18, 20]}
        admin.execute("SELECT allowed(200)")
        os.kill(admin.info.backend_pid, signal.SIGKILL)
        admin.close()
        assert missed(server.meter) == {"toy.c": [18]}


def test_a_compiler_that_cannot_instrument_builds_plain_and_says_why(desk, monkeypatch):
    old = desk.folder / "cc.sh"
    old.write_text('case "$*" in *-fsanitize-coverage*) exit 1 ;; esac\nexec cc "$@"\n')
    monkeypatch.setenv("CC", f"sh {old}")
    build = with_extension(desk).server(trace=True).build
    assert (build.library, build.instrumented) == ("toy", False)
    assert "does not take -fsanitize-coverage" in build.why_plain


def test_a_library_that_needs_the_optimiser_is_searched_plain(desk):
    inlined = SOURCE.replace("static bool", "inline bool")  # C99 then emits no body to call
    campaign = Campaign(with_extension(desk, inlined), State("toy", 1))
    with contextlib.closing(InlinePool()) as pool:
        list(campaign.run(pool, Budget(cases=1), threading.Event()))
    state = campaign.snapshot()
    assert (state.stats.cases, state.coverage.sources) == (1, [])
    assert "undefined symbol: is_round" in state.coverage.notes[0]


@pytest.mark.parametrize("bundled", [True, False])
def test_plpgsql_statements_are_told_apart_within_a_line(desk, bundled):
    others = (found for found in servers_with("plpgsql") if (found.headers / "plpgsql.h").is_file())
    if not (postgres := find_postgres() if bundled else next(others, None)):
        pytest.skip("no other PostgreSQL with headers is installed")
    subject = desk.subject(ROUTINES, TERMS, pg_config=postgres.pg_config)
    with subject.server(trace=True) as server, server.connect() as admin:
        server.meter.begin(admin)
        admin.execute("SELECT f(1), f(2)")
        admin.execute("CREATE OR REPLACE FUNCTION unused() RETURNS void LANGUAGE plpgsql AS 'BEGIN  END'")
        admin.execute("SELECT unused()")
        marked = [n for n, line in enumerate(BODY.split("\n"), 1) if line.endswith("-- missed")]
        assert missed(server.meter) == {"f(integer)": marked, "unused()": [1]}


def test_a_contract_runs_where_there_are_no_headers(desk, monkeypatch):
    bare = dataclasses.replace(find_postgres(), headers=desk.folder / "none")
    monkeypatch.setattr("kndb_subjects.contract.schema.find_postgres", lambda _: bare)
    with desk.subject(ROUTINES, TERMS).server(trace=True) as server, server.connect() as admin:
        server.meter.begin(admin)
        assert server.meter.notes == [
            "Lines of PL/pgSQL were not followed: the headers of PostgreSQL 18 are not installed."
        ]


def test_workers_and_sittings_add_up_until_the_text_changes(tmp_path):
    def sitting(state, listing, *marks):
        lines = Lines(state)
        for made in marks:
            lines.merge(Harvest(marks={listing.key: {made}}, listings=[listing]))
        lines.save()
        save_state(state, tmp_path)
        return load_state(tmp_path)

    listing = Listing("f()", "PL/pgSQL", "a; b;\nc;\nd;", {1: 2, 2: 1, 3: 1}, {})
    state = sitting(State("t", 1), listing, mark(1, 1), mark(2, 3))
    assert [gap.missed for gap in state.coverage.sources[0].gaps] == [[1], [3]]
    state = sitting(state, listing, mark(1, 2))
    assert [gap.missed for gap in state.coverage.sources[0].gaps] == [[3]]
    state = sitting(state, dataclasses.replace(listing, text="x; y;\nc;\nd;"), mark(3, 4))
    assert [gap.missed for gap in state.coverage.sources[0].gaps] == [[1, 2]]
