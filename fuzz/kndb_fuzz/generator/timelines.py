"""Periods of time whose bounds come from one row of instants, so that they meet, touch and just miss."""

from datetime import datetime, timedelta
from typing import NamedTuple

from kndb_fuzz.generator.case import Case, weighted
from kndb_fuzz.generator.odds import EVENLY, OFTEN, SELDOM
from kndb_fuzz.generator.trees import Cell

_TICK = timedelta(microseconds=1)
_STEPS = (timedelta(days=1), timedelta(days=1), _TICK, 2 * _TICK, timedelta(seconds=1), _TICK * 2**32)
#: The second is what PostgreSQL stores as zero.
_ORIGINS = (datetime(2020, 1, 1), datetime(2000, 1, 1), datetime(1970, 1, 1))
_LEAD = 3  # instants before the origin
_BRACKETS = ("[)", "[)", "[)", "[]", "()", "(]")
#: In steps. None is no end.
_LENGTHS = weighted({1: 8, 0: 3, 2: 4, 3: 2, 5: 1, 12: 1, 150: 1, None: 1})
_NO_START, _NO_END = ("", "-infinity"), ("", "infinity")
_STRAY_RATE = SELDOM  # of periods that leave the script's usual lengths and brackets


class Timeline(NamedTuple):
    origin: datetime
    step: timedelta

    def instant(self, number: int, ticks: int = 0) -> str:
        time = self.origin + (number - _LEAD) * self.step + ticks * _TICK
        return f"{time}+00".removesuffix(" 00:00:00+00")

    def series(self, number: str, length: int, brackets: str) -> str:
        """SQL for the period that starts at the instant which the expression numbers."""
        start, step = f"'{self.instant(0)}'::timestamptz", f"'{self.step // _TICK} microseconds'::interval"
        ends = (f"{start} + ({number}{more}) * {step}" for more in ("", f" + {length}"))
        return f"tstzrange({', '.join(ends)}, '{brackets if length else '[]'}')"


def timeline(case: Case) -> Timeline:
    return case.once("timeline", lambda: Timeline(case.pick(_ORIGINS), case.pick(_STEPS)))


def brackets(case: Case) -> str:
    return case.favourite("brackets", _BRACKETS, 2)


def _start(case: Case) -> int:
    """Near where the script is working, which may drift, or anywhere that a large state has rows."""
    if case.extent and case.chance(EVENLY):
        return case.pick((case.below(case.extent), case.below(case.extent), case.extent - case.below(3), 0))
    focus = case.once(f"focus in {case.extent}", lambda: case.below(case.extent + 1))
    drift = case.settled("drift", (0, 0, 0, 0, 1, -1))
    return focus + drift * (case.rows_made // 2) + case.below(case.settled("width", (3, 5, 9)))


def period(case: Case) -> Cell:
    line, start, stray = timeline(case), _start(case), case.chance(_STRAY_RATE)
    length = case.pick(_LENGTHS) if stray else case.favourite("length", _LENGTHS, 4)
    pair = "[]" if length == 0 else case.pick(_BRACKETS) if stray else brackets(case)
    opening, closing = pair[0], pair[1]
    if length is None:
        form = case.below(8)
        first = case.pick(_NO_START) if form in (2, 3, 4) else line.instant(start)
        last = line.instant(start) if form in (3, 4) else case.pick(_NO_END)
        return {5: "empty", 6: None, 7: "empty"}.get(form, f"{opening}{first},{last}{closing}")
    early, late = (case.below(3) - 1, case.below(3) - 1) if stray and length else (0, 0)
    if line.step <= 2 * _TICK:
        early = late = 0
    return f"{opening}{line.instant(start, early)},{line.instant(start + length, late)}{closing}"


def beside(case: Case, cell: Cell) -> Cell:
    """The same period with other brackets, or with one bound taken from another."""
    other = period(case)
    if not (cell and other and "," in cell and "," in other):
        return other
    (start, end), (other_start, other_end) = cell.split(","), other.split(",")
    if case.chance(OFTEN):
        return f"{case.pick('[(')}{cell[1:-1]}{case.pick(')]')}"
    after = "[" if end[-1] == ")" else "("
    mixed = [f"{start},{other_end}", f"{other_start},{end}", f"{after}{end[:-1]},{other_end}"]
    return case.pick([text for text in mixed if _is_in_order(text)] or [other])


def _is_in_order(text: str) -> bool:
    """ISO times of our era sort as text."""
    start, end = text[1:-1].split(",")
    return not start or not end or (start <= end and "BC" not in text and len(start.partition("-")[0]) <= 4)


def moment(case: Case) -> str:
    """A period that is likely to overlap one row of a slot, and seldom more."""
    line, start = timeline(case), _start(case)
    return f"[{line.instant(start)},{line.instant(start, case.below(2))}]"
