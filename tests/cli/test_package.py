"""The wheel does the whole job away from the checkout."""

import json
import os
import subprocess
import sys
import zipfile
from pathlib import Path

ROOT = Path(__file__).parents[2]


def test_the_wheel(tmp_path):
    build = [sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path, ROOT]
    subprocess.run(build, check=True, capture_output=True)
    (wheel,) = tmp_path.glob("*.whl")
    names = zipfile.ZipFile(wheel).namelist()
    assert all(name.startswith("kndb_") for name in names)
    assert not any(name.endswith((".so", ".o", ".pyc")) for name in names)

    site = tmp_path / "site"
    install = [sys.executable, "-m", "pip", "install", "--no-deps", "--no-index", "--target", site, wheel]
    subprocess.run(install, check=True, capture_output=True)
    options = {
        "cwd": tmp_path,
        "env": {**os.environ, "PYTHONPATH": str(site)},
        "capture_output": True,
        "text": True,
    }
    where = "from kndb_harness.paths import bundled; print(bundled('extension'))"
    assert subprocess.run([sys.executable, "-c", where], **options).stdout.startswith(str(site))

    job = ["run", "--as", "owner", "--compare", "none", "--cases", "5", "--seed", "1", "--out", "out"]
    done = subprocess.run([site / "bin/kndb-fuzz", *job], **options)
    assert done.returncode == 0, done.stdout + done.stderr
    results = json.loads((tmp_path / "out/results.json").read_text())
    assert {"corpus"} < {cell["family"] for cell in results["matrix"]}
    assert results["stats"]["cases"] == 5 and "<style" in (tmp_path / "out/index.html").read_text()
