"""A campaign from Python, as docs/python.md shows it."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from kndb_fuzz.campaigns.job import run_campaign
from kndb_harness.errors import InputError
from kndb_subjects.kndb.subject import Subject
from kndb_subjects.kndb.targets import Target

ROOT = Path(__file__).parents[2]


def test_the_documented_program(kndb):
    shutil.copytree(ROOT / "examples/retention", kndb.folder, dirs_exist_ok=True)
    program = re.search(r"```python\n(.*?)```", (ROOT / "docs/python.md").read_text(), re.DOTALL)[1]
    (kndb.folder / "mine.py").write_text(program)
    done = subprocess.run([sys.executable, "mine.py"], cwd=kndb.folder, capture_output=True, text=True)
    assert done.stdout.startswith("escaped ") and "kndb-fuzz script" in done.stdout, done.stderr
    assert kndb.read(out="kndb-out/run")["stats"]["cases"] == 20


@pytest.mark.parametrize("options", [{"seconds": 1, "cases": 1}, {"jobs": 0}, {"corpus": ["nowhere"]}])
def test_bad_arguments_are_refused_before_anything_starts(options, tmp_path):
    with pytest.raises(InputError, match=next(iter(options))):
        run_campaign(Subject(Target("heap")), out=tmp_path / "out", **options)
    assert not (tmp_path / "out").exists()
