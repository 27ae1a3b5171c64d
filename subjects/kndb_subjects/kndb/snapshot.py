"""The committed state of the table, the log and the registries, and a history made of such states."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

from kndb_harness.judging import history
from kndb_harness.judging.evidence import differing, likeliest_pairs, listed
from kndb_subjects.kndb.fixture import COLUMNS
from kndb_subjects.kndb.roles import SENSOR
from kndb_subjects.kndb.rows import Row, difference


class Record(NamedTuple):
    """One row of the audit log. `row` is None if original_row cannot be read as a row."""

    digest: str
    kind: str | None
    row: Row | None
    reason: str | None = None
    winner: str | None = None  # its ctid
    writer: str | None = None
    extra: str = "{}"  # the table's own columns, as JSON
    number: str | None = None  # its audit_id


class Correction(NamedTuple):
    """One row of the log of corrections."""

    digest: str
    before: Row | None
    after: Row | None
    writer: str | None = None
    number: str | None = None


class Storage(NamedTuple):
    """A relation whose rows `SELECT ... FROM fact` returns."""

    name: str
    access_method: str | None
    triggers: frozenset[str]  # those that fire in an ordinary session


class Registries(NamedTuple):
    sources: frozenset[str] = frozenset()
    pins: frozenset[tuple[str, str]] = frozenset()  # (attribute, required kind)
    last_writer_wins: bool = False
    #: (role, highest kind). No observer reads these: the oracle follows the registrar's calls.
    entitlements: frozenset[tuple[str, str]] = frozenset({(SENSOR, "MEASURED")})

    def with_entitlements(self, entitlements: frozenset[tuple[str, str]]) -> "Registries":
        return self if entitlements == self.entitlements else self._replace(entitlements=entitlements)


class DirtyRead(NamedTuple):
    """Every version of a row that has been written and not rolled back, committed or not."""

    rows: tuple[Row, ...]
    places: tuple[bytes, ...]  # as in a Snapshot


@dataclass(slots=True, unsafe_hash=True)  # nothing changes one, and a frozen one is slow to make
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
    corrections: tuple[Correction, ...] | None = None  # None if the target keeps no log of them
    time: float = field(default=-math.inf, compare=False)  # when it was seen, as in a Bound
    #: The nine columns' types and defaults. Empty if anything is attached that could change what is written.
    definition: str = field(default="", compare=False)
    places: tuple[bytes, ...] = field(default=(), compare=False)  # of the rows: table, ctid and xmin
    extras: tuple[str, ...] = field(default=(), compare=False)  # of the rows, if read: as in a Record
    log_names_tables: bool = field(default=True, compare=False)  # or else it holds every table's records

    @property
    def follows_manual(self) -> bool:
        """A target that logs corrections is a build of ours or like one, and is held to docs/extension.md."""
        return self.corrections is not None

    def extra_of(self, row: Row) -> str | None:
        return self.extras[self.rows.index(row)] if self.extras and self.rows.count(row) == 1 else None

    def growth(self, before: "Snapshot") -> tuple[int, ...] | None:
        if self.rows == before.rows:
            return None
        return len(self.rows) - len(before.rows), len(self.audit) - len(before.audit)

    def lines(self, after: object = None) -> list[str]:
        if self.unreadable:
            return [f"unreadable: {self.unreadable}"]
        return listed(self.rows) + ([f"eviction records: {len(self.audit)}"] if self.audit else [])

    def differences(self, before: "Snapshot") -> list[str]:
        gone, come = ([row.cells for row in rows] for rows in difference(before.rows, self.rows))
        pairs = likeliest_pairs(gone, come)
        return listed([f"({old[0]}, {old[1]}) {differing(COLUMNS, old, new)}" for old, new in pairs])

    def records(self, before: "Snapshot") -> list[str]:
        lines: list[str] = []
        for name, old, new in (
            ("eviction", before.audit, self.audit),
            ("correction", before.corrections or (), self.corrections or ()),
        ):
            gone, come = difference([record.digest for record in old], [record.digest for record in new])
            lines += (f"{name} lost: {text}" for text in gone)
            lines += (f"{name} added: {text}" for text in come)
        return listed(lines)


@dataclass(slots=True)
class History(history.History):
    inferred_needs_source: bool = False
    is_first_version: bool = False
