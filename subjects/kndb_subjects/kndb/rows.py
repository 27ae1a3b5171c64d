"""A row of the table as plain values, and the arithmetic of its time ranges."""

import datetime
import functools
import hashlib
import math
import operator
import re
import struct
from collections import Counter
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple, TypeVar

#: A bound is (instant, nudge). The nudge is +1 or -1 where the instant itself is left out.
Bound = tuple[float, int]

_INFINITY = 1 << 80  # PostgreSQL's 'infinity' is an instant, and an absent bound lies beyond it
_RANGE = re.compile(r'([\[(])"?([^",]*)"?,"?([^",]*)"?([\])])')
_INSTANT = re.compile(r"(\d{4,})-(\d\d)-(\d\d)(?: (\d\d):(\d\d):(\d\d)(?:\.(\d{1,6}))?\+00)?( BC)?")
_DAYS_IN_400_YEARS = 146_097
_YEAR_1, _MICROSECOND = datetime.datetime(1, 1, 1, tzinfo=datetime.UTC), datetime.timedelta(microseconds=1)
_YEAR_1_BEGINS = (_DAYS_IN_400_YEARS + 1) * 86_400 * 10**6
_LONGEST_VALUE = 80
T = TypeVar("T", bound=Hashable)


class Span(NamedTuple):
    lower: Bound
    upper: Bound
    text: str

    @property
    def brief(self) -> str:
        """Its text without the times that are midnight."""
        return self.text.replace(" 00:00:00+00", "").replace('"', "")

    def overlaps(self, other: "Span") -> bool:
        (lower, upper, _), (start, end, _) = self, other
        return lower <= end and start <= upper and lower <= upper and start <= end


ALL_TIME = Span((-math.inf, 0), (math.inf, 0), "(,)")
EMPTY = Span((math.inf, 0), (-math.inf, 0), "empty")


class Row(NamedTuple):
    entity_id: int | None
    attribute: str | None
    value: str | None
    sources: tuple[str | None, ...] | None
    valid_time: Span | None
    sys_time: Span | None
    kind: str | None
    specificity: int | None
    confidence: float | None

    @property
    def slot(self) -> tuple[int | None, str | None]:
        return self[0], self[1]

    @property
    def identity(self) -> tuple[object, ...]:
        """The part that may never change."""
        return self[:2] + self[6:]

    @property
    def content(self) -> tuple[object, ...]:
        return self[2:5]

    @property
    def live(self) -> bool:
        return self.sys_time is None or self.sys_time.upper[0] >= _INFINITY

    def during(self, valid_time: Span | None, sys_time: Span | None) -> "Row":
        """The row with these two ranges. `_replace` takes several times as long."""
        return tuple.__new__(Row, (*self[:4], valid_time, sys_time, *self[6:]))

    @property
    def cells(self) -> tuple[str, ...]:
        """The nine columns, for a person."""
        return tuple(map(_shown, self))

    def __str__(self) -> str:
        valid = self.valid_time.brief if self.valid_time else None
        confidence = self.confidence if self.confidence is None else real_text(self.confidence)
        sources = self.sources if self.sources is None else list(self.sources)
        return (
            f"{'live  ' if self.live else 'closed'} ({self.entity_id}, {_brief(self.attribute)}) "
            f"= {self.value!r} {self.kind}/{self.specificity}/{confidence} sources={sources} valid={valid}"
        )


def _shown(cell: object) -> str:
    match cell:
        case None:
            return "NULL"
        case Span():
            return cell.brief
        case float():
            return real_text(cell)
        case tuple():
            return str(list(cell))
    return _brief(cell) if isinstance(cell, str) else str(cell)


def _brief(text: str | None) -> str:
    return repr(text) if len(text or "") <= 80 else f"{(text or '')[:20]!r}... ({len(text or '')} characters)"


def row_from_text(fields: list[Any]) -> Row:
    """The nine columns as PostgreSQL prints them, with sources as a JSON array. Raises ValueError."""
    entity, attribute, value, sources, valid, system, kind, specificity, confidence = fields
    if not isinstance(sources, list | None):
        raise ValueError(f"sources is not an array: {sources!r}")
    return Row(
        None if entity is None else int(entity),
        attribute,
        value and _shortened(value),
        None if sources is None else tuple(sources and _flattened(sources)),
        None if valid is None else span_from_text(valid),
        None if system is None else span_from_text(system),
        kind and kind.upper(),
        None if specificity is None else int(specificity),
        None if confidence is None else _real(confidence),
    )


def _shortened(value: str | None) -> str | None:
    """Cuts a long value short and adds its digest, so that a change anywhere in it still shows."""
    if value is None or len(value) <= _LONGEST_VALUE:
        return value
    return f"{value[:20]}...{hashlib.md5(value.encode(), usedforsecurity=False).hexdigest()}"


def difference(old: Sequence[T], new: Sequence[T]) -> tuple[list[T], list[T]]:
    """What went and what came, in order.

    The observer gives the same object for what it has read before, which spares hashing a large table.
    """
    if old is new or (len(old) <= len(new) and all(map(operator.is_, old, new))):
        return [], list(new[len(old) :])
    before, after = set(map(id, old)), set(map(id, new))
    if len(before) == len(old) and len(after) == len(new):
        old = [item for item in old if id(item) not in after]
        new = [item for item in new if id(item) not in before]
    if set(old).isdisjoint(new):
        return list(old), list(new)
    gone, come = Counter(old), Counter(new)
    return list((gone - come).elements()), list((come - gone).elements())


@functools.lru_cache(maxsize=4096)
def span_from_text(text: str) -> Span:
    """Reads ISO dates, and ISO times in UTC."""
    if text == "empty":
        return EMPTY
    if not (parts := _RANGE.fullmatch(text)):
        raise ValueError(f"not a time range: {text!r}")
    opening, first, last, closing = parts.groups()
    lower = (_instant(first), int(opening == "(")) if first else ALL_TIME.lower
    upper = (_instant(last), -int(closing == ")")) if last else ALL_TIME.upper
    if lower[0] > upper[0]:
        raise ValueError(f"the range ends before it begins: {text!r}")
    return Span(lower, upper, text) if lower <= upper else EMPTY


@functools.lru_cache(maxsize=4096)
def _instant(text: str) -> int:
    if text in ("infinity", "-infinity"):
        return _INFINITY if text == "infinity" else -_INFINITY
    if not (parts := _INSTANT.fullmatch(text)):
        raise ValueError(f"not an instant: {text!r}")
    if parts[7] and not parts[8] and len(parts[1]) == 4:  # as a rule a stamp, which no cache has seen
        return (datetime.datetime.fromisoformat(text) - _YEAR_1) // _MICROSECOND + _YEAR_1_BEGINS
    year, month, day, hour, minute, second = (int(part or 0) for part in parts.groups()[:6])
    # Python's dates span years 1 to 9999 only, but the calendar repeats every 400 years.
    cycles, year = divmod(1 - year if parts[8] else year, 400)
    days = datetime.date(400 + year, month, day).toordinal() + cycles * _DAYS_IN_400_YEARS
    return (((days * 24 + hour) * 60 + minute) * 60 + second) * 10**6 + int((parts[7] or "").ljust(6, "0"))


def real_text(number: float) -> str:
    """Few digits, but enough to name this `real` and no other."""
    short = f"{number:.6g}"
    return short if _real(short) == number else f"{number:.9g}"


@functools.lru_cache(maxsize=1024)
def _real(text: str) -> float:
    number = float(text)
    if math.isnan(number):
        return math.nan  # one object, so that tuples which hold it compare equal
    try:
        return float(struct.unpack("f", struct.pack("f", number))[0])
    except OverflowError:
        return math.copysign(math.inf, number)


def _flattened(items: list[Any]) -> list[str | None]:
    flat: list[str | None] = []
    for item in items:
        flat += _flattened(item) if isinstance(item, list) else [item if item is None else str(item)]
    return flat
