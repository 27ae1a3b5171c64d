"""Cuts a history into changes of the committed state, and works out which row became which."""

import functools
import math
import re
from collections import defaultdict, deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace

from kndb_harness.judging.history import Event, History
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
    began: float = -math.inf  # the time of a look that came before all of those transactions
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
            if not (self.vanished and self.added):
                break
            arrivals: defaultdict[object, deque[int]] = defaultdict(deque)
            for place, row in enumerate(self.added):
                arrivals[row.identity, likeness(row)].append(place)
            paired, unpaired = set(), []
            for row in self.vanished:
                if candidates := arrivals[row.identity, likeness(row)]:
                    paired.add(place := candidates.popleft())
                    self.changed.append((row, self.added[place]))
                else:
                    unpaired.append(row)
            self.added, self.vanished = (
                [row for at, row in enumerate(self.added) if at not in paired],
                unpaired,
            )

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
        """The new ones."""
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
    before = history.start
    enforcer = before.storage[0]
    registries, times = [before.registries], [before.time]
    # Each event goes with the index, in `registries`, of the state that it began under.
    pending: defaultdict[object, list[tuple[Event, int]]] = defaultdict(list)
    ended: list[tuple[Event, int]] = []
    has_code = has_neighbours = False
    lenders: set[str] = set()  # roles whose rights others may be running with
    timeline = Timeline(history)
    unseen_changes = 0  # of the registries, since the last look
    for position, event in enumerate(history.events):
        entitlements = timeline.after(position)
        has_code |= not _CODE.isdisjoint(shape_of(event.step.sql).kinds)
        if not before.log_names_tables and enforcer.access_method != "heap":
            has_neighbours |= bool(_ANOTHER_TABLE.search(event.step.sql))
        if event.ok and event.step.role == SENSOR and _DEFINER.search(event.step.sql):
            lenders.add(SENSOR)
        mine = pending[event.step.connection]
        mine.append((event, 0 if event.waited else len(registries) - 1))
        if event.tag == "PREPARE TRANSACTION":
            pending[event.step.role] += pending.pop(event.step.connection)
        elif not event.in_transaction or event.tag == "COMMIT":
            ended += pending[event.step.role] * (event.tag == "COMMIT PREPARED") + mine
            # After AND CHAIN, the next transaction has begun already.
            pending[event.step.connection] = mine[-1:] * event.in_transaction
        if event.ok and event.step.role == REGISTRAR:
            unseen_changes += shape_of(event.step.sql).kind in WRITES
        if (after := event.after) is None:
            if entitlements != registries[-1].entitlements:
                registries.append(registries[-1].with_entitlements(entitlements))
                times.append(times[-1])
            continue
        if unseen_changes > 1:
            registries.append(_most_lenient(after))
            times.append(times[-1])
        unseen_changes = 0
        registries.append(after.registries.with_entitlements(entitlements))
        times.append(after.time)
        work = ended or [(event, 0)]
        if replaced := after.table != before.table:
            # Dropping or renaming the table is outside the envelope. But another one under the same access
            # method is as good a subject as the first. Any step so far may have written its live rows.
            if not (enforcer.access_method == after.access_method != "heap") or after.unreadable:
                continue
            before = replace(after, storage=(), rows=tuple(row for row in after.rows if not row.live))
            work = [(earlier, 0) for earlier in history.events[: position + 1]] if after.rows else work
        events = tuple([earlier for earlier, _ in work])
        roles = frozenset([*(e.step.role for e in events), *(step.role for step in event.waiting), *lenders])
        if SUPERUSER not in roles and after != before:
            since = 0 if event.waiting else min(since for _, since in work)
            compound = has_code or replaced or bool(event.waiting) or _rewrites(events)
            # Rows may also come from a block that commits as it goes, or with a table that joins `fact`.
            is_whole = bool(ended) and not event.waiting and after.storage == before.storage
            yield Transition(
                before,
                after,
                position,
                events,
                roles,
                tuple(registries[since:]),
                enforcer,
                compound,
                times[since],
                strays=has_neighbours and (has_code or any(map(_writes_elsewhere, events))),
                timeline=timeline if is_whole else None,
            )
        if after.unreadable:
            return
        before, ended = after, []


def _most_lenient(after: Snapshot) -> Registries:
    """Stands for the registries as they were between two changes, while a lock kept the observer out."""
    sources = frozenset(source for row in after.rows for source in row.sources or () if source is not None)
    return Registries(sources, entitlements=frozenset())


def _writes_elsewhere(event: Event) -> bool:
    shape = shape_of(event.step.sql)
    tables = (name for name in shape.relations if not name.startswith("epistemic."))
    return shape.kind == "ExecuteStmt" or any(name.removeprefix("public.") != "fact" for name in tables)


def _rewrites(events: tuple[Event, ...]) -> bool:
    if len(events) == 1 and len(shape_of(events[0].step.sql).kinds) == 1:
        return False
    shapes = [shape_of(event.step.sql) for event in events if event.ok]
    writes = [shape.kinds for shape in shapes if shape.kinds & WRITES or shape.kind == "ExecuteStmt"]
    updates = {"UpdateStmt", "MergeStmt", "OnConflict", "ExecuteStmt"}
    several = len(writes) > 1 or any(len(kinds & WRITES) > 1 for kinds in writes)
    return several and any(kinds & updates for kinds in writes)
