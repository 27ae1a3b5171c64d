"""A column moves only from some values to some others, as in a state machine."""

import dataclasses
from collections import defaultdict
from collections.abc import Iterator, Sequence

from kndb_harness.judging.violation import Fault
from kndb_harness.watching.queries import Row
from kndb_harness.watching.tables import Change, Lineage
from kndb_subjects.contract.binding import Binder
from kndb_subjects.contract.commits import Commit
from kndb_subjects.contract.kinds.base import AboutColumns
from kndb_subjects.contract.state import State, shown, value_at


class Transitions(AboutColumns):
    kind = "transitions"
    required = ("table", "column", "allowed")
    holds_when = "In {table}, {column} moves only {allowed}."

    def __init__(self, binder: Binder) -> None:
        super().__init__(binder, "column", (binder.promise.column,))
        (self._place,) = self.columns

        def value(text: str) -> object:
            return value_at(self.table, binder.cell("allowed", self.table, self._place, text), self._place)

        self._allowed = {(value(old), value(new)) for old, new in self.promise.allowed}

    def faults(self, commit: Commit) -> Iterator[Fault]:
        return self._wrong_moves(commit.after.change(self.table))

    def doubt(self, state: State) -> str:
        change = state.change(self.table)
        if self.is_noted(change) or change.hidden == 0:
            return ""
        # A view's writes are never noted or counted, so there one allowed move is taken for one write.
        if self.table.is_table or any(self._wrong_moves(dataclasses.replace(change, hidden=0))):
            return "rows were written that were not noted, so their moves are not known"
        return ""

    def needs_every_state(self, state: State) -> bool:
        return False

    def _wrong_moves(self, change: Change) -> Iterator[Fault]:
        # Each move is a row, what it may have become, and in how many steps at most.
        moves = [(old, [new], 1) for old, new in change.steps if old is not None and new is not None]
        if self.is_noted(change):
            for lineages in change.transactions or ():
                moves += ((old, successors, 1) for old, successors in self._replacements(lineages))
        else:  # each version that was written and replaced unseen may have been one more step
            unseen = len(self._allowed) if change.hidden is None else change.hidden
            moves += ((old, successors, 1 + unseen) for old, successors in self.possible_updates(change))
        for old, successors, steps in moves:
            if successors and not any(self._can_become(old, new, steps) for new in successors):
                was, now = shown(self.table, old), shown(self.table, successors[0])
                yield Fault("a move was made that is not allowed", was, now)

    def _can_become(self, old: Row, new: Row, steps: int) -> bool:
        reached = {value_at(self.table, old[self._place], self._place)}
        for _ in range(min(steps, len(self._allowed))):
            reached |= {after for before, after in self._allowed if before in reached}
        return value_at(self.table, new[self._place], self._place) in reached

    def _replacements(self, lineages: Sequence[Lineage]) -> Iterator[tuple[Row, list[Row]]]:
        """Each row as it left its key, with the other rows that now have that key, as they came to it."""

        def under(key: object, lineage: Lineage) -> list[Row]:
            return [row for row in lineage if row is not None and self.key_of(row) == key]

        rekeyed = [lineage for lineage in lineages if self.key_of(lineage[0]) != self.key_of(lineage[-1])]
        newcomers: defaultdict[object, list[Row]] = defaultdict(list)
        for lineage in rekeyed:
            if (key := self.key_of(lineage[-1])) is not None:
                newcomers[key].append(under(key, lineage)[0])
        for lineage in rekeyed:
            if (key := self.key_of(lineage[0])) is not None:
                yield under(key, lineage)[-1], newcomers[key]
