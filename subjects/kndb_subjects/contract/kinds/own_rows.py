"""An actor writes only the rows that meet a condition."""

from collections.abc import Iterator, Mapping, Sequence

from kndb_harness.catalog.model import Relation
from kndb_harness.judging.violation import Fault
from kndb_harness.watching.queries import Row
from kndb_harness.watching.tables import Change, Watch
from kndb_subjects.contract.asking import Asker
from kndb_subjects.contract.binding import Binder
from kndb_subjects.contract.commits import Commit
from kndb_subjects.contract.kinds.base import AboutATable
from kndb_subjects.contract.state import State, altered, shown


class OwnRows(AboutATable):
    kind = "own-rows"
    required = ("table", "actor", "where")
    holds_when = "In {table}, {actor} adds, changes and removes only rows where {where}."

    def __init__(self, binder: Binder) -> None:
        super().__init__(binder)
        where = binder.condition("where", self.promise.where)
        self.query = binder.query("where", binder.row_filter("where", self.table, where), self.table)
        for relation in self.query.reads:  # to ask of the state before, their rows are put back
            binder.stand_in(relation)

    def ask(self, asker: Asker, state: State, watch: Watch) -> set[Row]:
        """The rows that the change touched and that are not the actor's, either before it or after.

        A row that went is held to its own table as that was. Or else to take a row over would excuse itself.
        """
        olds, news = altered(self.table, state.change(self.table))
        before = {t: state.changes[t] for t in self.query.reads if t in state.changes and t.is_table}
        if self.table in before:
            owned = self._owned(asker, olds, {self.table: before[self.table]}) | self._owned(asker, news)
        else:
            owned = self._owned(asker, [*olds, *news])
        strangers = {*olds, *news} - owned
        return strangers - self._owned(asker, list(strangers), before) if before else strangers

    def faults(self, commit: Commit) -> Iterator[Fault]:
        if commit.roles != {
            self.promise.actor
        }:  # where two actors committed at once, either may have done it
            return
        change, strangers = commit.after.change(self.table), commit.after.answers.get(self.name, ())
        for rows, symptom in (
            (change.removed, "another's row was changed or removed"),
            (change.added, "a row was written that is not the actor's"),
        ):
            if found := next((row for row in rows if row in strangers), None):
                yield Fault(symptom, f"only rows where {self.promise.where}", shown(self.table, found))
                return

    def vacuity(self, asker: Asker, watch: Watch, actors: int) -> str:
        rows = set(watch.rows(self.table.name))
        if actors > 1 or self._owned(asker, list(rows)) != rows:
            return ""
        return f"every row meets the condition of {self.name}, so the set-up needs a row of someone else's"

    def _owned(
        self, asker: Asker, rows: Sequence[Row], undoing: Mapping[Relation, Change] | None = None
    ) -> set[Row]:
        return set(asker.filtered(self.query, self.query.sql, rows, undoing))
