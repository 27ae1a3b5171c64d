"""Cuts a history into changes of the committed state, and works out which row became which."""

import functools
import math
import re
from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace

from kndb_harness.judging.history import Event, History
from kndb_harness.judging.transactions import Transaction, intervals
from kndb_harness.sql.script import SUPERUSER
from kndb_harness.sql.shape import WRITES, shape_of
from kndb_subjects.kndb.oracle.entitlements import Timeline
from kndb_subjects.kndb.roles import REGISTRAR, SENSOR
from kndb_subjects.kndb.rows import Row, difference
from kndb_subjects.kndb.snapshot import Record, Registries, Snapshot, Storage

_DEFINER = re.compile(r"\bSECURITY\s+DEFINER\b", re.IGNORECASE)
#: What gives the access method a table that is no part of `fact`.
_ANOTHER_TABLE = re.compile(
    r"""(\bUSING|METHOD\b\W*(TO)?)\W+epistemic\b(?!\.)|\bDETACH\b|\bRENAME\s+TO\b""", re.IGNORECASE
)
_CODE = frozenset({"CreateFunctionStmt", "RuleStmt", "DoStmt"})


@dataclass
class Transition:
    before: Snapshot
    after: Snapshot
    position: int
    events: tuple[Event, ...]  # of the transactions that ended in between
    roles: frozenset[str]  # everyone whose work may be in it
    registries: tuple[Registries, ...]  # every state that those transactions could have seen
    enforcer: Storage  # what the table was bound to at the start
    compound: bool  # a row may have been written twice, so that its state in between is unknown
    began: float = -math.inf  # the time of an observation before all of those transactions
    added: list[Row] = field(default_factory=list)
    changed: list[tuple[Row, Row]] = field(default_factory=list)
    vanished: list[Row] = field(default_factory=list)
    strays: bool = False  # a new record may be that of another table, and the log does not say
    timeline: Timeline | None = None  # of entitlements, if `events` are all that can have written its rows

    def __post_init__(self) -> None:
        """Rows have no key. Equal rows are the same row; the others pair off by what may never change."""
        if self.after.unreadable or self.before.rows == self.after.rows:
            return
        self.vanished, self.added = difference(self.before.rows, self.after.rows)
        # The surest pairs first. After a DELETE, a row that began at another time is another row.
        deleted = any(event.tag.startswith("DELETE") and event.row_count for event in self.events)
        for likeness in _LIKENESSES[: 2 if deleted else None]:
            if self.vanished and self.added:
                self._pair_by(likeness)

    def _pair_by(self, likeness: Callable[[Row], object]) -> None:
        """Moves each vanished row that has a like among the added ones to `changed`, with that row."""
        alike: defaultdict[object, deque[int]] = defaultdict(deque)
        for place, row in enumerate(self.added):
            alike[row.identity, likeness(row)].append(place)
        paired, unpaired = set(), []
        for row in self.vanished:
            if candidates := alike[row.identity, likeness(row)]:
                paired.add(place := candidates.popleft())
                self.changed.append((row, self.added[place]))
            else:
                unpaired.append(row)
        self.added = [row for at, row in enumerate(self.added) if at not in paired]
        self.vanished = unpaired

    @functools.cached_property
    def closed(self) -> list[Row]:
        """Rows that stopped being live, those that lived only inside the transition included."""
        ended = [new for old, new in self.changed if old.live and not new.live]
        return ended + [row for row in self.added if not row.live]

    @property
    def written(self) -> list[Row]:
        return self.added + [new for old, new in self.changed if old.content != new.content]

    @functools.cached_property
    def records(self) -> list[Record]:
        """The eviction records that the log has gained."""
        return difference(self.before.audit, self.after.audit)[1]

    def registries_for(self, row: Row) -> tuple[Registries, ...]:
        """With each of the entitlements that may have been in force when this row was written."""
        if self.timeline is None or len({known.entitlements for known in self.registries}) == 1:
            return self.registries
        in_force = self.timeline.at_writing(row, self._places.get(row), self.events)
        return tuple(map(self.after.registries.with_entitlements, in_force)) or self.registries

    @functools.cached_property
    def _places(self) -> dict[Row, bytes]:
        return dict(zip(self.after.rows, self.after.places, strict=False))

    @property
    def only_inserts(self) -> bool:
        kinds = {"InsertStmt", "CopyStmt", "SelectStmt", "TransactionStmt"}
        plain = bool(self.before.definition) and not self.compound
        return plain and all(shape_of(event.step.sql).kinds <= kinds for event in self.events)


def _start(row: Row) -> object:
    return row.sys_time and row.sys_time.lower


#: What two rows may have in common besides their identity.
_LIKENESSES: tuple[Callable[[Row], object], ...] = (
    lambda row: (_start(row), row.content),
    _start,
    lambda row: row.content,
    lambda _: None,
)


def transitions(history: History) -> Iterator[Transition]:
    past, before = _Past(history), history.start
    ended: list[Event] = []  # the events of the transactions that have ended since `before`
    for positions, transactions in intervals(history.events):
        for position in positions:
            past.follow(position, before)
        ended += past.events_of(transactions)
        after = history.events[positions[-1]].after
        # Dropping or renaming the table is outside the envelope. But another one under the same access
        # method is as good a subject as the first.
        is_bound = past.enforcer.access_method == after.access_method != "heap"
        if after.table != before.table and (after.unreadable or not is_bound):
            continue
        if change := past.transition(before, positions[-1], ended):
            yield change
        if after.unreadable:
            return
        before, ended = after, []


class _Past:
    """What the steps so far have done that bears on how a change is judged."""

    def __init__(self, history: History) -> None:
        self._events, self._timeline = history.events, Timeline(history)
        self.enforcer: Storage = history.start.storage[0]
        #: Every state of the registries, and beside each the time of the last observation.
        self._registries, self._times = [history.start.registries], [history.start.time]
        self._began_under: dict[int, int] = {}  # by an event's id(): an index of those
        self._unseen_changes = 0  # of the registries, since the last observation
        self._prepared: defaultdict[str, list[Event]] = defaultdict(list)  # by role
        self._lenders: set[str] = set()  # roles whose rights others may be running with
        self._has_code = self._has_neighbours = False

    def follow(self, position: int, before: Snapshot) -> None:
        event = self._events[position]
        step, shape = event.step, shape_of(event.step.sql)
        self._has_code |= not _CODE.isdisjoint(shape.kinds)
        if not before.log_names_tables and self.enforcer.access_method != "heap":
            self._has_neighbours |= bool(_ANOTHER_TABLE.search(step.sql))
        if step.role == SENSOR and event.ok and _DEFINER.search(step.sql):
            self._lenders.add(SENSOR)
        if step.role == REGISTRAR and event.ok and shape.kind in WRITES:
            self._unseen_changes += 1
        self._began_under[id(event)] = 0 if event.waited else len(self._registries) - 1
        entitlements, latest = self._timeline.after(position), self._registries[-1]
        if event.after is not None:
            if self._unseen_changes > 1:
                self._note(_most_lenient(event.after), self._times[-1])
            self._unseen_changes = 0
            self._note(event.after.registries.with_entitlements(entitlements), event.after.time)
        elif entitlements != latest.entitlements:
            self._note(latest.with_entitlements(entitlements), self._times[-1])

    def _note(self, registries: Registries, time: float) -> None:
        self._registries.append(registries)
        self._times.append(time)

    def events_of(self, transactions: Iterable[Transaction]) -> Iterator[Event]:
        """A COMMIT PREPARED is taken for the work of all that its role has ever prepared."""
        for events, chained_to, _ in transactions:
            last = events[-1]
            if last.tag == "PREPARE TRANSACTION":
                self._prepared[last.step.role] += (*chained_to, *events)
                continue
            if last.tag == "COMMIT PREPARED":
                yield from self._prepared[last.step.role]
            yield from (*chained_to, *events)

    def transition(self, before: Snapshot, position: int, ended: list[Event]) -> Transition | None:
        """None if nothing has changed, or if a superuser may have had a part in it."""
        after, waiting = self._events[position].after, self._events[position].waiting
        events, is_dated = tuple(ended or [self._events[position]]), bool(ended) and not waiting
        timeline = self._timeline if is_dated else None  # or else a block may be committing as it goes
        if replaced := after.table != before.table:
            before = replace(after, storage=(), rows=tuple(row for row in after.rows if not row.live))
            if after.rows:  # any step so far may have written them
                events, is_dated = tuple(self._events[: position + 1]), False
        roles = frozenset([*(e.step.role for e in events), *(step.role for step in waiting), *self._lenders])
        if SUPERUSER in roles or after == before:
            return None
        since = min(self._began_under[id(event)] for event in events) if is_dated else 0
        return Transition(
            before,
            after,
            position,
            events,
            roles,
            tuple(self._registries[since:]),
            self.enforcer,
            compound=self._has_code or replaced or bool(waiting) or _rewrites(events),
            began=self._times[since],
            strays=self._has_neighbours and (self._has_code or any(map(_writes_elsewhere, events))),
            timeline=timeline if after.storage == before.storage else None,  # a new partition brings rows
        )


def _most_lenient(after: Snapshot) -> Registries:
    """Stands for the registries as they were between two changes, while a lock kept the observer out."""
    sources = frozenset(source for row in after.rows for source in row.sources or () if source is not None)
    return Registries(sources, entitlements=frozenset())


def _writes_elsewhere(event: Event) -> bool:
    shape = shape_of(event.step.sql)
    tables = (name for name in shape.relations if not name.startswith("epistemic."))
    return shape.kind == "ExecuteStmt" or any(name.removeprefix("public.") != "fact" for name in tables)


def _rewrites(events: tuple[Event, ...]) -> bool:
    """Whether these steps may have written one row twice."""
    if len(events) == 1 and len(shape_of(events[0].step.sql).kinds) == 1:
        return False
    shapes = [shape_of(event.step.sql) for event in events if event.ok]
    writes = [shape.kinds for shape in shapes if shape.kinds & WRITES or shape.kind == "ExecuteStmt"]
    updates = {"UpdateStmt", "MergeStmt", "OnConflict", "ExecuteStmt"}
    several = len(writes) > 1 or any(len(kinds & WRITES) > 1 for kinds in writes)
    return several and any(kinds & updates for kinds in writes)
