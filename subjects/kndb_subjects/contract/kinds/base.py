"""What a kind of promise has to say for itself, and the defaults. docs/contributing.md has an example."""

import abc
from collections import defaultdict
from collections.abc import Iterator
from typing import Any, ClassVar

from kndb_harness.catalog.model import Relation
from kndb_harness.judging.violation import Fault
from kndb_harness.sql.shape import shape_of
from kndb_harness.watching.queries import Row
from kndb_harness.watching.tables import Change, Watch
from kndb_subjects.contract.asking import Asker
from kndb_subjects.contract.binding import Binder
from kndb_subjects.contract.commits import Commit
from kndb_subjects.contract.query import Query
from kndb_subjects.contract.state import State, values_at

KINDS: dict[str, type["Bound"]] = {}


class Bound(abc.ABC):
    """A promise whose names have been resolved. A subclass that sets `kind` is a kind of promise.

    The observer calls `ask` after a commit, with the server at hand, and keeps the answer in the state. The
    oracle later calls `faults`, which reads nothing but the history.
    """

    kind: ClassVar[str]
    required: ClassVar[tuple[str, ...]]  # its keys in a contract
    optional: ClassVar[tuple[str, ...]] = ()
    holds_when: ClassVar[str]  # a sentence, with its keys in braces
    #: Whether it is about the rows that are there, so that a refused INSERT says nothing of it.
    is_about_old_rows: ClassVar[bool] = False
    #: Whether it is kept when its tables vanish.
    lets_rows_go: ClassVar[bool] = False

    query = Query()  # the SQL that it asks, if any
    subjects: tuple[Relation, ...]  # the tables that it is about
    guarded: tuple[Relation, ...]  # those of them that a write must reach to put it to the test
    followed: tuple[Relation, ...] = ()  # those whose writes are noted, to tell which row became which
    remembered: tuple[Relation, ...] = ()  # those that its query reads as they were before the commit

    def __init_subclass__(cls) -> None:
        if "kind" in vars(cls):
            KINDS[cls.kind] = cls

    def __init__(self, binder: Binder) -> None:
        self.promise, self.name = binder.promise, binder.promise.name

    @abc.abstractmethod
    def faults(self, commit: Commit) -> Iterator[Fault]:
        """Each way in which the commit breaks it."""

    @property
    def watched(self) -> tuple[Relation, ...]:
        return *self.subjects, *self.query.reads, *self.followed

    def binds(self, actor: str) -> bool:
        return self.promise.actor in ("", actor)

    def is_affected(self, state: State, watch: Watch) -> bool:
        """Whether it has to ask again."""
        return any(relation in state.changes for relation in self.subjects)

    def ask(self, asker: Asker, state: State, watch: Watch) -> Any:
        """Whatever `faults` needs and only the server can tell. None if there is no such thing."""
        return None

    def repeats(self, answer: Any, earlier: Any) -> bool:
        """Whether the answer shows only a break that an earlier commit made."""
        return False

    def objection(self, rows: list[Row]) -> str:
        """Why the contract is wrong, given what its query returns before any attack."""
        return ""

    def vacuity(self, asker: Asker, watch: Watch, actors: int) -> str:
        """Why, as the set-up left the tables, no script could break it however weak the enforcer."""
        return ""

    def doubt(self, state: State) -> str:
        """Why it cannot be judged in this state."""
        return ""

    def doubt_about(self, commit: Commit) -> str:
        """Why it cannot be judged after those statements, though it could after others."""
        return ""

    def needs_every_state(self, state: State) -> bool:
        """Whether a state on the way to this one could have broken it and left no trace."""
        return any(table in state.changes for table in self.subjects)


class AboutATable(Bound):
    """One with the key `table`, and perhaps `key`. A column is given by its place in a row."""

    needs_key: ClassVar[bool] = False

    def __init__(self, binder: Binder) -> None:
        super().__init__(binder)
        self.table = table = binder.relation("table", self.promise.table)
        self.subjects = self.guarded = (table,)
        self.key = binder.places("key", table, self.promise.key or table.primary)
        if self.needs_key and not self.key:
            cause = "has no primary key, so name the columns that tell its rows apart with key."
            raise binder.error("table", f"{table.name} {cause}")

    def needs_every_state(self, state: State) -> bool:
        change = state.change(self.table)
        return change.hidden != 0 or bool(change.rewritten)

    def key_of(self, row: Row | None) -> object:
        return None if row is None else values_at(self.table, row, self.key)

    def successors(self, change: Change) -> Iterator[tuple[Row, list[Row]]]:
        """Each row that is gone, with the new ones that have its key."""
        by_key: defaultdict[object, list[Row]] = defaultdict(list)
        for row in change.added if change.removed and self.key else ():
            by_key[self.key_of(row)].append(row)
        return ((row, by_key[self.key_of(row)]) for row in change.removed)


class AboutColumns(AboutATable):
    """One about what becomes of some columns of each row."""

    optional = ("key",)
    needs_key = is_about_old_rows = lets_rows_go = True

    def __init__(self, binder: Binder, key: str, names: tuple[str, ...]) -> None:
        super().__init__(binder)
        self.followed = (self.table,)
        self.columns = binder.places(key, self.table, names)

    def is_noted(self, change: Change) -> bool:
        """Whether the notes have all that became of the columns. A trigger sees a virtual column as NULL."""
        columns = list(self.table.columns.values())
        rows = [row for step in change.steps for row in step if row is not None]
        is_blank = any(columns[at].generated and all(row[at] is None for row in rows) for at in self.columns)
        return change.transactions is not None and not (rows and is_blank)

    def doubt_about(self, commit: Commit) -> str:
        steps = commit.after.change(self.table).steps if self.table.kind == "p" else ()
        deleted = {self.key_of(old) for old, new in steps if new is None}
        inserted = {self.key_of(new) for old, new in steps if old is None}
        has_merge = any("MergeStmt" in shape_of(event.step.sql).kinds for event in commit.events)
        if has_merge and deleted - inserted and inserted - deleted:  # no trigger can tell those from a move
            return "a MERGE may have moved a row to another key and partition"
        return ""

    def updates(self, change: Change) -> Iterator[tuple[Row, list[Row]]]:
        """Each row as a transaction found it, with what that may have left of it, or under its key."""
        if not self.is_noted(change):
            yield from self.possible_updates(change)
            return
        for lineages in change.transactions or ():
            by_key: defaultdict[object, list[Row]] = defaultdict(list)
            for *_, new in lineages:
                if new is not None:
                    by_key[self.key_of(new)].append(new)
            for old, *_, new in lineages:
                if old is not None:
                    yield old, by_key[self.key_of(old)]
                    yield old, [] if new is None else [new]

    def possible_updates(self, change: Change) -> Iterator[tuple[Row, list[Row]]]:
        """Where the notes do not tell: each row that is gone, with what it may have become."""
        for row, successors in self.successors(change):
            if successors or change.updated:
                yield row, successors or list(change.added)
