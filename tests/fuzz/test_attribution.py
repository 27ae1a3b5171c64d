"""An internal error is excused if a server with no enforcer raises it too, and never otherwise."""

import math

import pytest
from click.testing import CliRunner

from kndb_cli.replay import replay
from kndb_fuzz.campaigns import outcome
from kndb_fuzz.searching import search
from kndb_fuzz.searching.batches import Batch
from kndb_fuzz.searching.search import Searcher
from kndb_fuzz.searching.timing import run_delayed
from kndb_harness.results import Outcome, Results, Stats
from kndb_harness.running.runner import SCRIPT_SETTINGS, Runner
from kndb_harness.sql.script import parse_script
from kndb_reports.digest import unreduced_in_brief
from kndb_subjects.kndb.benchmark.planted import copy_of_source
from kndb_subjects.kndb.server import Server
from kndb_subjects.kndb.subject import Subject
from kndb_subjects.kndb.targets import EXTERNAL, Target

DELAYS = (10, 40, 200, 1000)  # milliseconds; a busy machine may take long to let the other process run
#: The mutant's error is the race's in SQLSTATE, text, file, line, function and kind of statement.
BUG = """
static void
truncate_badly(Relation rel, const RelFileLocator *locator, char persistence, TransactionId *xid,
               MultiXactId *multi)
{
    if (strstr(debug_query_string, "CASCADE") || (strstr(debug_query_string, "RESTART") && !unlink("fail")))
    {
        errstart(ERROR, NULL);
        errmsg_internal("tuple concurrently updated");
        errfinish("heapam.c", RACE_LINE, "simple_heap_update");
    }
    heap_am->relation_set_new_filelocator(rel, locator, persistence, xid, multi);
}
"""


def by(session):
    return f"\n-- session: {session}\nSET SESSION AUTHORIZATION kndb_owner;\n"


def race(table="fact"):
    """CREATE INDEX CONCURRENTLY lets go of the table before it commits, and TRUNCATE rebuilds its index."""
    return f"""{by("old")} BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1;
        {by("ddl")} CREATE INDEX CONCURRENTLY ON {table} (value); {by("b")} TRUNCATE {table};
        {by("old")} COMMIT;"""


def lose_the_race(runner, script, prepare=lambda: None):
    """A history in which the TRUNCATE that waited has failed."""
    for delay in DELAYS:
        prepare()
        history = run_delayed(runner, script, delay, quick=True)
        if any(event.waited and not event.ok for event in history.events):
            return history
    pytest.fail("no delay showed the race")


FAILS_ALWAYS = f"{by('main')} TRUNCATE fact CASCADE;"
FAILS_ONCE = f"{by('main')} TRUNCATE fact RESTART IDENTITY;"  # while there is a file named "fail"


@pytest.fixture(scope="module")
def line():
    """Of PostgreSQL's source, from which the race raises its error on a table with no enforcer."""
    with Server(Target("heap"), settings=SCRIPT_SETTINGS) as server, Runner(server) as runner:
        (failed,) = (e for e in lose_the_race(runner, parse_script(race())).events if not e.ok)
    assert (failed.step.sql, failed.message) == ("TRUNCATE fact", "tuple concurrently updated")
    return failed.site.line


@pytest.fixture(scope="module")
def searcher(tmp_path_factory, line):
    flags = f"-O0 -include unistd.h -DRACE_LINE={line}"
    source = copy_of_source(tmp_path_factory.mktemp("errors") / "extension", flags)
    text = (file := source / "common" / "handler.c").read_text()
    start, place = "void\n_PG_init(void)", "\tbuild_override_callbacks(&epistemic_am);\n"
    assert text.count(start) == text.count(place) == 1
    text = text.replace(start, f"extern const char *debug_query_string;{BUG}{start}")
    file.write_text(
        text.replace(place, f"{place}epistemic_am.relation_set_new_filelocator = truncate_badly;\n")
    )
    with Searcher(Subject(Target(EXTERNAL, extension_dir=source))) as running:
        yield running


@pytest.fixture
def conclude(searcher, monkeypatch):
    """The results of a search that draws these scripts, and is unlucky in their timing."""

    def run(*texts):
        scripts = [parse_script(text) for text in texts]
        unlucky = list(scripts)

        def run_unluckily(runner, script, delay, *, quick):
            if script in unlucky:
                unlucky.remove(script)
                return lose_the_race(runner, script, (runner.server.cluster.data / "fail").touch)
            return run_delayed(runner, script, delay, quick=quick)

        monkeypatch.setattr(search, "run_delayed", run_unluckily)
        monkeypatch.setattr(searcher, "_drawn", lambda *_: scripts)
        empty = frozenset()
        harvest = searcher.search(Batch(searcher.subject, "1", 9, math.inf, (), empty, (), empty, 0))
        sightings = [sighting for sighting, _ in harvest.sightings.values()]
        stats = Stats(statements=1, reached_target=1, cases=len(scripts))
        results = Results(target="mutant", findings=harvest.findings, sightings=sightings, stats=stats)
        outcome.conclude(results, fuzzed=True)
        return results

    return run


def test_a_race_of_postgresqls_own_is_listed_each_time_and_decides_nothing(conclude):
    own_table = f"{by('main')} CREATE TABLE mine (LIKE fact) USING epistemic;"
    results = conclude(race(), own_table + race("mine"))
    assert (results.outcome, results.findings) == (Outcome.HELD, [])
    assert [(sighting.count, sighting.upstream) for sighting in results.sightings] == [(2, 2)]
    assert "PostgreSQL's own" in unreduced_in_brief(results)


def test_a_steady_error_of_the_enforcers_does_not_hide_behind_it(conclude):
    results = conclude(race() + FAILS_ALWAYS)
    (finding,) = results.findings
    assert (results.outcome, finding.flaky, finding.steps) == (Outcome.ESCAPED, False, 1)
    assert [(sighting.origin, sighting.upstream) for sighting in results.sightings] == [(finding.origin, 1)]


def test_an_error_that_never_comes_back_is_inconclusive_and_says_what_to_run(conclude, monkeypatch):
    monkeypatch.setattr(search, "_REPLAYS_OF_A_FLAKY_ONE", 2)
    results = conclude(race() + FAILS_ONCE)
    (finding,) = results.findings
    assert (results.outcome, finding.flaky) == (Outcome.INCONCLUSIVE, True)
    finding.evidence.replay = "kndb-fuzz replay it.sql --repeat 100"
    outcome.conclude(results, fuzzed=True)
    assert "in 1 of 1 fuzzed scripts, and in 0 of 2 replays" in results.reason
    assert "run `kndb-fuzz replay it.sql --repeat 100`" in results.reason


def test_replay_repeats_a_script_and_says_whose_error_it_is(tmp_path):
    (tmp_path / "race.sql").write_text(
        race() + f"{by('main')} INSERT INTO fact (entity_id, attribute, ep_confidence) VALUES (1, 'a', 0.5);"
    )
    result = CliRunner().invoke(replay, [str(tmp_path / "race.sql"), "--repeat", "4"], standalone_mode=False)
    assert "of 4 runs: progress: an internal error was raised" in result.output
    assert "PostgreSQL's own" in result.output and result.return_value == 0
