"""`pytest attacks/` as a user runs it."""

import subprocess
import sys

import pytest

from kndb_harness.files.store import load_results
from kndb_harness.results import Outcome
from kndb_harness.script import load_script


@pytest.fixture
def run_pytest(pytestconfig, postgres):
    def run(*words):
        command = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", *words]
        command += [f"--pg-config={pytestconfig.option.pg_config}"] * bool(pytestconfig.option.pg_config)
        return subprocess.run(command, cwd=pytestconfig.rootpath, capture_output=True, text=True, timeout=300)

    return run


def test_a_mutant_fails_its_attacks_and_the_workers_share_one_report(run_pytest, attacks, tmp_path):
    done = run_pytest(
        *("attacks/test_copy.py", "-k", "copy_text or copy_single_row", "-n", "2"),
        *("--target=paper", "--without=multi_insert", f"--report={tmp_path}"),
    )
    assert "1 failed, 1 passed" in done.stdout
    assert "expected blocked, got escaped" in done.stdout
    results = load_results(tmp_path)
    assert (results.target, results.outcome) == ("paper-without-multi_insert", Outcome.ESCAPED)
    assert [(c.attack, c.verdict) for c in results.matrix] == [
        ("copy-text", "escaped"),
        ("copy-single-row", "blocked"),
    ]
    assert results.matrix[0].evidence.replay.endswith("copy-text.sql --target paper --without multi_insert")
    assert load_script(tmp_path / "attacks/copy-text.sql") == attacks["copy-text"].script
    assert results.targets[0].library_sha256[:12] in (tmp_path / "index.html").read_text()


def test_an_attack_that_cannot_run_is_inconclusive_in_the_report(run_pytest, monkeypatch, tmp_path):
    monkeypatch.setenv("CC", "no-such-compiler")
    done = run_pytest("attacks/test_insert.py", "--target=paper", f"--report={tmp_path}")
    assert done.returncode == pytest.ExitCode.TESTS_FAILED
    results = load_results(tmp_path)
    assert results.outcome == Outcome.INCONCLUSIVE
    assert all("No C compiler" in cell.reason for cell in results.matrix)


def test_an_unknown_guard_is_a_usage_error(run_pytest):
    done = run_pytest("attacks", "--without=luck")
    assert done.returncode == pytest.ExitCode.USAGE_ERROR
    assert "has no guard 'luck'" in done.stderr
