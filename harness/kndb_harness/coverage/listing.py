"""A piece of an enforcer's source, and the lines of it that never ran."""

import functools
import hashlib
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass

from kndb_harness.results import Gap, Source

_MARKS_IN_A_LINE = 1 << 20
_MAX_LINE = 300  # characters; generated code may have a whole table on one
_MAX_CONTINUATION = 8
_ENDINGS = (";", "{", "}", ":", "then", "loop", "begin")


def mark(line: int, statement: int = 0) -> int:
    """Says that something on this line ran. Marks mean the same on every machine."""
    return line * _MARKS_IN_A_LINE + statement


@dataclass(frozen=True)
class Listing:
    name: str  # of a C file, or of a PL/pgSQL function
    language: str
    text: str
    needs: dict[int, int]  # for each line with code, how many marks show that all of it ran
    functions: dict[int, str]  # in C, the function that each such line is in

    @functools.cached_property
    def key(self) -> str:
        """Marks that were made on another text must not count for this one."""
        return f"{self.name} {hashlib.sha256(self.text.encode()).hexdigest()[:12]}"

    def coverage(self, marks: Iterable[int]) -> Source:
        made = Counter(found // _MARKS_IN_A_LINE for found in marks)
        runs: list[list[int]] = [[]]
        for line in sorted(self.needs):
            ran = made[line] >= self.needs[line]
            if runs[-1] and (ran or self.functions.get(line) != self.functions.get(runs[-1][-1])):
                runs.append([])
            if not ran:
                runs[-1].append(line)
        lines = ["", *self.text.split("\n")]
        gaps = [self._gap(run, lines) for run in runs if run]
        return Source(self.name, self.language, len(self.needs), sum(map(len, runs)), gaps)

    def _gap(self, missed: list[int], lines: list[str]) -> Gap:
        """With the line that leads to it, mostly its condition, and the rest of its last statement."""
        first, last = missed[0], missed[-1]
        leads = (n for n in range(first - 1, max(0, first - 4), -1) if lines[n].strip() not in ("", "{"))
        first = next(leads, first)
        limit = min(last + _MAX_CONTINUATION, len(lines) - 1)
        while last < limit and last + 1 not in self.needs:
            if lines[last].rstrip().lower().endswith(_ENDINGS):
                break
            last += 1
        text = [line.rstrip()[:_MAX_LINE] for line in lines[first : last + 1]]
        return Gap(first, text, missed, self.functions.get(missed[0], ""))


#: Something that has run: its line, and in PL/pgSQL the number of its statement.
Hit = tuple[Listing, int, int]
