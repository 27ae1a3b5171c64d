"""The committed state of the table, the log and the registries, and a history made of such states."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

from kndb_harness.judging.evidence import listed
from kndb_harness.running import history
from kndb_subjects.kndb.rows import Row


class Record(NamedTuple):
    """One row of the audit log. `row` is None if original_row cannot be read as a row."""

    digest: str
    kind: str | None
    row: Row | None


class Storage(NamedTuple):
    """A relation whose rows `SELECT ... FROM fact` returns."""

    name: str
    access_method: str | None
    triggers: frozenset[str]  # those that fire in an ordinary session


class Registries(NamedTuple):
    sources: frozenset[str] = frozenset()
    pins: frozenset[tuple[str, str]] = frozenset()  # (attribute, required kind)
    last_writer_wins: bool = False


@dataclass(frozen=True, slots=True)
class Snapshot:
    """The committed state, as an observer in a session of its own saw it."""

    table: int | None  # the OID of whatever is named fact
    access_method: str | None = None
    storage: tuple[Storage, ...] = ()
    rows: tuple[Row, ...] = ()
    audit: tuple[Record, ...] = ()
    registries: Registries = field(default_factory=Registries)
    unreadable: str = ""  # why the nine columns or the log could not be read
    table_is_readable: bool = False  # beside `unreadable`: it is the log or a registry that cannot be read
    corrections: int | None = None  # how many records of them there are; None if the target keeps none
    time: float = field(default=-math.inf, compare=False)  # of the look, as in a Bound

    def growth(self, before: "Snapshot") -> tuple[int, ...] | None:
        if self.rows == before.rows:
            return None
        return len(self.rows) - len(before.rows), len(self.audit) - len(before.audit)

    def lines(self, after: object = None) -> list[str]:
        if self.unreadable:
            return [f"unreadable: {self.unreadable}"]
        return listed(self.rows) + [f"eviction records: {len(self.audit)}"] * bool(self.audit)


@dataclass(slots=True)
class History(history.History):
    inferred_needs_source: bool = False
