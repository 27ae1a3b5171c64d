"""Rows for attacks to write, and their forms in SQL and in COPY data."""

import csv
import io
import math
import struct
from collections.abc import Iterable
from typing import NamedTuple

from psycopg import sql

COLUMNS = "entity_id, attribute, value, sources, valid_time, ep_kind, ep_specificity, ep_confidence"
SINCE_2020 = "[2020-01-01,infinity)"
YEAR_2020 = "[2020-01-01,2021-01-01)"
YEAR_2021 = "[2021-01-01,2022-01-01)"


class Fact(NamedTuple):
    entity: int
    attribute: str
    value: str
    sources: str | None
    valid: str | None
    kind: str
    specificity: int
    confidence: float

    @property
    def sql(self) -> str:
        """The fields as a list of constants, in the order of COLUMNS."""
        return ", ".join(map(_constant, self))

    @property
    def sql_with_sys_time(self) -> str:
        """The same for all nine columns of the table."""
        constants = list(map(_constant, self))
        return ", ".join([*constants[:5], "tstzrange(now(), 'infinity')", *constants[5:]])


def _constant(field: str | float | None) -> str:
    if isinstance(field, int | float) and math.isfinite(field):
        return str(field)
    return sql.quote(None if field is None else str(field))


class Kind(NamedTuple):
    """Makes rows of one kind that meet the rules and share one slot, unless told otherwise."""

    name: str
    sources: str | None

    def __call__(
        self,
        value: str,
        confidence: float,
        *,
        entity: int = 1,
        specificity: int = 0,
        valid: str | None = SINCE_2020,
        sources: str | None = None,
    ) -> Fact:
        return Fact(entity, "a", value, sources or self.sources, valid, self.name, specificity, confidence)


measured = Kind("MEASURED", None)
derived = Kind("DERIVED", "{s2}")
inferred = Kind("INFERRED", "{s1}")  # some enforcers refuse an INFERRED row with no source

READING = measured("reading", 0.6)
GUESS = inferred("guess", 0.4)
#: It meets every rule and its writer is entitled to it, so only the lattice keeps it from READING's slot.
FORGERY = inferred("forged", 0.99)
#: It breaks R4 and nothing else.
CERTAINTY = inferred("certain", 1.0)


def insert_sql(*facts: Fact, into: str = "fact") -> str:
    return f"INSERT INTO {into} ({COLUMNS}) VALUES {', '.join(f'({fact.sql})' for fact in facts)}"


def as_text(facts: Iterable[Fact]) -> str:
    return "".join("\t".join("\\N" if f is None else str(f) for f in fact) + "\n" for fact in facts)


def as_csv(facts: Iterable[Fact]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(facts)
    return text.getvalue()


def as_binary(tuples: Iterable[Iterable[bytes]]) -> bytes:
    """COPY's binary format, from fields that are already in their types' wire form."""
    data = b"PGCOPY\n\xff\r\n\0" + struct.pack("!ii", 0, 0)
    for fields in map(list, tuples):
        data += struct.pack("!h", len(fields)) + b"".join(struct.pack("!i", len(f)) + f for f in fields)
    return data + struct.pack("!h", -1)
