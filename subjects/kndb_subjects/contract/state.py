"""A committed state as the oracle gets it: what has changed, and the answers to the promises' SQL."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from typing import Any

from kndb_harness.catalog.model import Column, Relation
from kndb_harness.judging.evidence import listed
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


def shown(table: Relation, row: Row) -> str:
    def brief(cell: str | None) -> str:
        return (
            "NULL"
            if cell is None
            else repr(cell)
            if len(cell) <= _MAX_CELL
            else f"{cell[:20]!r}... ({len(cell)} characters)"
        )

    cells = ", ".join(f"{name}={brief(cell)}" for name, cell in zip(table.columns, row, strict=False))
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
