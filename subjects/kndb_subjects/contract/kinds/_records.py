"""Holds the changes to a table against the records in its log, for a promise of the kind `logged`."""

import itertools
import json
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Sequence
from typing import TYPE_CHECKING, NamedTuple

from kndb_harness.catalog.mentions import mentions
from kndb_harness.sql.quoting import unquoted
from kndb_harness.watching.queries import Row, array_text, row_text
from kndb_harness.watching.tables import Change, Edit
from kndb_subjects.contract.asking import Asker
from kndb_subjects.contract.state import State, altered, values_at

if TYPE_CHECKING:
    from kndb_subjects.contract.kinds.logged import Logged

#: Of a write and a record. Past this, each write is first held against the records that are as far along.
_MAX_PAIRS = 10_000
_NEIGHBOURS = 20  # how many writes are asked about at once, and how many records to either side of theirs
_MAX_ASKED = 2_000_000  # pairs, after which the rest is left unjudged
_MAX_GUESSES = 400  # at which removed row became which added one, where their keys differ


class Matches(NamedTuple):
    """What was left over when the two were paired. Records that are about other tables are left out."""

    unrecorded: list[Edit]
    unexplained: list[Row]  # new records
    removed: list[Row]  # records
    doubt: str = ""  # why there may be more


class _Pairing:
    """Which of the new records match which readings of a change, as far as the server has been asked."""

    def __init__(self, asker: Asker, bound: "Logged", change: Change, records: Sequence[Row]) -> None:
        self._asker, self._bound, self._change, self._records = asker, bound, change, records
        self._found: defaultdict[Edit, set[int]] = defaultdict(set)  # a record is given by its place
        self._edits = _edits(bound, change)
        self._by_row: defaultdict[Row | None, list[Edit]] = defaultdict(list)
        for edit in self._edits:
            for row in set(edit) - {None}:
                self._by_row[row].append(edit)
        self._asked = 0

    def leftovers(self) -> tuple[list[Edit], list[int]] | None:
        """Writes without a record, and records without a write. None if there are too many to pair."""
        everything = range(len(self._records))
        if len(self._edits) * len(everything) <= _MAX_PAIRS:
            self._ask(self._edits, everything)
            return self._unrecorded(), self._unexplained()
        self._ask_in_order()
        edits, records = self._unrecorded(), self._unmatched()
        if len(edits) * len(records) <= _MAX_ASKED // 2:
            self._ask(edits, records)
        while self._asked < _MAX_ASKED:
            edits, records = self._unrecorded()[:_NEIGHBOURS], self._unmatched()[:_NEIGHBOURS]
            self._ask(self._readings_of(edits), everything)
            self._ask(self._edits, records)
            unrecorded = [edit for edit in self._unrecorded() if edit in edits]
            unmatched = [record for record in self._unmatched() if record in records]
            if unrecorded or unmatched or not (edits or records):
                return unrecorded, unmatched
        return None

    def _ask(self, edits: Sequence[Edit], places: Sequence[int]) -> None:
        """A record may hold a value as its writer's session printed it, such as a time in another zone."""
        if not (edits and places):
            return
        self._asked += len(edits) * len(places)
        olds, news = (array_text(row and row_text(row) for row in side) for side in zip(*edits, strict=True))
        records = array_text(row_text(self._records[at]) for at in places)
        for formats in map(json.loads, ("{}", *self._change.formats)):
            for one, other in self._asker.ask(
                self._bound.query, self._bound.query.sql, olds, news, records, under=formats
            ):
                self._found[edits[int(one or 0) - 1]].add(places[int(other or 0) - 1])

    def _ask_in_order(self) -> None:
        """Records nearly always come in the order of their writes."""
        writes, count = self._change.steps, len(self._records)
        for start in range(0, len(writes), _NEIGHBOURS):
            first, last = (at * count // len(writes) for at in (start, start + _NEIGHBOURS))
            near = range(max(first - _NEIGHBOURS, 0), min(last + _NEIGHBOURS, count))
            some = writes[start : start + _NEIGHBOURS]
            self._ask(some, near)
            self._ask([half for edit in some if not self._found[edit] for half in _halves(edit)], near)

    def _readings_of(self, edits: Collection[Edit]) -> list[Edit]:
        """All those of the same rows, in any of their versions."""
        rows = {row for edit in edits for row in edit} - {None}
        rows.update(*[lineage for lineage in self._change.lineages if not rows.isdisjoint(lineage)])
        return list(dict.fromkeys(edit for row in rows for edit in self._by_row[row]))

    def _records_of(self, step: Edit) -> set[int]:
        """An update may be recorded as a delete and an insert."""
        halves = [self._found[half] for half in _halves(step)]
        return self._found[step].union(*halves) if all(halves) else self._found[step]

    def _net_records(self) -> dict[Edit, set[int]]:
        """By write, those that give the net change to its row, where its writes lack records of their own."""
        of_steps = {record for step in self._change.steps for record in self._found[step]}
        found = {}
        for lineage in self._change.lineages:
            steps, net = list(itertools.pairwise(lineage)), self._found[lineage[0], lineage[-1]] - of_steps
            if net and lineage[0] != lineage[-1] and not all(map(self._records_of, steps)):
                found.update(dict.fromkeys(steps, net))
        return found

    def _unrecorded(self) -> list[Edit]:
        """One record may serve many rows, but not two writes of one row."""
        bound, net = self._bound, self._net_records()
        steps = [step for step in _steps_changing(bound, self._change) if step not in net]
        unrecorded = [step for step in steps if not self._records_of(step)]
        rivals: defaultdict[tuple[object, frozenset[int]], list[Edit]] = defaultdict(list)
        for step in _steps_changing(bound, self._change, _compared_columns(bound)):
            if step not in net:
                rivals[_row_written(bound, step), frozenset(self._records_of(step))].append(step)
        for (_, records), sharing in rivals.items():
            unrecorded += sharing[len(records) :]
        if self._change.transactions is None:
            unrecorded += self._unrecorded_rows()
        return list(dict.fromkeys(unrecorded))

    def _unrecorded_rows(self) -> list[Edit]:
        """Where it is not known which row became which: each that went or came must be in some record."""
        olds, news = altered(self._bound.table, self._change)
        recorded_olds = {old for (old, _), records in self._found.items() if records}
        recorded_news = {new for (_, new), records in self._found.items() if records}
        unrecorded: list[Edit] = [(row, None) for row in olds if row not in recorded_olds]
        if self._bound.logs_inserts:
            unrecorded += ((None, row) for row in news if row not in recorded_news)
        return unrecorded

    def _unexplained(self) -> list[int]:
        if self._change.transactions is None:
            return self._unmatched()
        explained = [*map(self._records_of, self._change.steps), *self._net_records().values()]
        return self._other_than(explained) + self._copies()

    def _copies(self) -> list[int]:
        """A write may have several records, but not the same one twice."""
        log = self._bound.log
        content = [at for at, name in enumerate(log.columns) if name not in log.primary]
        equals: defaultdict[object, list[int]] = defaultdict(list)
        for place, record in enumerate(self._records):
            equals[values_at(log, record, content) or place].append(place)
        readings = [edit for step in self._change.steps for edit in (step, *_halves(step))]
        uses = Counter(place for edit in readings for place in self._found[edit])
        return [extra for places in equals.values() for extra in places[max(uses[places[0]], 1) :]]

    def _unmatched(self) -> list[int]:
        return self._other_than(self._found.values())

    def _other_than(self, groups: Iterable[set[int]]) -> list[int]:
        return sorted(set(range(len(self._records))).difference(*groups))


def match_records(asker: Asker, bound: "Logged", state: State) -> Matches:
    change, log_change = state.change(bound.table), state.change(bound.log)
    gone, come = (
        asker.filtered(bound.query, bound.scope_sql, rows) for rows in (log_change.removed, log_change.added)
    )
    removed, records = _removed_records(bound, log_change, gone, come), _new_records(bound, gone, come)
    if change.steps:  # the schema may follow a write with records of other sorts, which `match` leaves out
        records = asker.filtered(bound.query, bound.sort_sql, records)
    leftovers = _Pairing(asker, bound, change, records).leftovers()
    if leftovers is None:
        return Matches([], [], removed, "a commit had too many writes and records to pair them all")
    unrecorded, unexplained = leftovers[0], [records[at] for at in leftovers[1]]
    if records and change.transactions is None and change.hidden != 0 and (unrecorded or unexplained):
        doubt = "rows were written that were not noted, and their records may be of versions that went unseen"
        return Matches([edit for edit in unrecorded if edit in change.steps], [], removed, doubt)
    others_writes = sum(_count_writes(state.change(table)) for table in bound.sharers)
    if others_writes and len(unexplained) > others_writes:
        doubt = "some records may be another table's, or forged. Let `match` name the table"
        return Matches(unrecorded, [], removed, doubt)
    return Matches(unrecorded, [] if others_writes else unexplained, removed)


def _count_writes(change: Change) -> int:
    return max(len(change.steps), len(change.removed), len(change.added) + len(change.rewritten))


def _new_records(bound: "Logged", gone: Sequence[Row], come: Sequence[Row]) -> list[Row]:
    """A record whose matched columns were altered is as good as a new one."""
    log = bound.log
    places = (*(list(log.columns).index(name) for name in log.primary), *bound.columns)
    old = {values_at(log, row, places) for row in gone}
    return [row for row in come if values_at(log, row, places) not in old]


def _removed_records(bound: "Logged", change: Change, gone: Sequence[Row], come: Sequence[Row]) -> list[Row]:
    """Without a primary key, one that was only updated is not told from the new one that it became."""
    log = bound.log
    if not log.primary and change.updated and len(come) >= len(gone):
        return []
    key = [list(log.columns).index(name) for name in log.primary] or bound.columns
    kept = {values_at(log, row, key) for row in come}
    return [record for record in gone if values_at(log, record, key) not in kept]


def _steps_changing(bound: "Logged", change: Change, columns: Sequence[int] = ()) -> list[Edit]:
    """The noted writes that need a record: of the updates, those that changed one of the columns, or any."""
    table, columns = bound.table, columns or range(len(bound.table.columns))

    def needs_a_record(old: Row | None, new: Row | None) -> bool:
        if old is None:
            return bound.logs_inserts
        return new is None or values_at(table, old, columns) != values_at(table, new, columns)

    return [step for step in change.steps if needs_a_record(*step)]


def _compared_columns(bound: "Logged") -> list[int]:
    """Those beside the key that `match` names. A trigger may follow a write up with a change to another."""
    said, key = mentions(bound.promise.match).names, bound.table.primary
    return [at for at, name in enumerate(bound.table.columns) if unquoted(name) in said and name not in key]


def _row_written(bound: "Logged", step: Edit) -> object:
    """What two writes of one row have in common. Without a primary key, that is known only of equal ones."""
    table, row = bound.table, step[0] or step[1]
    assert row is not None
    return values_at(table, row, [list(table.columns).index(name) for name in table.primary]) or step


def _halves(edit: Edit) -> list[Edit]:
    """An update as a delete and an insert."""
    old, new = edit
    return [] if old is None or new is None else [(old, None), (None, new)]


def _edits(bound: "Logged", change: Change) -> list[Edit]:
    """Every way of reading the change: each row as updated, or as deleted and inserted."""
    nets = ((lineage[0], lineage[-1]) for lineage in change.lineages)
    halves = (half for step in change.steps for half in _halves(step))
    guesses = _guesses(bound, change) if change.transactions is None else ()
    return [edit for edit in dict.fromkeys((*change.steps, *nets, *halves, *guesses)) if edit != (None, None)]


def _guesses(bound: "Logged", change: Change) -> list[Edit]:
    table = bound.table
    olds, news = [*change.removed, *change.rewritten], [*change.added, *change.rewritten]
    edits: list[Edit] = [
        *((old, None) for old in olds),
        *((None, new) for new in news),
        *((row, row) for row in change.rewritten),
    ]
    by_key = {values_at(table, row, bound.key): row for row in change.added if bound.key}
    unpaired = []
    for old in change.removed:
        if (new := by_key.pop(values_at(table, old, bound.key), None)) is None:
            unpaired.append(old)
        else:
            edits.append((old, new))
    # Keys can be swapped, so where there are few rows any may have become any.
    if len(olds) * len(news) > _MAX_GUESSES:
        olds, news = unpaired, list(by_key.values() if bound.key else change.added)
    if len(olds) * len(news) <= _MAX_GUESSES:
        return edits + [(old, new) for old in olds for new in news]
    return edits + [
        (old, max(news, key=lambda new: sum(a == b for a, b in zip(old, new, strict=True)))) for old in olds
    ]
