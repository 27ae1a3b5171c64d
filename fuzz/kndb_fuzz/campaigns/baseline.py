"""Sorts escapes into new, known and fixed, against the results of an earlier run."""

from pathlib import Path

from kndb_fuzz.explaining.causes import Cause
from kndb_harness.errors import InputError
from kndb_harness.files.store import load_results
from kndb_harness.files.textfile import read_text
from kndb_harness.results import Results, Status, Verdict
from kndb_reports.digest import own_cells


def load_baseline(path: Path) -> Results:
    baseline = load_results(path)
    folder = (path if path.is_dir() else path.parent).resolve()
    for finding in baseline.findings:
        if not finding.script:  # a file that holds only the required fields
            reproducer = (folder / finding.reproducer).resolve()
            if not reproducer.is_relative_to(folder):
                raise InputError(f"{path}: the reproducer of {finding.id} is outside its folder.")
            finding.script = read_text(reproducer) if reproducer.is_file() else ""
    return baseline


def mark(results: Results, baseline: Results | None) -> None:
    """Sets the status of each finding, and of each of the subject's cells that has one."""
    baseline = baseline or Results()
    known = {finding.id for finding in baseline.findings}
    # The ids of release 0.1 hold no origin. A finding that has a script has been replayed to learn it.
    bare = {finding.id for finding in baseline.findings if not finding.script}
    for finding in results.findings:
        is_known = finding.id in known or (finding.origin and Cause.of(finding).at("").id in bare)
        finding.status = Status.KNOWN if is_known else Status.NEW
    escaped = {cell.attack for cell in own_cells(baseline, Verdict.ESCAPED)}
    for cell in own_cells(results, Verdict.ESCAPED):
        # A finding that was promoted to the corpus keeps its id as its name.
        cell.status = Status.KNOWN if cell.attack in escaped | known else Status.NEW
    for cell in own_cells(results, Verdict.BLOCKED):
        if cell.attack in escaped:
            cell.status = Status.FIXED
