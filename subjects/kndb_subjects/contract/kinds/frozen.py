"""Some columns of a row never change."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

from kndb_harness.judging.violation import Fault
from kndb_harness.watching.queries import Row
from kndb_harness.watching.tables import Lineage
from kndb_subjects.contract.binding import Binder
from kndb_subjects.contract.commits import Commit
from kndb_subjects.contract.kinds.base import AboutColumns
from kndb_subjects.contract.state import State, shown, values_at


class Frozen(AboutColumns):
    kind = "frozen"
    required = ("table", "columns")
    holds_when = "In {table}, a row's {columns} never changes."

    def __init__(self, binder: Binder) -> None:
        super().__init__(binder, "columns", binder.promise.columns)

    def faults(self, commit: Commit) -> Iterator[Fault]:
        table, change = self.table, commit.after.change(self.table)
        if self.is_noted(change):
            updates = [pair for lineages in change.transactions or () for pair in self._net_changes(lineages)]
        else:
            updates = list(self.possible_updates(change))
        for row, successors in updates:
            was = values_at(table, row, self.columns)
            if successors and all(values_at(table, new, self.columns) != was for new in successors):
                yield Fault("a frozen column changed", shown(table, row), shown(table, successors[0]))

    def needs_every_state(self, state: State) -> bool:
        return not self.is_noted(state.change(self.table)) and super().needs_every_state(state)

    def _net_changes(self, lineages: Sequence[Lineage]) -> Iterator[tuple[Row, list[Row]]]:
        """Each row as one transaction found it, with what it left: under its key, and of that row."""
        by_key: defaultdict[object, list[Row]] = defaultdict(list)
        for *_, new in lineages:
            if new is not None:
                by_key[self.key_of(new)].append(new)
        for old, *_, new in lineages:
            if old is not None:
                yield old, by_key[self.key_of(old)]
                yield old, [] if new is None else [new]
