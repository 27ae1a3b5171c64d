"""A committed state as the oracle gets it: what has changed, and the answers to the promises' SQL."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from typing import Any

from kndb_harness.catalog.model import Column, Relation
from kndb_harness.judging.evidence import differing, likeliest_pairs, listed
from kndb_harness.watching.queries import Row
from kndb_harness.watching.tables import Change

NO_CHANGE = Change((), (), (), 0)
_MAX_CELL = 80


@dataclass(frozen=True)
class State:
    changes: Mapping[Relation, Change] = field(default_factory=dict)
    answers: Mapping[str, Any] = field(default_factory=dict)  # by promise; see `questions`
    unjudged: Mapping[str, str] = field(default_factory=dict)  # by promise: why there is no answer
    unreadable: str = ""
    midway: bool = False  # a procedure committed other states on the way to this one
    filled: frozenset[Relation] = frozenset()  # of the first state only: the watched tables that have a row

    def change(self, relation: Relation | None) -> Change:
        return self.changes.get(relation, NO_CHANGE) if relation else NO_CHANGE

    def growth(self, before: object) -> tuple[int, ...] | None:
        sizes = [
            len(c.added) - len(c.removed)
            for c in self.changes.values()
            if c.added or c.removed or c.rewritten
        ]
        return tuple(sizes) or None

    def lines(self, after: "State | None" = None) -> list[str]:
        """Tables may be large, so only the rows that the change took away, or brought."""
        changes = (after or self).changes.items()
        return listed(
            [
                shown(table, row)
                for table, change in changes
                for row in (change.removed if after else change.added)[:21]
            ]
        )

    def differences(self, before: object) -> list[str]:
        found: list[str] = []
        for table, change in self.changes.items():
            removed, added = ([_cells(row) for row in rows[:100]] for rows in (change.removed, change.added))
            name = table.name.removeprefix("public.")
            found += (
                f"{name}({next(iter(table.columns))}={old[0]}) {differing(list(table.columns), old, new)}"
                for old, new in likeliest_pairs(removed, added)
                if old != new
            )
        return listed(found)

    def records(self, before: object) -> list[str]:
        """A log is a table like any other here, and its rows are among the lines."""
        return []


def _cells(row: Row) -> tuple[str, ...]:
    return tuple("NULL" if cell is None else _brief(cell) for cell in row)


def _brief(cell: str) -> str:
    return repr(cell) if len(cell) <= _MAX_CELL else f"{cell[:20]!r}... ({len(cell)} characters)"


def shown(table: Relation, row: Row) -> str:
    cells = ", ".join(f"{name}={cell}" for name, cell in zip(table.columns, _cells(row), strict=False))
    return f"{table.name.removeprefix('public.')}({cells})"


def _value(column: Column, cell: str | None) -> object:
    if cell is None or cell == "NaN" or column.type.base not in ("numeric", "float4", "float8"):
        return cell
    return Decimal(cell)


def values_at(table: Relation, row: Row, places: Sequence[int]) -> tuple[object, ...]:
    """Numbers are compared as numbers: 1.0 and 1.00 are printed otherwise, and are no change."""
    columns = list(table.columns.values())
    try:
        return tuple(_value(columns[place], row[place]) for place in places)
    except ArithmeticError:  # the column has been given another type
        return tuple(row[place] for place in places)


def value_at(table: Relation, cell: str | None, place: int) -> object:
    """As `values_at` gives it, of a cell that is in no row."""
    return values_at(table, (cell,) * (place + 1), [place])[0]


def altered(table: Relation | None, change: Change) -> tuple[Sequence[Row], Sequence[Row]]:
    """The rows that went and those that came, less any that are only printed otherwise."""
    if not (table and change.removed and change.added):
        return change.removed, change.added
    everything = range(len(table.columns))
    olds, news = (
        [(values_at(table, row, everything), row) for row in rows] for rows in (change.removed, change.added)
    )
    same = Counter(values for values, _ in olds) & Counter(values for values, _ in news)

    def rest(rows: list[tuple[tuple[object, ...], Row]], spare: Counter[tuple[object, ...]]) -> list[Row]:
        kept = []
        for values, row in rows:
            if spare[values] > 0:
                spare[values] -= 1
            else:
                kept.append(row)
        return kept

    return rest(olds, same.copy()), rest(news, same.copy())
