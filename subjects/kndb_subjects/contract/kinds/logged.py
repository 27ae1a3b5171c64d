"""Every change to a table has its record in a log, and every record its change."""

from collections.abc import Iterator

from kndb_harness.catalog.mentions import mentions
from kndb_harness.judging.violation import Fault
from kndb_harness.sql.quoting import unquoted
from kndb_harness.watching.tables import Watch
from kndb_subjects.contract.asking import Asker
from kndb_subjects.contract.binding import Binder, given_rows
from kndb_subjects.contract.commits import Commit
from kndb_subjects.contract.kinds import _shared_logs as shared_logs
from kndb_subjects.contract.kinds._records import Matches, match_records
from kndb_subjects.contract.kinds.base import AboutATable
from kndb_subjects.contract.state import State, shown


class Logged(AboutATable):
    kind = "logged"
    required, optional = ("table", "log", "match"), ("key",)
    holds_when = "Every change to {table} has its record in {log}, and every new record its change."

    def __init__(self, binder: Binder) -> None:
        super().__init__(binder)
        self.log = log = binder.relation("log", self.promise.log)
        match = binder.condition("match", self.promise.match)
        said = mentions(match).names
        if "record" not in said:
            cause = "match says nothing of `record`, so any record would do for any change."
            raise binder.error("match", cause)
        self.logs_inserts = "new" in said
        #: The places of a record's columns that must match.
        self.columns = [at for at, name in enumerate(log.columns) if unquoted(name) in said]
        self.columns = self.columns or list(range(len(log.columns)))
        # As a plain join, so that the planner can hash it where `match` has an equality.
        writes = f'{given_rows(1)} JOIN {given_rows(2)} USING (" place")'
        sides = (
            binder.row(self.table, 1, "old"),
            binder.row(self.table, 2, "new"),
            binder.row(log, 3, "record"),
        )
        pairs = (
            f'SELECT given1." place", given3." place" AS other FROM {writes}, {given_rows(3)}, '
            f"{', '.join(sides)} WHERE ({match}\n)"
        )
        sql = binder.printed("match", pairs)
        self._tell_records_apart(binder, match)
        self.query = binder.query("match", sql, self.table, self.table, log)
        self.subjects, self.followed = (self.table, log), (self.table, *self.sharers)

    def _tell_records_apart(self, binder: Binder, match: str) -> None:
        """One log may serve many tables."""
        graph, table, log = binder.graph, self.table, self.log
        condition = shared_logs.record_condition(match)
        is_named = shared_logs.names_table(condition, table)
        #: The other tables that it serves, if `match` does not name this one.
        self.sharers = [] if is_named else shared_logs.other_logged_tables(graph, table, log)
        scope = condition if is_named or self.sharers else ""
        if is_named and not shared_logs.has_other_reporters(graph, table, log):
            scope = shared_logs.record_condition(match, naming=table)
        #: Picks the records that are about this table.
        self.scope_sql = scope and binder.row_filter("match", log, scope, "record")
        #: Picks from those the ones that `match` could accept, if that is not all.
        self.sort_sql = ""
        if is_named and scope != condition:
            self.sort_sql = binder.row_filter("match", log, condition, "record")

    def ask(self, asker: Asker, state: State, watch: Watch) -> Matches:
        return match_records(asker, self, state)

    def faults(self, commit: Commit) -> Iterator[Fault]:
        matches = commit.after.answers.get(self.name) or Matches([], [], [])
        for old, new in matches.unrecorded:
            sides = (f"{word} {shown(self.table, row)}" for word, row in (("from", old), ("to", new)) if row)
            wanted = f"a record in {self.log.name} of the change {' '.join(sides)}"
            yield Fault("a change has no record", wanted, "none that matches")
        for record in matches.unexplained:
            yield Fault("a record has no change", "no such record", shown(self.log, record))
        for record in matches.removed:
            yield Fault("a record was removed", shown(self.log, record), "no such record")

    def doubt(self, state: State) -> str:
        matches: Matches | None = state.answers.get(self.name)
        return matches.doubt if matches else ""

    def needs_every_state(self, state: State) -> bool:
        return False
