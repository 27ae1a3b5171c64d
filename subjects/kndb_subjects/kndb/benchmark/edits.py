"""Small mechanical changes to C source: a comparison, a connective, a bound, a dropped call."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

_NOT_CODE = re.compile(
    r"""/\*.*?\*/|"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'|^#(?:[^\n\\]|\\.)*""", re.DOTALL | re.MULTILINE
)
#: The project's style puts a space on both sides of each, which tells them from `->` and the like.
_SWAPS = {"<": "<=", "<=": "<", ">": ">=", ">=": ">", "==": "!=", "!=": "==", "&&": "||", "||": "&&"}
_OPERATOR = re.compile(r"(?<= )(?:[<>]=?|[=!]=|&&|\|\|)(?=\s)")
_BOUND = re.compile(r" [+-] 1\b")
_CALL = re.compile(r"^\t+((?:\(void\) )?(\w+)\([^;{}]*\));$", re.MULTILINE)
#: Dropping one of these changes nothing that a query could show, or does not compile.
_IDLE = re.compile(r"Assert|pfree|list_free|stress_caches|CHECK_FOR_INTERRUPTS|PG_|if$|for$|while$|foreach")


class Edit(NamedTuple):
    file: str  # relative to the extension's folder
    line: int
    start: int
    old: str
    new: str

    def __str__(self) -> str:
        old = " ".join(self.old.split())
        change = (
            f"{old} becomes {self.new}" if old in _SWAPS else f"without {old.partition('(')[0] or old[:40]}"
        )
        return f"{self.file}:{self.line}: {change}"

    def apply(self, folder: Path) -> None:
        text = (folder / self.file).read_text()
        (folder / self.file).write_text(text[: self.start] + self.new + text[self.start + len(self.old) :])


def edits_in(file: str, text: str) -> Iterator[Edit]:
    code = _NOT_CODE.sub(lambda found: re.sub(r"[^\n]", "_", found[0]), text)
    changes = [(found.span(), _SWAPS[found[0]]) for found in _OPERATOR.finditer(code)]
    changes += ((found.span(), "") for found in _BOUND.finditer(code))
    changes += ((found.span(1), "(void) 0") for found in _CALL.finditer(code) if not _IDLE.match(found[2]))
    for (start, end), new in sorted(changes):
        yield Edit(file, 1 + text.count("\n", 0, start), start, text[start:end], new)


def all_edits(folder: Path) -> list[Edit]:
    """Of what the hardened build compiles."""
    files = sorted((*folder.glob("hardened/*.c"), *folder.glob("common/*.c")))
    return [
        edit
        for file in files
        if file.name not in ("stress.c", "trace.c")
        for edit in edits_in(str(file.relative_to(folder)), file.read_text())
    ]
