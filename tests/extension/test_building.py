import shutil
import subprocess

import psycopg
import pytest

from kndb_harness.build import build_target
from kndb_harness.cluster import Cluster
from kndb_harness.paths import bundled
from kndb_harness.targets import Target


@pytest.fixture
def make(postgres, tmp_path):
    source = shutil.copytree(bundled("extension"), tmp_path / "extension")

    def make(*words):
        command = ["make", "-s", f"PG_CONFIG={postgres.pg_config}", "with_llvm=no", *words]
        return subprocess.run(command, cwd=source, capture_output=True, text=True, timeout=300)

    return make


@pytest.mark.parametrize(
    ("option", "message"),
    [
        ("WITHOUT=rulez", 'no guard is named "rulez"'),
        ("TARGET=heap", "must be hardened or paper"),
        ("PG_CONFIG=true", "not the pg_config of PostgreSQL 18"),
    ],
)
def test_a_bad_option_is_named(make, option, message):
    done = make(option)
    assert done.returncode != 0
    assert message in done.stderr


def test_plain_install_is_hardened_even_after_a_test_build(make, tmp_path):
    assert make("TARGET=paper", "TRACE=1").returncode == 0
    assert make("install", f"DESTDIR={tmp_path / 'root'}").returncode == 0

    installed = {path.name: path for path in (tmp_path / "root").rglob("*") if path.is_file()}
    scripts = {"epistemic--1.0.sql", "epistemic--1.0--1.1.sql"}
    assert set(installed) == {"epistemic.so", "epistemic.control", *scripts}
    library = installed["epistemic.so"].read_bytes()
    assert b"epistemic entitlement" in library
    assert b"epistemic_trace" not in library


def test_hardened_refuses_to_load_late(postgres):
    folder = build_target(Target("hardened"), postgres).folder
    paths = {"dynamic_library_path": f"{folder}:$libdir", "extension_control_path": f"{folder}:$system"}
    with Cluster(postgres, paths) as cluster, cluster.connect() as admin:
        for _ in range(2):  # a failed load must not count as done
            with pytest.raises(psycopg.errors.ObjectNotInPrerequisiteState, match="shared_preload_libraries"):
                admin.execute("CREATE EXTENSION epistemic")
