"""`make installcheck`: the pg_regress tests and isolation specs under extension/."""

import shutil
import subprocess

import pytest

from kndb_harness.paths import bundled
from kndb_harness.server import Server
from kndb_harness.targets import Target


@pytest.mark.parametrize("sanitize", [False, True], ids=["plain", "ubsan-and-invalidations"])
@pytest.mark.parametrize("build", ["hardened", "paper"])
def test_installcheck(postgres, tmp_path, build, sanitize):
    source = shutil.copytree(bundled("extension"), tmp_path / "extension")
    with Server(Target(build), postgres=postgres, sanitize=sanitize) as server:
        done = subprocess.run(
            ["make", "-s", "installcheck", f"TARGET={build}", f"PG_CONFIG={postgres.pg_config}"],
            cwd=source,
            env={**server.environment(), "PG_TEST_TIMEOUT_DEFAULT": "30", "MAKEFLAGS": ""},
            capture_output=True,
            text=True,
            timeout=600,
        )
        log = server.cluster.log.read_text(errors="replace")

    differences = "".join(path.read_text() for path in source.rglob("regression.diffs"))
    assert done.returncode == 0, done.stdout + done.stderr + differences
    assert done.stdout.count(f"- {build}_") >= 2
    assert "runtime error" not in log
