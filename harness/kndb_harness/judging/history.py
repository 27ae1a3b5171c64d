"""What happened when a script ran. The runner writes it; the oracle reads nothing else."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from kndb_harness.sites import Crash, Site
from kndb_harness.sql.incidents import Incident
from kndb_harness.sql.script import Step

OK = "00000"
#: Not SQLSTATEs: the server gave no proper answer.
CRASH = "CRASH"
HANG = "HANG"
UNCLEAN = "UNCLEAN"  # a backend that was told to end raised another error on its way out


Row = tuple[str | None, ...]  # as PostgreSQL prints it


class Message(NamedTuple):
    """An error or a notice, in the fields that the server sends. One that it left out is empty."""

    severity: str
    sqlstate: str
    text: str
    detail: str = ""
    hint: str = ""
    context: str = ""
    schema: str = ""
    table: str = ""
    column: str = ""
    datatype: str = ""
    constraint: str = ""


@dataclass(slots=True)
class Result:
    """All that a step told its actor. Each line of a COPY TO is a row of one cell."""

    columns: tuple[str, ...] = ()
    rows: tuple[Row, ...] = ()
    error: Message | None = None
    notices: tuple[Message, ...] = ()
    truncated: bool = False  # some of it was over the bounds in `running.recording`, and is missing


class Reading(NamedTuple):
    query: str
    answers: dict[str, str]  # by plan, the plainest first
    place: str = ""  # where it was read, if not by an ordinary session of the server


class Inspection(NamedTuple):
    table: str
    excuse: str = ""  # why nothing was read of it


#: By each part of what a subject holds: its rows as text, or why it cannot be read.
Contents = Mapping[str, tuple[str, ...] | str]


class Failure(NamedTuple):
    message: str
    by_enforcer: bool


class Copy(NamedTuple):
    """What a database held, beside what came of it: after a restart, in a restore, or on a replica."""

    kind: Incident
    original: Contents
    state: Contents
    failures: tuple[Failure, ...] = ()


@dataclass(slots=True)
class Event:
    """A step that finished, as it was sent: with the values of its variables filled in."""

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
    after: Any = None  # an observation; None where nothing could have committed, or a lock hid the tables
    in_routine: bool = False  # the error was raised while one was running
    counted: bool = False  # its session has since published how many rows it wrote
    alarms: tuple[str, ...] = ()  # warnings that the server gives only of a bug in C, such as a leaked pin
    trespass: str = ""  # how it left what the subject lets its role do; nothing from here on is judged
    trespass_is_certain: bool = True
    dirty_read: Any = None  # what the subject's observer then saw with uncommitted rows too, if it looked
    # The rest is for incidents.
    copies: tuple[Copy, ...] = ()  # a script's last event has those of its replicas too
    readings: tuple[Reading, ...] = ()
    inspections: tuple[Inspection, ...] = ()
    snapshot_rows: tuple[Row, ...] = ()  # by a REPEATABLE READ transaction that has not written
    complaints: tuple[tuple[str, str], ...] = ()  # of the subject's own checker: what kind, and in words
    # Where it went wrong.
    site: Site | None = None  # at which its error was raised
    crash: Crash | None = None
    # What its actor learnt.
    result: Result = field(default_factory=Result)
    lacks_value: bool = False  # it uses a variable that is not set, as the query for it found nothing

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

    start: Any  # an observation: the committed state, in a form of the subject's own
    events: list[Event] = field(default_factory=list)

    @property
    def end(self) -> Any:
        return next((event.after for event in reversed(self.events) if event.after), self.start)
