"""The half of a promise that only the server can work out. `checks` judges the answers."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from kndb_harness.catalog.model import Relation
from kndb_harness.watching.queries import Row, array_text, row_text
from kndb_harness.watching.tables import Change, Watch
from kndb_subjects.contract.asking import Asker
from kndb_subjects.contract.binding import Bound
from kndb_subjects.contract.records import match_records
from kndb_subjects.contract.state import State, altered, values_at

_MAX_ANSWER = 50  # rows of a `never` query


def _never(asker: Asker, bound: Bound, state: State, watch: Watch) -> list[Row]:
    return asker.ask(bound, f"SELECT * FROM ({bound.sql}) AS q LIMIT {_MAX_ANSWER}")


def _keeps_rows(asker: Asker, bound: Bound, state: State, watch: Watch) -> set[object]:
    """Keys of removed rows that some other row still has."""
    table, removed = bound.table, state.change(bound.table).removed
    if not (table and removed) or (
        not table.children and tuple(list(table.columns)[at] for at in bound.key) in table.keys
    ):
        return set()
    keys: set[object] = {values_at(table, row, bound.key) for row in removed}
    return keys.intersection(values_at(table, row, bound.key) for row in watch.rows(table.name))


def _own_rows(asker: Asker, bound: Bound, state: State, watch: Watch) -> set[Row]:
    """Rows that the change touched and that are not the actor's, either before it or after."""
    rows = [row for side in altered(bound.table, state.change(bound.table)) for row in side]
    strangers = set(rows) - meeting(asker, bound, rows)
    changed = {table: state.changes[table] for table in bound.reads if table in state.changes}
    undoing = {table: change for table, change in changed.items() if table.is_table}
    return strangers - meeting(asker, bound, list(strangers), undoing) if undoing else strangers


def meeting(
    asker: Asker, bound: Bound, rows: Sequence[Row], undoing: Mapping[Relation, Change] | None = None
) -> set[Row]:
    """Those of the rows that meet the promise's `where`."""
    found = asker.ask(bound, bound.sql, array_text(map(row_text, rows)), undoing=undoing) if rows else ()
    return {rows[int(place or 0) - 1] for (place,) in found}


QUESTIONS: dict[str, Callable[[Asker, Bound, State, Watch], Any]] = {
    "never": _never,
    "keeps-rows": _keeps_rows,
    "own-rows": _own_rows,
    "logged": match_records,
}
