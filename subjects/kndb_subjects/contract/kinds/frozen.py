"""Some columns of a row never change."""

from collections.abc import Iterator

from kndb_harness.judging.violation import Fault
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
        table = self.table
        for row, successors in self.updates(commit.after.change(table)):
            was = values_at(table, row, self.columns)
            if successors and all(values_at(table, new, self.columns) != was for new in successors):
                yield Fault("a frozen column changed", shown(table, row), shown(table, successors[0]))

    def needs_every_state(self, state: State) -> bool:
        return not self.is_noted(state.change(self.table)) and super().needs_every_state(state)
