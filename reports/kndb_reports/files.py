"""Writes the report files."""

import os
import secrets
from pathlib import Path

from kndb_harness.results import Results
from kndb_reports.junit import render_junit
from kndb_reports.markdown import render_markdown
from kndb_reports.page import render_page
from kndb_reports.sarif import render_sarif


def write_reports(results: Results, out_dir: Path) -> Path:
    """Write index.html and junit.xml, and return the path of the first."""
    out_dir.mkdir(parents=True, exist_ok=True)
    index = out_dir / "index.html"
    _replace(index, render_page(results))
    _replace(out_dir / "junit.xml", render_junit(results))
    return index


def write_verdict(results: Results, out_dir: Path) -> None:
    """Write results.sarif and summary.md, for a run that has an outcome."""
    if results.outcome is not None:
        _replace(out_dir / "results.sarif", render_sarif(results))
        _replace(out_dir / "summary.md", render_markdown(results))


def _replace(path: Path, content: str) -> None:
    """A full disk or a kill leaves the previous report whole."""
    # Not tempfile: its files ignore the umask, and a report is there for others to read.
    draft = path.with_name(f".{path.name}.{secrets.token_hex(4)}")
    try:
        with draft.open("xb") as file:
            file.write(content.encode())
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
