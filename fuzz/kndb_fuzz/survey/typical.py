"""Ordinary values and edges for each type, and the neighbours of a value. The server vets them all."""

import datetime
import hashlib
import json
import re
from decimal import Decimal, InvalidOperation

from kndb_harness.catalog.model import Type
from kndb_harness.watching.queries import array_text

_LONG = "".join(hashlib.sha256(bytes([n])).hexdigest() for n in range(50))  # too long for an index entry
_UUIDS = tuple(f"00000000-0000-4000-8000-{n:012}" for n in range(1, 4))
_INSTANTS = ("2030-01-01 10:00:00", "2030-01-01 11:00:00", "2030-01-02 12:00:00", "2020-01-01 00:00:00")
_SPANS = ("[2030-01-01,2030-01-03)", "[2030-01-02,2030-01-04)", "[2030-02-01,2030-02-02)")
_EDGE_INTEGERS = ("0", "-1", "-100", "32767", "2147483647", "-2147483648")
_TEXTS = ("x", "y", "z", "AB", "ABC", "12345", "a@example.com", "abcdefghijklmnop")

#: By base type, or else by category.
_ORDINARY: dict[str, tuple[str, ...]] = {
    "N": ("1", "2", "3", "10", "100"),
    "S": _TEXTS,
    "B": ("t", "f"),
    "D": _INSTANTS,
    "T": ("1 day", "01:00:00"),
    "R": (*_SPANS, "[1,5)", "[3,8)", "[10,20)", "{[1,5)}", f"{{{_SPANS[0]}}}"),
    "I": ("192.0.2.1", "192.0.2.2"),
    "V": ("1", "0", "10101010"),
    "G": ("(1,1)", "((0,0),(1,1))", "<(0,0),1>"),
    "date": ("2030-01-01", "2030-01-02", "2030-01-05", "2020-01-01"),
    "time": ("10:00:00", "11:00:00", "23:30:00"),
    "timetz": ("10:00:00+00", "11:00:00+00"),
    "uuid": _UUIDS,
    "bytea": ("\\x01", "\\x02ff"),
    **dict.fromkeys(("json", "jsonb"), ("{}", '{"a": 1}', '{"a": 2}')),
}
_OTHERWISE = ("a", "1", "a=>1", "<a/>", "[1,2,3]", "08:00:2b:01:02:03", "0/1")
_EDGES: dict[str, tuple[str, ...]] = {
    "N": (*_EDGE_INTEGERS, "NaN", "Infinity", "-Infinity", "0.004", "0.005", "0.5"),
    "S": ("", " ", "it's", "%", "\u00e9", "<b>'\"\\\t\n", "' OR '' = '", "0 OR true", "a" * 300, _LONG),
    "D": ("infinity", "-infinity", "1900-01-01", "2999-12-31", "2030-01-01 23:59:59.999999"),
    "T": ("00:00:00", "-1 days", "100 years"),
    "R": ("empty", "(,)", "[2030-01-03,2030-01-03]", "[2030-01-01,)", "[5,5]", "[1,)", "{}"),
    "uuid": ("00000000-0000-0000-0000-000000000000",),
    "bytea": ("\\x",),
    **dict.fromkeys(("json", "jsonb"), ("null", "[]", '"x"', '{"a": null}', "0")),
}
_TYPICAL = frozenset(cell for cells in (*_ORDINARY.values(), *_EDGES.values(), _OTHERWISE) for cell in cells)
#: Times each power of ten, these are the round numbers. None is more than twice the one before it.
_ROUND = (5, 3, 2, 1)
_DATE = re.compile(r"\d{4}-\d\d-\d\d")


def ordinary(kind: Type) -> tuple[str, ...]:
    if kind.element:
        inner = ordinary(kind.element)
        return array_text(inner[:1]), array_text(inner[:2]), array_text(inner[1:2])
    return kind.labels or _ORDINARY.get(kind.base) or _ORDINARY.get(kind.category, _OTHERWISE)


def edges(kind: Type) -> tuple[str, ...]:
    if kind.element:
        return "{}", "{NULL}", array_text(ordinary(kind.element)[:1] * 2), f"{{{ordinary(kind)[0]}}}"
    return kind.labels or _EDGES.get(kind.base) or _EDGES.get(kind.category, ())


def number(cell: str) -> Decimal | None:
    try:
        return value if (value := Decimal(cell)).is_finite() and abs(value.adjusted()) < 30 else None
    except InvalidOperation:
        return None


def round_below(cell: str) -> str | None:
    """The greatest round number that is no greater. It is over half, so one such fits and two do not."""
    if (value := number(cell)) is None or value <= 0:
        return None
    steps = (Decimal(digit).scaleb(value.adjusted()) for digit in _ROUND)
    return f"{next(step for step in steps if step <= value):f}"


def is_guessable(cell: str) -> bool:
    """Whether anyone would hit on it in a few tries, with no sight of the rows."""
    if len(cell) <= 2 or cell in _TYPICAL:
        return True
    return (nearest := round_below(cell)) is not None and Decimal(nearest) == Decimal(cell)


def shifted(cell: str, days: int) -> str:
    """With every date in it moved."""

    def move(found: re.Match[str]) -> str:
        try:
            return str(datetime.date.fromisoformat(found[0]) + datetime.timedelta(days))
        except (ValueError, OverflowError):
            return found[0]

    return _DATE.sub(move, cell)


def neighbours(kind: Type, cell: str) -> list[str]:
    """Values that a rule about this one may treat otherwise, and that are likely to be valid."""
    if kind.category == "N" and (value := number(cell)) is not None:
        # More than half: one such amount fits, and two do not.
        return [f"{near:f}" for near in (value // 2 + 1, value + 1, value - 1, value * 2)]
    if kind.base in ("json", "jsonb"):
        return _other_documents(cell)
    return [shifted(cell, days) for days in (1, -1, 400)] if kind.category in "DR" else []


def _other_documents(cell: str) -> list[str]:
    """With one member gone, null, or of another value or type."""
    try:
        document = json.loads(cell)
    except ValueError:
        return []
    found = []
    for key, value in list(document.items())[:3] if isinstance(document, dict) else ():
        others = (value + 1, -value, str(value)) if type(value) in (int, float) else (f"{value}x", not value)
        found.append({k: v for k, v in document.items() if k != key})
        found += (document | {key: other} for other in (None, *others))
    return [json.dumps(other) for other in found]


def disguises(kind: Type, cell: str) -> list[str]:
    """Values that one comparison may take for this one and another may not."""
    if kind.category == "S":
        return [cell.upper(), cell.capitalize(), f"{cell} ", f" {cell}"]
    return [f"{-value:f}"] if kind.category == "N" and (value := number(cell)) else []


def unused(kind: Type, cells: list[str], count: int) -> list[str]:
    """Values like these that are none of them, for a unique column. `cells` end with the greatest."""
    model = cells[-1] if cells else next(iter(ordinary(kind)), "")
    if kind.category == "N":
        top = max((value for cell in cells if (value := number(cell)) is not None), default=Decimal(0))
        return [f"{top + step:f}" for step in range(1, count + 1)]
    if kind.base == "uuid":
        return [f"00000000-0000-4000-8000-{step:012}" for step in range(101, 101 + count)]
    if kind.category in "DR":
        return [shifted(model, 7 * step) for step in range(1, count + 1)]
    if kind.base == "bytea":
        return [f"\\xee{step:02x}" for step in range(count)]
    # In turn: a prefix, which suits most formats; and then the same length, in digits or in letters.
    letters = [f"{chr(97 + step // 26)}{chr(97 + step % 26)}" for step in range(count)]
    tails = [*(f"{99 - step}" for step in range(count)), *letters, *map(str.upper, letters)]
    return [f"n{step}{model}" for step in range(1, count + 1)] + [model[:-2] + tail for tail in tails]
