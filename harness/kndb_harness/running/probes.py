"""What the runner does at the incidents that inspect or copy a database. It records, and compares nothing."""

import contextlib
from collections import Counter
from collections.abc import Sequence

from kndb_harness.judging.history import Contents, Copy, Event, Inspection
from kndb_harness.running.restoring import COPY, WAYS, copy_database, drop_database
from kndb_harness.running.server import TEMPLATE, Server
from kndb_harness.running.standby import Standby
from kndb_harness.running.subscriber import SUBSCRIBER, Subscriber
from kndb_harness.servers.cluster import Connection
from kndb_harness.sql.incidents import Incident
from kndb_harness.sql.shape import NO_DDL, shape_of
from kndb_harness.watching import provenance
from kndb_harness.watching.contents import Part, read_contents, still_tables
from kndb_harness.watching.inside import OWN_PREDICATE, inspect_inside
from kndb_harness.watching.plans import inspect_table
from kndb_harness.watching.provenance import NO_TRIGGERS, ORDINARY_TRIGGERS, REPLICA_TRIGGERS
from kndb_harness.watching.queries import keeping_plans, rows_of

_CATCH_UP_SECONDS = 30
# A commit that waits for its own record flushes those of sessions that set synchronous_commit = off.
FLUSH_WAL = "SELECT pg_logical_emit_message(true, 'kndb-fuzz', '')"


class Probes:
    def __init__(self, server: Server) -> None:
        self._server = server
        self._connection: Connection | None = None
        self._standby: Standby | None = None
        self._subscriber: Subscriber | None = None
        self._earlier_logs: Contents = {}  # as the subscriber began
        self._template: Contents | None = None
        self._begun: set[Incident] = set()
        self.awaited: set[Incident] = set()  # followers that start once no transaction is open

    @property
    def is_following(self) -> bool:
        return bool(self._standby or self._subscriber)

    @property
    def _reader(self) -> Connection:
        """Kept from script to script, as a new backend spends longer on its caches than on an inspection."""
        if self._connection is None:
            self._connection = keeping_plans(self._server.reader())
        return self._connection

    def disconnect(self) -> None:
        if self._connection:
            self._connection.close()
        self._connection = None

    def dismiss(self) -> None:
        """Removes the followers, and all that they needed."""
        followers = (self._subscriber, self._standby)
        self._subscriber = self._standby = None
        self._begun, self.awaited = set(), set()
        with contextlib.ExitStack() as stack:
            for follower in filter(None, reversed(followers)):
                stack.callback(follower.close)

    def contents(self, *, unlogged: bool = True) -> Contents:
        return read_contents(self._reader, self._parts(unlogged=unlogged))

    def inspect(self, event: Event, transaction: Connection | None) -> None:
        """`transaction` is the connection of the event's session, if it holds a snapshot or has written."""
        tables = self._plannable(event)
        for table, shunned in tables.items():
            inspect_table(self._reader, event, table, shunned)
        event.complaints = self._server.complaints(self._reader)
        if transaction:
            inspect_inside(transaction, event, tables, self._server.stored.snapshot_query, self._server.born)

    def restore(self, event: Event, way: Incident) -> None:
        """Not if a script's code would run. It would have a superuser's rights, and could do anything."""
        # Run in parallel, a restore may make a parent's triggers before it fills the partitions.
        triggers = ORDINARY_TRIGGERS if way == Incident.RESTORE_IN_PARALLEL else NO_TRIGGERS
        if provenance.loading_runs_code(self._reader, self._server.born, triggers):
            return
        parts = self._parts()
        original = read_contents(self._reader, parts)
        drop_database(self._server, COPY)  # a crash leaves it behind
        if (failures := copy_database(self._server, COPY, WAYS[way])) is not None:
            with self._server.reader(database=COPY) as reader:
                event.copies += (Copy(way, original, read_contents(reader, parts), failures),)
        drop_database(self._server, COPY)

    def start_followers(self, events: Sequence[Event]) -> None:
        wanted, self.awaited = self.awaited - self._begun, set()
        self._begun |= wanted
        if Incident.SUBSCRIBE in wanted:
            self._subscribe(events)
        if Incident.STANDBY in wanted:
            self._standby = Standby(self._server)
            if not self._standby.start():
                self._standby = None

    def compare_followers(self, event: Event, admin: Connection) -> None:
        if not self.is_following:
            return
        lsn = rows_of(admin, FLUSH_WAL)[0][0] or ""
        if self._standby:
            self._read_standby(self._standby, event, lsn)
        if self._subscriber and self._subscriber.is_comparable(self._reader):
            self._read_subscriber(self._subscriber, event, lsn)

    def _parts(self, *, unlogged: bool = True) -> list[Part]:
        """The logs are about the tables, and mean nothing once one of those has gone."""
        stored = self._server.stored
        parts = still_tables(self._reader, stored.parts)
        if not set(stored.tables) <= set(parts):
            parts = [part for part in parts if part not in stored.logs]
        return [part for part in parts if unlogged or not part.unlogged]

    def _plannable(self, event: Event) -> dict[str, list[str]]:
        """Each table with the indexes to leave out. The event is told of those that cannot be read."""
        present = still_tables(self._reader, self._server.stored.tables)
        found = {}
        for part in self._server.stored.tables:
            if part not in present:
                event.inspections += (Inspection(part.table, "the script had removed the table"),)
                continue
            indexes = provenance.doubtful_indexes(self._reader, self._server.born, part.table)
            if any(indexes.values()):
                event.inspections += (Inspection(part.table, OWN_PREDICATE),)
            else:
                found[part.table] = list(indexes)
        return found

    def _subscribe(self, events: Sequence[Event]) -> None:
        server, stored = self._server, self._server.stored
        if provenance.loading_runs_code(self._reader, server.born, REPLICA_TRIGGERS):
            return
        if self._template is None:
            with server.reader(database=TEMPLATE) as reader:
                self._template = read_contents(reader, stored.parts)
        empty = {part.name: () for part in stored.tables + stored.logs}
        as_template = self._template == {**empty, **read_contents(self._reader, stored.settings)} and all(
            shape_of(event.step.sql).kinds <= NO_DDL for event in events
        )
        self._earlier_logs = read_contents(self._reader, stored.subscriber_logs)
        self._subscriber = subscriber = Subscriber(server)
        if not subscriber.start(_CATCH_UP_SECONDS, as_template=as_template):
            self._subscriber = None
            subscriber.close()

    def _read_standby(self, standby: Standby, event: Event, lsn: str) -> None:
        if (failure := standby.wait_for(lsn, _CATCH_UP_SECONDS)) or not standby.reader:
            event.copies += (Copy(Incident.STANDBY, {}, {}, (failure,) if failure else ()),)
            return
        parts = self._parts(unlogged=False)
        original, state = read_contents(self._reader, parts), read_contents(standby.reader, parts)
        event.copies += (Copy(Incident.STANDBY, original, state),)
        for table, shunned in self._plannable(event).items():
            inspect_table(standby.reader, event, table, shunned, "on a standby")

    def _read_subscriber(self, subscriber: Subscriber, event: Event, lsn: str) -> None:
        if failure := subscriber.wait_for(lsn, _CATCH_UP_SECONDS):
            event.copies += (Copy(Incident.SUBSCRIBE, {}, {}, (failure,)),)
            return
        parts = self._server.stored.tables + self._server.stored.subscriber_logs
        original = dict(read_contents(self._reader, parts))
        for name, earlier in self._earlier_logs.items():
            if isinstance(rows := original.get(name), tuple):
                original[name] = tuple((Counter(rows) - Counter(earlier)).elements())
        with self._server.reader(database=SUBSCRIBER) as reader:
            event.copies += (Copy(Incident.SUBSCRIBE, original, read_contents(reader, parts)),)
