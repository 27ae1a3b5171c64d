"""Rows as the data of a COPY, in each of its three formats."""

import re
import struct
import uuid
from collections.abc import Callable, Iterable, Mapping, Sequence

from kndb_fuzz.generator.trees import Cell

_ESCAPES = str.maketrans({"\\": "\\\\", "\n": "\\n", "\r": "\\r", "\t": "\\t"})

Rows = Iterable[Mapping[str, Cell]]
Wire = Callable[[str], bytes]  # a cell in its type's binary form


def _lines(columns: Sequence[str], rows: Rows, separator: str, null: str, write: Callable[[str], str]) -> str:
    lines = ((null if (cell := row[name]) is None else write(cell) for name in columns) for row in rows)
    return "".join(separator.join(line) + "\n" for line in lines)


def as_text(columns: Sequence[str], rows: Rows) -> str:
    return _lines(columns, rows, "\t", "\\N", lambda cell: cell.translate(_ESCAPES))


def from_text(field: str) -> Cell:
    escapes = {"n": "\n", "r": "\r", "t": "\t"}
    return None if field == "\\N" else re.sub(r"\\(.)", lambda found: escapes.get(found[1], found[1]), field)


def as_csv(columns: Sequence[str], rows: Rows) -> str:
    return _lines(columns, rows, ",", "", lambda cell: '"' + cell.replace('"', '""') + '"')


def as_binary(columns: Mapping[str, Wire], rows: Rows) -> bytes:
    parts = [b"PGCOPY\n\xff\r\n\0", bytes(8)]
    for row in rows:
        parts.append(struct.pack("!h", len(columns)))
        for name, wire in columns.items():
            parts.append(sized(None if (cell := row[name]) is None else wire(cell)))
    return b"".join(parts) + struct.pack("!h", -1)


def sized(field: bytes | None) -> bytes:
    return struct.pack("!i", -1) if field is None else struct.pack("!i", len(field)) + field


def _packed(layout: str, number: Callable[[str], float]) -> Wire:
    return lambda cell: struct.pack(layout, number(cell))


#: By base type. Each raises ValueError or struct.error for a cell that is not of its type.
WIRES: dict[str, Wire] = {
    **{name: _packed(layout, int) for name, layout in (("int2", "!h"), ("int4", "!i"), ("int8", "!q"))},
    **dict.fromkeys(("text", "varchar", "bpchar", "name", "citext", "json", "enum"), str.encode),
    "float4": _packed("!f", float),
    "float8": _packed("!d", float),
    "bool": _packed("!?", lambda cell: cell[:1].lower() in "ty1"),
    "jsonb": lambda cell: b"\1" + cell.encode(),
    "uuid": lambda cell: uuid.UUID(cell).bytes,
}
