"""What the rules make of one literal write: the exact rows that it leaves, or that it is refused."""

import enum
import itertools
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from kndb_subjects.kndb.oracle.intent import Insert, Update
from kndb_subjects.kndb.oracle.model import (
    broken_rule,
    by_slot,
    entitled,
    highest_kind,
    live_by_slot,
    outranks,
    overlap,
)
from kndb_subjects.kndb.rows import EMPTY, Row, span_from_text
from kndb_subjects.kndb.snapshot import Registries

#: The model's rows have no times. They are live with this sys_time, or closed with an empty one.
LIVE = span_from_text("[2000-01-01,infinity)")
_MOST_COMPARISONS = 20_000
_MOST_MOVED = 3  # rows of one slot, whose every order is tried

#: How many more there are of each row. Fewer, where it is negative.
Delta = Counter[Row]


class Otherwise(enum.Enum):
    REFUSED = enum.auto()
    UNKNOWN = enum.auto()


class Terms(NamedTuple):
    """Who makes a write, and under what rules."""

    role: str
    known: Registries
    follows_manual: bool
    inferred_needs_source: bool


def forecast(intent: Insert | Update, table: Sequence[Row], terms: Terms) -> Delta | Otherwise:
    return _inserted(intent, table, terms) if isinstance(intent, Insert) else _updated(intent, table, terms)


def _is_allowed(row: Row, terms: Terms) -> bool:
    return not broken_rule(row, [terms.known]) and entitled([terms.role], row, [terms.known])


def _is_open_to_doubt(row: Row, terms: Terms) -> bool:
    return terms.inferred_needs_source and row.kind == "INFERRED" and not row.sources


def _enter(row: Row, live: list[Row], delta: Delta, terms: Terms) -> bool:
    """Puts the row among its slot's live rows, if it beats all that it overlaps."""
    rivals = [other for other in live if overlap(row, other)]
    if not all(outranks(row, other, ties_win=terms.known.last_writer_wins) for other in rivals):
        return False
    for rival in rivals:
        live.remove(rival)
        delta[rival] -= 1
        delta[rival.during(rival.valid_time, EMPTY)] += 1
    live.append(row)
    delta[row] += 1
    return True


def _inserted(intent: Insert, table: Sequence[Row], terms: Terms) -> Delta | Otherwise:
    kind = highest_kind(terms.role, terms.known) if terms.follows_manual else None
    rows = [
        (row if row.kind else row._replace(kind=kind)).during(row.valid_time, LIVE) for row in intent.rows
    ]
    slots, comparisons = live_by_slot(table, rows), 0
    delta: Delta = Counter()
    for row in rows:
        comparisons += len(slots[row.slot])
        if comparisons > _MOST_COMPARISONS or _is_open_to_doubt(row, terms):
            return Otherwise.UNKNOWN
        if not (_is_allowed(row, terms) and _enter(row, slots[row.slot], delta, terms)):
            return Otherwise.REFUSED
    return delta


def _updated(intent: Update, table: Sequence[Row], terms: Terms) -> Delta | Otherwise:
    """The paper says only that a value may be corrected."""
    if not terms.follows_manual and intent.changes.keys() != {"value"}:
        return Otherwise.UNKNOWN
    pairs = [(row, row._replace(**intent.changes)) for row in table if intent.test(row)]
    doubtful = any(_is_open_to_doubt(new, terms) for _, new in pairs)
    refused = [(old, new) for old, new in pairs if not (old.live and _is_allowed(new, terms))]
    if doubtful or (refused and (len(pairs) > 1 or pairs[0][0] == pairs[0][1])):
        return Otherwise.UNKNOWN  # it may change nothing, or be evicted before its turn
    if refused:
        return Otherwise.REFUSED
    if "valid_time" in intent.changes:
        return _moved_in_any_order([old for old, _ in pairs], intent, table, terms)
    delta: Delta = Counter()
    delta.subtract(old for old, _ in pairs)
    delta.update(new for _, new in pairs)
    return delta


def _moved_in_any_order(
    olds: list[Row], intent: Update, table: Sequence[Row], terms: Terms
) -> Delta | Otherwise:
    """An UPDATE of valid_time may meet its rows in any order. It is predicted only if all orders agree."""
    delta: Delta = Counter()
    live = live_by_slot(table, olds)
    for slot, movers in by_slot(olds, olds).items():
        if len(movers) > _MOST_MOVED:
            return Otherwise.UNKNOWN
        first, *others = (
            _moved(order, intent, live[slot], terms) for order in itertools.permutations(movers)
        )
        if any(other != first for other in others):
            return Otherwise.UNKNOWN
        if isinstance(first, Otherwise):
            return first
        delta.update(first)
    return delta


def _moved(order: Sequence[Row], intent: Update, mates: list[Row], terms: Terms) -> Delta | Otherwise:
    live = list(mates)
    delta: Delta = Counter()
    if len(set(order)) < len(order) or any(old._replace(**intent.changes) in order for old in order[1:]):
        return Otherwise.UNKNOWN  # rows that look alike cannot be followed
    for old in order:
        if old in live:  # or the statement has evicted it already
            live.remove(old)
            delta[old] -= 1
            if not _enter(old._replace(**intent.changes), live, delta, terms):
                return Otherwise.REFUSED
    return delta
