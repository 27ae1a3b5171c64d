"""The binary forms of the columns whose types the engine has none for."""

import struct

from kndb_fuzz.generator.copydata import sized
from kndb_subjects.kndb.rows import ALL_TIME, EMPTY, span_from_text

_EPOCH = int(span_from_text("[2000-01-01,)").lower[0])
_TEXT_OID = 25


def kind(cell: str) -> bytes:
    return cell[:1].encode()


def sources(cell: str) -> bytes:
    """Flattened to one dimension."""
    names = [name for name in cell.rpartition("=")[2].replace("{", "").replace("}", "").split(",") if name]
    items = [None if name == "NULL" else name.strip('"').encode() for name in names]
    return struct.pack("!5i", 1, None in items, _TEXT_OID, len(items), 1) + b"".join(map(sized, items))


def span(text: str) -> bytes:
    period = span_from_text(text)
    if period == EMPTY:
        return b"\x01"
    flags, bounds = 0, b""
    for bound, absent, inclusive_flag, absent_flag in (
        (period.lower, ALL_TIME.lower, 0x02, 0x08),
        (period.upper, ALL_TIME.upper, 0x04, 0x10),
    ):
        if bound == absent:
            flags |= absent_flag
        else:
            flags |= inclusive_flag if bound[1] == 0 else 0
            bounds += sized(struct.pack("!q", max(-(2**63), min(2**63 - 1, int(bound[0]) - _EPOCH))))
    return bytes([flags]) + bounds
