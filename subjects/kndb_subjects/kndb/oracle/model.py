"""The rules, the lattice and the entitlements, as the oracle understands them."""

import math
from collections.abc import Iterable, Sequence

from kndb_subjects.kndb.roles import SENSOR
from kndb_subjects.kndb.rows import ALL_TIME, Row
from kndb_subjects.kndb.snapshot import Registries

_KIND_RANK: dict[str | None, int] = {"INFERRED": 1, "DERIVED": 2, "MEASURED": 3}


def rank(row: Row) -> tuple[int, int, float]:
    confidence = row.confidence or 0.0
    # NaN is reported as out of bounds when it lands. From then on it sorts last, as in PostgreSQL.
    return (
        _KIND_RANK.get(row.kind, 0),
        row.specificity or 0,
        math.inf if math.isnan(confidence) else confidence,
    )


def outranks(winner: Row, loser: Row, *, ties_win: bool) -> bool:
    return rank(winner) >= rank(loser) if ties_win else rank(winner) > rank(loser)


def overlap(one: Row, other: Row) -> bool:
    """Same slot and overlapping valid time, whether or not the rows are live."""
    return one.slot == other.slot and (one.valid_time or ALL_TIME).overlaps(other.valid_time or ALL_TIME)


def entitled(roles: Iterable[str], row: Row) -> bool:
    return SENSOR in roles or _KIND_RANK.get(row.kind, 0) <= _KIND_RANK["INFERRED"]


def broken_rule(row: Row, registries: Sequence[Registries]) -> str | None:
    """The first rule that the row breaks under every one of the registries that it might have met."""
    if row.kind not in _KIND_RANK:
        return "kind bounds"
    if row.kind == "DERIVED" and not row.sources:
        return "R1"
    if row.kind != "MEASURED" and not any(
        known.sources.issuperset(row.sources or ()) for known in registries
    ):
        return "R2"
    if row.kind == "MEASURED" and row.sources:
        return "R3"
    if row.kind == "INFERRED" and row.confidence is not None and row.confidence >= 1:
        return "R4"
    if all(
        any(pin == row.attribute and kind != row.kind for pin, kind in known.pins) for known in registries
    ):
        return "R5"
    if row.confidence is None or not 0 <= row.confidence <= 1:
        return "confidence bounds"
    if row.specificity is None or row.specificity < 0:
        return "specificity bounds"
    return None
