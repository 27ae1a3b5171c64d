"""Script files, read with KNDB's roles."""

from pathlib import Path

from kndb_harness.sql import script
from kndb_subjects.kndb.roles import CAST


def load_script(path: Path) -> script.Script:
    return script.load_script(path, CAST)


def parse_script(text: str, path: Path | str = "script") -> script.Script:
    return script.parse_script(text, path, CAST)
