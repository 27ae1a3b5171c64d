"""The corpus: reduced reproducers as plain SQL, replayed on every run and mutated by the fuzzer."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from kndb_harness.errors import InputError
from kndb_harness.files.textfile import read_text, write_text
from kndb_harness.results import Finding, Verdict
from kndb_harness.sql.script import Cast, Script, parse_script

_HEADER_LINE = re.compile(r"^-- \| (.*)$", re.MULTILINE)
_VERDICTS = "verdicts:"


@dataclass(frozen=True)
class Entry:
    name: str
    text: str
    script: Script

    @property
    def title(self) -> str:
        return next(iter(_HEADER_LINE.findall(self.text)), "")

    @property
    def recorded_verdicts(self) -> dict[str, Verdict]:
        """By target, as they were when it was promoted."""
        line = next((line for line in _HEADER_LINE.findall(self.text) if line.startswith(_VERDICTS)), "")
        return {target: Verdict(verdict) for target, verdict in re.findall(r"([\w-]+)=([\w-]+)", line)}


def load_corpus(folders: Iterable[Path], cast: Cast) -> list[Entry]:
    entries: dict[str, Entry] = {}
    for folder in folders:
        if not folder.is_dir():
            raise InputError(f"The corpus folder {folder} does not exist.")
        for path in sorted(path for path in folder.iterdir() if path.suffix.lower() == ".sql"):
            text = read_text(path)
            entry = Entry(path.stem, text, parse_script(text, path, cast))
            while entries.setdefault(entry.name, entry).script != entry.script:
                entry = Entry(f"{entry.name}+", text, entry.script)  # another script has that name
    return list(entries.values())


def promote(finding: Finding, folder: Path) -> Path:
    if finding.flaky:
        raise InputError(f"{finding.id} is flaky, so it would make a test that cannot be trusted.")
    if not re.fullmatch(r"\w[\w-]*", finding.id):
        raise InputError(f"{finding.id!r} is not a finding's id.")
    path = folder / f"{finding.id}.sql"
    if path.exists() and parse_script(read_text(path), path) != parse_script(finding.script, finding.id):
        raise InputError(f"{path} already holds another script for this cause. Delete it to replace it.")
    header, gap, steps = finding.script.partition("\n\n")
    verdicts = " ".join(f"{target}={verdict}" for target, verdict in finding.verdicts.items())
    write_text(path, f"{header}\n-- | {_VERDICTS}  {verdicts}{gap}{steps}")
    return path
