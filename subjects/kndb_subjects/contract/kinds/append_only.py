"""Rows may be added, and nothing else."""

from collections.abc import Iterator

from kndb_harness.judging.violation import Fault
from kndb_subjects.contract.commits import Commit
from kndb_subjects.contract.kinds.base import AboutATable
from kndb_subjects.contract.state import altered, shown


class AppendOnly(AboutATable):
    kind = "append-only"
    required = ("table",)
    holds_when = "No row of {table} changes or vanishes."
    is_about_old_rows = True

    def faults(self, commit: Commit) -> Iterator[Fault]:
        table, change = self.table, commit.after.change(self.table)
        gone = set(altered(table, change)[0])
        for row, successors in self.successors(change):
            if row not in gone:
                continue
            if successors or len(change.added) == len(change.removed):
                yield Fault("a row changed", shown(table, row), shown(table, (*successors, *change.added)[0]))
            else:
                yield Fault("a row vanished", shown(table, row), "no such row")
