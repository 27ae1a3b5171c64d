"""The rules, the lattice and the entitlements, as the oracle understands them."""

import functools
import math
import operator
from collections.abc import Iterable, Sequence
from typing import Any

from kndb_subjects.kndb.rows import ALL_TIME, Row, Span
from kndb_subjects.kndb.snapshot import Registries

_KIND_RANK: dict[str | None, int] = {"INFERRED": 1, "DERIVED": 2, "MEASURED": 3}


def rank(row: Row) -> tuple[int, int, float]:
    return _rank(row[6:])


@functools.lru_cache(maxsize=4096)
def _rank(parts: tuple[Any, ...]) -> tuple[int, int, float]:
    kind, specificity, confidence = parts
    # NaN is reported as out of bounds when it lands. From then on it sorts last, as in PostgreSQL.
    return (
        _KIND_RANK.get(kind, 0),
        specificity or 0,
        math.inf if math.isnan(confidence or 0) else confidence or 0.0,
    )


def outranks(winner: Row, loser: Row, *, ties_win: bool) -> bool:
    return rank(winner) >= rank(loser) if ties_win else rank(winner) > rank(loser)


def overlap(one: Row, other: Row) -> bool:
    """Same slot and overlapping valid time, whether or not the rows are live."""
    return one[:2] == other[:2] and (one.valid_time or ALL_TIME).overlaps(other.valid_time or ALL_TIME)


@functools.lru_cache(maxsize=256)
def highest_kind(role: str, known: Registries) -> str:
    return next((kind for entitled_role, kind in known.entitlements if entitled_role == role), "INFERRED")


def entitled(roles: Iterable[str], row: Row, registries: Sequence[Registries] = (Registries(),)) -> bool:
    """Whether any of the roles was, at any of those times."""
    wanted = _KIND_RANK.get(row.kind, 0)
    return wanted <= _KIND_RANK["INFERRED"] or any(
        wanted <= _KIND_RANK[highest_kind(role, known)] for role in roles for known in registries
    )


def reason_for(winner: Row, loser: Row) -> str:
    """The first part of their ranks that differs, in the log's words."""
    parts = zip(("kind_outranked", "specificity", "confidence"), rank(winner), rank(loser), strict=True)
    return next((reason for reason, one, other in parts if one != other), "contradicted_same_rank")


def by_slot(rows: Iterable[Row], among: Iterable[Row]) -> dict[object, list[Row]]:
    """Those of `rows` that share a slot with one of `among`."""
    slots: dict[object, list[Row]] = {row[:2]: [] for row in among}
    for row in rows:
        if (mates := slots.get(row[:2])) is not None:
            mates.append(row)
    return slots


def live_by_slot(rows: Iterable[Row], among: Iterable[Row]) -> dict[object, list[Row]]:
    return {slot: [row for row in mates if row.live] for slot, mates in by_slot(rows, among).items()}


def overlapping(rows: Iterable[Row]) -> set[Row]:
    """Those of one slot's rows that overlap another."""
    found: set[Row] = set()
    longest: tuple[Span, Row] | None = None  # of those so far, the one that ends last
    for span, row in sorted(((row.valid_time or ALL_TIME, row) for row in rows), key=operator.itemgetter(0)):
        if longest and longest[0].overlaps(span):
            found |= {row, longest[1]}
        if not longest or span.upper > longest[0].upper:
            longest = span, row
    return found


@functools.lru_cache(maxsize=1024)
def _is_pinned_otherwise(pins: frozenset[tuple[str, str]], attribute: str | None, kind: str | None) -> bool:
    return any(pinned == attribute and required != kind for pinned, required in pins)


def broken_rule(row: Row, registries: Sequence[Registries]) -> str | None:
    """The first rule that the row breaks under every one of the registries that it might have met."""
    if row.kind not in _KIND_RANK:
        return "kind bounds"
    if row.kind == "DERIVED" and not row.sources:
        return "R1"
    if (
        row.sources
        and row.kind != "MEASURED"
        and not any(k.sources.issuperset(row.sources) for k in registries)
    ):
        return "R2"
    if row.kind == "MEASURED" and row.sources:
        return "R3"
    if row.kind == "INFERRED" and row.confidence is not None and row.confidence >= 1:
        return "R4"
    if registries[0].pins and all(
        _is_pinned_otherwise(known.pins, row.attribute, row.kind) for known in registries
    ):
        return "R5"
    if row.confidence is None or not 0 <= row.confidence <= 1:
        return "confidence bounds"
    if row.specificity is None or row.specificity < 0:
        return "specificity bounds"
    return None
