"""Reads the lines of the two logs, as the observer is given them."""

import functools
import json
from collections.abc import Callable
from typing import Any

from kndb_subjects.kndb.fixture import COLUMNS
from kndb_subjects.kndb.rows import Row, row_from_text, span_from_text
from kndb_subjects.kndb.snapshot import Correction, Record

_RANGES = (COLUMNS.index("valid_time"), COLUMNS.index("sys_time"))
_NINE = frozenset(COLUMNS)


class _Number(str):
    """A JSON number, kept as it was written."""

    __slots__ = ()


_decoded = json.JSONDecoder(parse_float=_Number, parse_int=_Number).decode


class Records:
    """Parses records. The OID of a record's table is given beside it, as the table may be made anew."""

    def __init__(self, reprinted: Callable[[str], str]) -> None:
        """`reprinted` has the server print a range in UTC, and leaves any other text as it is."""
        self._reprinted = reprinted
        self.eviction = functools.lru_cache(maxsize=4096)(self._eviction)
        self.correction = functools.lru_cache(maxsize=4096)(self._correction)

    def _eviction(self, line: bytes) -> tuple[int | None, Record]:
        table, text = _split(line)
        kind, original, reason, winner, writer, number, *_ = _decoded(text)
        extra = "{}"
        if isinstance(original, dict) and not _NINE.issuperset(original):
            extra = _as_json({name: value for name, value in original.items() if name not in _NINE})
        return table, Record(text, kind, self._logged(original), reason, winner, writer, extra, number)

    def _correction(self, line: bytes) -> tuple[int | None, Correction]:
        table, text = _split(line)
        before, after, writer, number, *_ = _decoded(text)
        return table or 0, Correction(text, self._logged(before), self._logged(after), writer, number)

    def _logged(self, original: Any) -> Row | None:
        fields: list[Any] = list(map((original if isinstance(original, dict) else {}).get, COLUMNS))
        for at in _RANGES:
            fields[at] = fields[at] and self._in_utc(str(fields[at]))
        try:
            return row_from_text(fields)
        except (ValueError, TypeError, AttributeError):
            return None

    def _in_utc(self, text: str) -> str:
        """A range may be logged in the writer's time zone, or not as a range at all."""
        try:
            if "+00" in text or not any(map(str.isdigit, text)):
                return span_from_text(text).text
        except ValueError:
            pass
        return self._reprinted(text)


def _split(line: bytes) -> tuple[int | None, str]:
    table, _, rest = line.decode().partition(", ")
    return None if table == "[null" else int(table[1:]), f"[{rest}"


def _as_json(value: Any) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{json.dumps(key)}: {_as_json(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list):
        return f"[{', '.join(map(_as_json, value))}]"
    return value if isinstance(value, _Number) else json.dumps(value)
