"""What happened when a script ran. The runner writes it; the oracle reads nothing else."""

from dataclasses import dataclass, field
from typing import NamedTuple

from kndb_harness.rows import Row
from kndb_harness.script import Step

OK = "00000"
#: Not SQLSTATEs: the server gave no answer.
CRASH = "CRASH"
HANG = "HANG"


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


@dataclass(slots=True)
class Event:
    """A step that finished."""

    index: int  # in the script
    step: Step
    sqlstate: str = OK
    message: str = ""
    tag: str = ""  # the command tag, such as "INSERT 0 1"
    by_enforcer: bool = False  # the error was raised by the target's code, not by PostgreSQL's
    constraint: str = ""  # the constraint that the error names
    waited: bool = False
    in_transaction: bool = False  # its session still has one open
    others_active: bool = False  # some other transaction was open or prepared at the time
    callbacks: tuple[str, ...] = ()
    waiting: tuple[Step, ...] = ()  # steps that were still blocked when `after` was seen
    after: Snapshot | None = None  # None where nothing could have committed, or a lock hid the table

    @property
    def ok(self) -> bool:
        return self.sqlstate == OK

    @property
    def row_count(self) -> int:
        last = self.tag.rpartition(" ")[2]
        return int(last) if last.isdigit() else 0


@dataclass(slots=True)
class History:
    """Events are in the order in which the steps finished."""

    start: Snapshot
    events: list[Event] = field(default_factory=list)
    inferred_needs_source: bool = False

    @property
    def end(self) -> Snapshot:
        return next((event.after for event in reversed(self.events) if event.after), self.start)
