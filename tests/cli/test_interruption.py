"""A campaign that is stopped, killed or short of a worker loses nothing and leaves nothing running."""

import os
import signal

import pytest
from distributed import Client, LocalCluster

FUZZ = ("run", "--no-attacks", "--no-corpus", "--compare", "none", "--seed", 1, "--out", "out")
MUTANT = (*FUZZ, "--without", "rules")


def start_and_find(kndb, *words, **options):
    process = kndb.start(*MUTANT, "--time", "1h", *words, **options)
    kndb.wait_for(lambda: list(kndb.folder.glob("out/findings/*.sql")) or process.poll(), "a finding")
    return process


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_writes_the_report(kndb, number):
    process = start_and_find(kndb, start_new_session=True)
    assert "Another run is writing" in kndb(*FUZZ, expect=2)
    running = kndb.processes()
    os.killpg(process.pid, number)
    output = process.communicate(timeout=120)[0]
    assert process.returncode == 1 and "Traceback" not in output, output
    assert kndb.read()["stopped"] == "it was interrupted" and kndb.read()["findings"]
    assert not any(map(os.path.exists, running[1]))
    kndb.wait_until_gone(*running)


def test_resume_after_kill_9(kndb):
    process = start_and_find(kndb, "--jobs", 2)
    running = kndb.processes()
    process.kill()
    kndb.wait_until_gone(*running)
    saved = kndb.read("state.json")
    assert "not on hardened." in kndb(*FUZZ, "--resume", expect=2)
    kndb(*MUTANT, "--resume", "--cases", 3, expect=1)
    results = kndb.read()
    assert results["stats"]["cases"] == saved["stats"]["cases"] + 3
    assert {f["id"] for f in results["findings"]} >= {f["id"] for f in saved["findings"]} != set()


def test_dask_goes_on_when_a_worker_is_killed(kndb):
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
    }
    with LocalCluster(**options, env={"KNDB_TEST_MARK": kndb.mark}) as cluster, Client(cluster) as client:
        pids = client.run(os.getpid)
        process = kndb.start(*MUTANT, "--cases", 50, "--scheduler", cluster.scheduler_address)
        kndb.wait_for(lambda: list(kndb.folder.glob("out/findings/*.sql")) or process.poll(), "a finding")
        busy = kndb.wait_for(
            lambda: [w for w, tasks in client.processing().items() if tasks], "a busy worker"
        )
        os.kill(pids[busy[0]], signal.SIGKILL)
        output = process.communicate(timeout=400)[0]
        assert process.returncode == 1, output
        kndb.wait_for(lambda: not kndb.processes()[1], "the workers' servers to stop")
    results = kndb.read()
    ids = [finding["id"] for finding in results["findings"]]
    assert (results["stats"]["cases"], results["stopped"]) == (50, "the case limit was reached")
    assert ids and len(ids) == len(set(ids)) and kndb.read("state.json")["features"]
