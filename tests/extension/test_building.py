import dataclasses
import shutil
import subprocess

import psycopg
import pytest

from kndb_harness.build import build_target
from kndb_harness.cluster import Cluster
from kndb_harness.paths import bundled
from kndb_harness.servers.build import compiler_for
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


def test_a_server_that_was_built_against_an_old_glibc_can_be_built_for(postgres, tmp_path):
    (tmp_path / "pg_config.h").write_text("#define HAVE_XLOCALE_H 1\n")
    command = [*compiler_for(dataclasses.replace(postgres, headers=tmp_path)), "-fsyntax-only", "-xc", "-"]
    assert subprocess.run(command, input=b"#include <xlocale.h>\nlocale_t here;").returncode == 0


def test_plain_install_is_hardened_even_after_a_test_build(make, tmp_path):
    assert make("TARGET=paper", "TRACE=1").returncode == 0
    assert make("install", f"DESTDIR={tmp_path / 'root'}").returncode == 0

    installed = {path.name: path for path in (tmp_path / "root").rglob("*") if path.is_file()}
    scripts = {"epistemic--1.0.sql", "epistemic--1.0--1.1.sql", "epistemic--1.1--1.2.sql"}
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
