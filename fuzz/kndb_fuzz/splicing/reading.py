"""Reads folders of files that were written for psql, and keeps what may be spliced."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from kndb_fuzz.splicing.passages import Passage, Passages, noted, passages_in
from kndb_fuzz.splicing.vetting import objection
from kndb_harness.errors import InputError
from kndb_harness.files.textfile import MAX_SETUP_BYTES, read_text
from kndb_harness.sql.dumps import pieces

_COMMAND = "a psql command"
_MISREAD = "has a byte that is not UTF-8"
_TOO_LONG = "too long"
_APART = "has nothing to do with a table that is changed"
_MAX_LENGTH = 3000  # of a statement; this also bounds the depth of its tree
_MAX_BRACKETS = 60
_ATOMIC = re.compile(r"(?is)create\b.*\bbegin\s+atomic\b")
_ENDED = re.compile(r"(?i)(;|\batomic)\s*end\s*;?$")


class Reading(NamedTuple):
    passages: Passages
    files: int
    kept: int  # statements
    dropped: Counter[str]  # by reason
    skipped: list[str]  # why, for each file that could not be read

    def summary(self) -> str:
        total = self.kept + self.dropped.total()
        files = f"{self.files:,} file{'s' if self.files > 1 else ''}"
        lines = [f"Splicing {self.kept:,} of {total:,} statements from {files}."]
        lines += (f"{count:>9,} dropped: {why}" for why, count in self.dropped.most_common())
        return "\n".join((*lines, *(f"  Skipped {why}" for why in self.skipped)))


def read_folders(folders: Sequence[Path]) -> Reading:
    passages: list[Passage] = []
    files, kept, dropped, skipped = 0, 0, Counter[str](), list[str]()
    for folder in dict.fromkeys(folders):
        before = len(passages)
        for path in _files(folder):
            try:
                text = read_text(path, max_bytes=MAX_SETUP_BYTES, lenient=True)
            except InputError as error:
                skipped.append(str(error))
                continue
            notes = list(map(noted, _harmless(text, dropped)))
            found, used = passages_in(notes)
            passages += found
            files, kept = files + 1, kept + used
            dropped[_APART] += len(notes) - used
        if len(passages) == before:
            reasons = "; ".join((*skipped, *(f"{n} dropped: {why}" for why, n in (+dropped).most_common())))
            raise InputError(
                f"--splice {folder}: there is no statement that can be spliced ({reasons or 'no SQL'})."
            )
    return Reading(Passages.of(passages), files, kept, +dropped, skipped)


def _files(folder: Path) -> list[Path]:
    if not folder.is_dir():
        raise InputError(f"--splice {folder}: there is no such folder.")
    paths = sorted(path for path in folder.rglob("*") if path.suffix.lower() == ".sql" and path.is_file())
    if not paths:
        raise InputError(f"--splice {folder}: there is no .sql file in this folder.")
    return paths


def _harmless(text: str, dropped: Counter[str]) -> Iterator[str]:
    routines: set[str] = set()
    for sql in _statements(text):
        if why := _unreadable(sql) or objection(sql, routines):
            dropped[why] += 1
            continue
        if (note := noted(sql)).kind == "CreateFunctionStmt":
            routines.add(note.defines)
        yield sql


def _unreadable(sql: str) -> str:
    if sql.startswith("\\"):
        return _COMMAND
    if len(sql) > _MAX_LENGTH or sql.count("(") > _MAX_BRACKETS:
        return _TOO_LONG
    return _MISREAD if "\ufffd" in sql else ""


def _statements(text: str) -> Iterator[str]:
    """Without their semicolons and COPY data. A body in standard SQL has semicolons of its own."""
    opened = None
    for start, end, _ in pieces(text):
        sql = text[start if opened is None else opened : end].strip()
        if len(sql) <= _MAX_LENGTH and _ATOMIC.match(sql) and not _ENDED.search(sql):
            opened = start if opened is None else opened
            continue
        opened = None
        if sql := sql.removesuffix(";").rstrip():
            yield sql
    if opened is not None:
        yield text[opened:]
