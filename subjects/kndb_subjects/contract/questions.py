"""The half of a promise that only the server can work out. `checks` judges the answers."""

import itertools
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from kndb_harness.servers.cluster import Connection
from kndb_harness.watching.queries import Row, array_text, row_text, rows_of
from kndb_harness.watching.tables import Watch
from kndb_subjects.contract.binding import Bound
from kndb_subjects.contract.state import State, values_at

_MAX_ANSWER = 50  # rows of a `never` query
_MAX_PAIRS = 250_000  # of a change and a record; past this, some of each are held against all of the other
_SAMPLED = 40
_MAX_GUESSES = 400  # at which removed row became which added one, where their keys differ

Edit = tuple[Row | None, Row | None]  # old and new


class Matches(NamedTuple):
    """Of those that were asked about."""

    unrecorded: list[Edit]  # each with just the side that no record covers
    unexplained: list[Row]
    records: int


def _never(connection: Connection, bound: Bound, state: State, watch: Watch) -> list[Row]:
    return rows_of(connection, f"SELECT * FROM ({bound.sql}) AS q LIMIT {_MAX_ANSWER}")


def _keeps_rows(connection: Connection, bound: Bound, state: State, watch: Watch) -> set[object]:
    """Keys of removed rows that some other row still has."""
    table, removed = bound.table, state.change(bound.table).removed
    if not (table and removed) or (
        not table.children and tuple(list(table.columns)[at] for at in bound.key) in table.keys
    ):
        return set()
    keys: set[object] = {values_at(table, row, bound.key) for row in removed}
    return keys.intersection(values_at(table, row, bound.key) for row in watch.rows(table.name))


def _own_rows(connection: Connection, bound: Bound, state: State, watch: Watch) -> set[Row]:
    """Rows that the change touched and that are not the actor's, either before it or after."""
    rows = [row for side in altered(bound, state) for row in side]
    return set(rows) - meeting(connection, bound.sql, rows) - meeting(connection, bound.earlier_sql, rows)


def meeting(connection: Connection, sql: str, rows: Sequence[Row]) -> set[Row]:
    found = rows_of(connection, sql, array_text(map(row_text, rows))) if sql and rows else ()
    return {rows[int(place or 0) - 1] for (place,) in found}


def new_records(bound: Bound, state: State) -> list[Row]:
    """A record whose matched columns were altered is as good as a new one."""
    change, log = state.change(bound.log), bound.log
    assert log is not None
    places = (*(list(log.columns).index(name) for name in log.primary), *bound.columns)
    old = {values_at(log, row, places) for row in change.removed}
    return [row for row in change.added if values_at(log, row, places) not in old]


def altered(bound: Bound, state: State) -> tuple[Sequence[Row], Sequence[Row]]:
    """The rows that went and those that came, less any that are only printed otherwise."""
    change, table = state.change(bound.table), bound.table
    assert table is not None
    if not (change.removed and change.added):
        return change.removed, change.added
    everything = range(len(table.columns))
    olds, news = (
        [(values_at(table, row, everything), row) for row in rows] for rows in (change.removed, change.added)
    )
    same = Counter(values for values, _ in olds) & Counter(values for values, _ in news)

    def rest(rows: list[tuple[tuple[object, ...], Row]], spare: Counter[tuple[object, ...]]) -> list[Row]:
        kept = []
        for values, row in rows:
            spare[values] -= 1
            kept += [row] * (spare[values] < 0)
        return kept

    return rest(olds, same.copy()), rest(news, same.copy())


def _edits(bound: Bound, state: State) -> list[Edit]:
    """Every way of reading the change: each row as updated, or as deleted and inserted."""
    change, table = state.change(bound.table), bound.table
    assert table is not None
    if change.lineages:
        # A log may record each write, or the whole of a transaction's work on a row, and an update as two
        # halves.
        steps = [
            edit
            for lineage in change.lineages
            for edit in (*itertools.pairwise(lineage), (lineage[0], lineage[-1]))
        ]
        halves = (half for old, new in steps for half in ((old, None), (None, new)))
        return [edit for edit in dict.fromkeys((*steps, *halves)) if edit != (None, None)]
    olds, news = [*change.removed, *change.rewritten], [*change.added, *change.rewritten]
    edits: list[Edit] = [
        *((old, None) for old in olds),
        *((None, new) for new in news),
        *((row, row) for row in change.rewritten),
    ]
    by_key = {values_at(table, row, bound.key): row for row in change.added if bound.key}
    unpaired = []
    for old in change.removed:
        new = by_key.pop(values_at(table, old, bound.key), None)
        edits += [(old, new)] * (new is not None)
        unpaired += [old] * (new is None)
    others = list(by_key.values() if bound.key else change.added)
    # Keys can be swapped, so where there are few rows any may have become any.
    olds, news = (olds, news) if len(olds) * len(news) <= _MAX_GUESSES else (unpaired, others)
    if len(olds) * len(news) <= _MAX_GUESSES:
        edits += ((old, new) for old in olds for new in news)
    else:
        edits += (
            (old, max(news, key=lambda new: sum(a == b for a, b in zip(old, new, strict=True))))
            for old in olds
        )
    return list(dict.fromkeys(edits))


def _logged(connection: Connection, bound: Bound, state: State, watch: Watch) -> Matches:
    edits, records = _edits(bound, state), new_records(bound, state)

    def matching(some_edits: Sequence[Edit], some_records: Sequence[Row]) -> list[tuple[Edit, Row]]:
        if not (some_edits and some_records):
            return []
        sides = (
            array_text(None if (row := edit[side]) is None else row_text(row) for edit in some_edits)
            for side in (0, 1)
        )
        found = rows_of(connection, bound.sql, *sides, array_text(map(row_text, some_records)))
        return [(some_edits[int(one or 0) - 1], some_records[int(other or 0) - 1]) for one, other in found]

    olds, news, asked = *altered(bound, state), records
    if len(edits) * len(records) <= _MAX_PAIRS:
        pairs = matching(edits, records)
    else:
        olds, news, asked = olds[:_SAMPLED], news[:_SAMPLED], records[:_SAMPLED]
        pairs = matching([edit for edit in edits if edit[0] in olds or edit[1] in news], records) + matching(
            edits, asked
        )
    covered_olds, covered_news = ({edit[side] for edit, _ in pairs} for side in (0, 1))
    unrecorded: list[Edit] = [(row, None) for row in olds if row not in covered_olds]
    unrecorded += ((None, row) for row in news if row not in covered_news and bound.logs_inserts)
    explained = {record for _, record in pairs}
    return Matches(unrecorded, [record for record in asked if record not in explained], len(records))


QUESTIONS: dict[str, Callable[[Connection, Bound, State, Watch], Any]] = {
    "never": _never,
    "keeps-rows": _keeps_rows,
    "own-rows": _own_rows,
    "logged": _logged,
}
