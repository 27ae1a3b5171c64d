"""Rows as the data of a COPY, in each of its three formats."""

import re
import struct
from collections.abc import Iterable, Sequence

from kndb_fuzz.trees import Cell
from kndb_harness.rows import ALL_TIME, EMPTY, span_from_text

_ESCAPES = str.maketrans({"\\": "\\\\", "\n": "\\n", "\r": "\\r", "\t": "\\t"})
_EPOCH = int(span_from_text("[2000-01-01,)").lower[0])
_NUMBERS = {"entity_id": ("!i", int), "ep_specificity": ("!h", int), "ep_confidence": ("!f", float)}
_TEXT_OID = 25

Rows = Iterable[dict[str, Cell]]


def as_text(columns: Sequence[str], rows: Rows) -> str:
    cells = ((row[name] for name in columns) for row in rows)
    return "".join(
        "\t".join("\\N" if c is None else c.translate(_ESCAPES) for c in line) + "\n" for line in cells
    )


def from_text(field: str) -> Cell:
    escapes = {"n": "\n", "r": "\r", "t": "\t"}
    return None if field == "\\N" else re.sub(r"\\(.)", lambda found: escapes.get(found[1], found[1]), field)


def as_csv(columns: Sequence[str], rows: Rows) -> str:
    cells = ((row[name] for name in columns) for row in rows)
    return "".join(
        ",".join("" if c is None else '"' + c.replace('"', '""') + '"' for c in line) + "\n" for line in cells
    )


def as_binary(columns: Sequence[str], rows: Rows) -> bytes:
    parts = [b"PGCOPY\n\xff\r\n\0", bytes(8)]
    for row in rows:
        parts.append(struct.pack("!h", len(columns)))
        parts += (_sized(None if (cell := row[name]) is None else _field(name, cell)) for name in columns)
    return b"".join(parts) + struct.pack("!h", -1)


def _sized(field: bytes | None) -> bytes:
    return struct.pack("!i", -1) if field is None else struct.pack("!i", len(field)) + field


def _field(column: str, cell: str) -> bytes:
    if column in _NUMBERS:
        layout, number = _NUMBERS[column]
        return struct.pack(layout, number(cell))
    if column.endswith("_time"):
        return _range(cell)
    if column == "sources":  # flattened to one dimension
        names = [
            name for name in cell.rpartition("=")[2].replace("{", "").replace("}", "").split(",") if name
        ]
        items = [None if name == "NULL" else name.strip('"').encode() for name in names]
        return struct.pack("!5i", 1, None in items, _TEXT_OID, len(items), 1) + b"".join(map(_sized, items))
    return cell[:1].encode() if column == "ep_kind" else cell.encode()


def _range(text: str) -> bytes:
    span = span_from_text(text)
    if span == EMPTY:
        return b"\x01"
    flags, bounds = 0, b""
    for bound, absent, inclusive_flag, absent_flag in (
        (span.lower, ALL_TIME.lower, 0x02, 0x08),
        (span.upper, ALL_TIME.upper, 0x04, 0x10),
    ):
        if bound == absent:
            flags |= absent_flag
        else:
            flags |= inclusive_flag * (bound[1] == 0)
            bounds += _sized(struct.pack("!q", max(-(2**63), min(2**63 - 1, int(bound[0]) - _EPOCH))))
    return bytes([flags]) + bounds
