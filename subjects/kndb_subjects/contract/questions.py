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
    if not (table and removed):
        return set()
    if not table.children and tuple(list(table.columns)[at] for at in bound.key) == table.primary:
        return set()
    keys: set[object] = {values_at(table, row, bound.key) for row in removed}
    return keys.intersection(values_at(table, row, bound.key) for row in watch.rows(table.name))


def _own_rows(asker: Asker, bound: Bound, state: State, watch: Watch) -> set[Row]:
    """Rows that the change touched and that are not the actor's, either before it or after.

    A row that went is held to its own table as that was. Otherwise to take a row over would excuse itself.
    """
    olds, news = altered(bound.table, state.change(bound.table))
    before = {t: state.changes[t] for t in bound.reads if t in state.changes and t.is_table}
    own_table = {table: change for table, change in before.items() if table is bound.table}
    if own_table:
        owned = meeting(asker, bound, olds, own_table) | meeting(asker, bound, news)
    else:
        owned = meeting(asker, bound, [*olds, *news])
    strangers = {*olds, *news} - owned
    return strangers - meeting(asker, bound, list(strangers), before) if before else strangers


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
