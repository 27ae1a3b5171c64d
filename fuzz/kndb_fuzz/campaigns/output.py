"""The output folder of a run: who holds it, and the reproducers in it."""

import contextlib
import re
import shutil
from collections.abc import Iterator
from pathlib import Path

from filelock import FileLock, Timeout

from kndb_fuzz.campaigns.state import STATE_FILE
from kndb_fuzz.searching.reproducer import isolation_spec
from kndb_fuzz.subject import Subject
from kndb_harness.errors import InputError
from kndb_harness.files.textfile import write_text
from kndb_harness.results import Finding
from kndb_harness.sql.script import parse_script

_OURS = (
    "results.json",
    STATE_FILE,
    "index.html",
    "junit.xml",
    "results.sarif",
    "summary.md",
    "findings",
    "attacks",
)


@contextlib.contextmanager
def claimed(folder: Path) -> Iterator[None]:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock = FileLock(folder / ".lock").acquire(timeout=0)
    except Timeout:
        raise InputError(f"Another run is writing to {folder}. Choose another --out.") from None
    except OSError as error:
        raise InputError(f"{folder}: cannot be written to: {error.strerror}.") from None
    with lock:
        if not _holds_a_run(folder) and (theirs := [name for name in _OURS if (folder / name).exists()]):
            raise InputError(
                f"{folder} has its own {theirs[0]}, which a run would replace. Choose another --out."
            )
        yield


def _holds_a_run(folder: Path) -> bool:
    return (folder / STATE_FILE).exists() or (folder / "results.json").exists()


def set_aside(folder: Path) -> None:
    """A run that does not resume keeps the one before it in `previous`."""
    if _holds_a_run(folder):
        (folder / "previous").mkdir(exist_ok=True)
        for name in _OURS:
            older = folder / "previous" / name
            shutil.rmtree(older) if older.is_dir() else older.unlink(missing_ok=True)
            if (folder / name).exists():
                (folder / name).rename(older)


def save_finding(finding: Finding, folder: Path, subject: Subject) -> None:
    # The id may come from a baseline, which is anyone's file.
    name = re.sub(r"[^\w-]", "_", finding.id)
    finding.reproducer = f"findings/{name}.sql"
    write_text(folder / finding.reproducer, finding.script)
    if finding.spec and (spec := isolation_spec(parse_script(finding.script), subject)):
        finding.spec = f"findings/{name}.spec"
        write_text(folder / finding.spec, spec)
