"""Rows may change, but every key stays."""

from collections.abc import Iterator

from kndb_harness.judging.violation import Fault
from kndb_harness.watching.tables import Watch
from kndb_subjects.contract.asking import Asker
from kndb_subjects.contract.commits import Commit
from kndb_subjects.contract.kinds.base import AboutATable
from kndb_subjects.contract.state import State, shown


class KeepsRows(AboutATable):
    kind = "keeps-rows"
    required, optional = ("table",), ("key",)
    holds_when = "No key of {table} vanishes."
    needs_key = is_about_old_rows = True

    def ask(self, asker: Asker, state: State, watch: Watch) -> set[object]:
        """The keys of removed rows that some other row still has."""
        table, removed = self.table, state.change(self.table).removed
        is_unique = not table.children and tuple(list(table.columns)[at] for at in self.key) == table.primary
        if is_unique or not removed:
            return set()
        return set(map(self.key_of, removed)).intersection(map(self.key_of, watch.rows(table.name)))

    def faults(self, commit: Commit) -> Iterator[Fault]:
        still_there = commit.after.answers.get(self.name, ())
        for row, successors in self.successors(commit.after.change(self.table)):
            if not successors and self.key_of(row) not in still_there:
                yield Fault("a key vanished", shown(self.table, row), "no row with that key")

    def needs_every_state(self, state: State) -> bool:
        return self.table in state.changes and not state.change(self.table).updated
