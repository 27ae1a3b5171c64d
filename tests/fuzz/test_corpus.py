"""The corpus gives its recorded verdict on every target, and its scripts run outside our runner."""

import subprocess

import pytest

from kndb_fuzz.batches import Subject
from kndb_fuzz.corpus import load_corpus
from kndb_fuzz.matrix import replayed
from kndb_fuzz.reproducer import isolation_spec
from kndb_fuzz.search import server_for
from kndb_harness.observer import Observer
from kndb_harness.oracle import DESCRIPTIONS
from kndb_harness.paths import bundled
from kndb_harness.results import Verdict
from kndb_harness.runner import Runner
from kndb_harness.sql.incidents import Incident
from kndb_harness.targets import BUILT_IN, Target

CORPUS = load_corpus([bundled("corpus")])


@pytest.mark.parametrize("name", BUILT_IN)
def test_recorded_verdicts(name):
    with server_for(Subject(Target(name))) as server, Runner(server) as runner:
        verdicts = {
            entry.name: replayed(entry.name, entry.script, runner, None, quick=True).verdict
            for entry in CORPUS
        }
    assert verdicts == {entry.name: entry.recorded_verdicts[name] for entry in CORPUS}
    assert Verdict.INCONCLUSIVE not in verdicts.values()
    assert name != "heap" or Verdict.BLOCKED not in verdicts.values()
    assert (Verdict.ESCAPED in verdicts.values()) == (name != "hardened")


def test_the_corpus_breaks_every_invariant():
    assert {entry.name.rpartition("-")[0] for entry in CORPUS} == set(DESCRIPTIONS)


def outline(snapshot):
    """All but the clock's part in it."""
    rows = sorted(str(row) for row in snapshot.rows)
    return rows, len(snapshot.audit), snapshot.storage, bool(snapshot.unreadable)


def test_psql_and_isolationtester_leave_the_same_table_as_the_runner():
    used = set()
    with server_for(Subject(Target("paper"))) as server:
        for entry in CORPUS:
            if Incident.CRASH.sql in entry.text:  # only the runner can bring that about
                continue
            with Runner(server) as runner:
                history = runner.run(entry.script)
            server.fresh_database()
            if any(event.others_active for event in history.events):
                command, text = [server.postgres.program("isolationtester"), ""], isolation_spec(entry.script)
            else:
                command, text = [server.postgres.program("psql"), "-X"], entry.text
            subprocess.run(
                command,
                input=text,
                text=True,
                env=server.environment(),
                check=True,
                capture_output=True,
                timeout=60,
            )
            used.add(command[0].name)
            observer = Observer(server)
            assert outline(observer.observe()) == outline(history.end), entry.name
            observer.close()
    assert used == {"psql", "isolationtester"}
