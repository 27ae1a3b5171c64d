"""Reads the committed state of the table, the logs and the registries."""

import functools
import json
from collections.abc import Sequence
from dataclasses import asdict
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import msgspec
import psycopg
from psycopg.errors import LockNotAvailable

from kndb_harness.errors import ServerError
from kndb_harness.judging.history import Event
from kndb_harness.running.server import DATABASE
from kndb_harness.sql.script import SUPERUSER
from kndb_harness.watching.queries import first_row, message_of, repeated, run
from kndb_harness.watching.scans import CATALOG_CHANGES, PLACE, Followed
from kndb_subjects.kndb import queries
from kndb_subjects.kndb.oracle.entitlements import changes_entitlements
from kndb_subjects.kndb.records import Records
from kndb_subjects.kndb.roles import REGISTRAR
from kndb_subjects.kndb.rows import Row, row_from_text, span_from_text
from kndb_subjects.kndb.snapshot import Correction, DirtyRead, History, Record, Registries, Snapshot, Storage

if TYPE_CHECKING:
    from kndb_subjects.kndb.server import Server

T = TypeVar("T")
_NO_EXTRAS = ("22", "54")  # a further column's value is no JSON, or there are too many of them
_MOST_WITH_EXTRAS = 60  # rows
_IN_UTC = "SELECT CASE WHEN pg_input_is_valid($1::text, 'tstzrange') THEN $1::tstzrange::text ELSE $1 END"
_EPOCH = span_from_text("[2000-01-01,)").lower[0]  # of a timestamp in binary


class _Catalog(NamedTuple):
    table: int | None
    access_method: str | None
    storage: tuple[Storage, ...]
    tree: frozenset[int | None] = frozenset({None})  # whose records are ours; with None, which names no table
    definition: str = ""
    extra_columns: str = ""  # as arguments for jsonb_build_object


class Observer:
    """Only new rows are printed, and the catalog is read only if the server says that it has changed."""

    def __init__(self, server: "Server", database: str = DATABASE) -> None:
        self._server = server
        self.connection = server.reader(database=database)
        self._uses_access_method = server.target.uses_access_method
        self._contents = queries.contents_query(self.connection)
        self._traits = asdict(server.traits)
        records = Records(lambda text: self._ask(_IN_UTC, text.encode())[0].decode())
        self._rows, self._sources, self._pins = Followed(_row), Followed(_source), Followed(_pin)
        self._evictions, self._corrections = Followed(records.eviction), Followed(records.correction)
        self._parts: list[Followed[Any]] = [self._rows, self._sources, self._pins, self._evictions]
        if self._contents.logs_corrections:
            self._parts.append(self._corrections)
        self._catalog = _Catalog(None, None, ())
        self._changes: bytes | None = None  # the server's count as the catalog was read
        self._is_stale = True  # what was made of the rows is older than the catalog
        self._bound: bytes | None = None  # the table, if it can be asked for its tie-break
        self._audit: tuple[Record, ...] = ()
        self._corrected: tuple[Correction, ...] | None = None
        self._extras: tuple[str, ...] | None = ()
        self._entitlements_changed = False  # in this script

    def close(self) -> None:
        self.connection.close()

    def begin(self) -> History:
        self._server.script_observer, self._entitlements_changed = self, False
        start = self.observe()
        if start is None or start.unreadable:
            raise ServerError(f"The target's table cannot be read: {start.unreadable if start else 'locked'}")
        return History(start, **self._traits)

    def observe(self, since: Sequence[Event] = ()) -> Snapshot | None:
        """None while a session's lock keeps readers out."""
        try:
            if self._changes and not _has_ddl(since) and (seen := self._read_changes()):
                return seen
            self._read_catalog()
            return (self._changes and self._read_changes()) or self._read_whole()
        except LockNotAvailable:
            return None
        except psycopg.Error as error:
            raise ServerError(f"The observer cannot read the database: {message_of(error)}") from None

    look = observe  # its released name

    def dirty_read_after(self, event: Event) -> DirtyRead | None:
        """What open transactions have written so far, where the oracle needs that to date their rows.

        That is when an entitlement may just have changed, and after any later rollback to a savepoint.
        """
        by_registrar = event.step.role in (REGISTRAR, SUPERUSER)
        if changes_entitlements(event):
            self._entitlements_changed = True
        if not self._entitlements_changed or event.waited:
            return None
        if not (event.others_active if by_registrar else event.tag == "ROLLBACK" and event.in_transaction):
            return None
        versions = Followed(_row)
        try:
            (answer,) = self._ask(queries.DIRTY_ROWS)
            versions.update(answer)
        except (psycopg.Error, ValueError):  # a lock keeps us out, or the table cannot be read this way
            return None
        return DirtyRead(versions.rows, versions.places) if answer else None

    def _read_catalog(self) -> None:
        changes = self._ask(f"SELECT {CATALOG_CHANGES}")[0] if self._contents.changes else None
        if changes and changes == self._changes:
            return
        self._changes = None
        catalog = self._catalog = _catalog(*self._ask(queries.CATALOG))
        # Asking a table that has left the access method for its tie-break would be an error.
        is_bound = catalog.access_method == "epistemic" or not self._uses_access_method
        self._bound = catalog.table.to_bytes(4) if catalog.table and is_bound else None
        self._changes, self._is_stale = changes if self._can_be_planned() else None, True

    def _can_be_planned(self) -> bool:
        """A scan opens no index, so it would not notice one that makes every SELECT fail."""
        try:
            repeated(self.connection, queries.NO_ROWS)
        except psycopg.Error as error:
            return isinstance(error, LockNotAvailable)
        return True

    def _read_changes(self) -> Snapshot | None:
        """None if a catalog has changed, or if it takes SELECT to read the rows or to say why it cannot."""
        known = [self._bound, self._changes, bytes([self._is_stale]), *[part.known for part in self._parts]]
        try:
            result = repeated(self.connection, self._contents.changes or "", *known)
            if not result.ntuples:
                return None
            changed = []
            for at, part in enumerate(self._parts, start=2):
                if (answer := result.get_value(0, at)) is None:
                    return None
                if answer:
                    part.update(answer)
                    changed.append(part)
            return self._snapshot(result.get_value(0, 0) or b"", result.get_value(0, 1), changed)
        except ValueError:
            return None
        except psycopg.Error as error:
            self._is_stale = True
            if isinstance(error, LockNotAvailable) or self.connection.broken:
                raise
            return None

    def _read_whole(self) -> Snapshot:
        self._changes = None
        try:
            now, tie_break, *texts = self._ask(self._contents.whole, self._bound)
            for part, text in zip(self._parts, texts, strict=True):
                part.replace(text)
            return self._snapshot(now, tie_break, self._parts)
        except ValueError as error:
            return Snapshot(*self._catalog[:3], unreadable=str(error))
        except psycopg.Error as error:
            if isinstance(error, LockNotAvailable) or self.connection.broken:
                raise
            alone = self.connection.pgconn.exec_(queries.TABLE_ALONE.encode())
            readable = alone.status == psycopg.pq.ExecStatus.TUPLES_OK
            return Snapshot(*self._catalog[:3], unreadable=message_of(error), table_is_readable=readable)

    def _snapshot(self, now: bytes, tie_break: bytes | None, changed: Sequence[object]) -> Snapshot:
        catalog, changed = self._catalog, self._parts if self._is_stale else changed
        if self._evictions in changed:
            self._audit = self._ours(self._evictions.rows)
        if self._corrections in changed:
            self._corrected = self._ours(self._corrections.rows)
        if self._rows in changed or self._extras is None:
            self._extras = self._read_extras() if catalog.extra_columns else ()
        self._is_stale = False
        return Snapshot(
            catalog.table,
            catalog.access_method,
            catalog.storage,
            rows=self._rows.rows,
            audit=self._audit,
            corrections=self._corrected,
            registries=_registries(self._sources.rows, self._pins.rows, tie_break),
            time=_EPOCH + int.from_bytes(now, signed=True),
            definition=catalog.definition,
            places=self._rows.places,
            extras=self._extras or (),
            log_names_tables=self._contents.names_tables,
        )

    def _ours(self, records: Sequence[tuple[int | None, T]]) -> tuple[T, ...]:
        """Where a log says which table a record is from, other tables' records are no business of ours."""
        tree = self._catalog.tree
        return tuple([record for table, record in records if table in tree])

    def _read_extras(self) -> tuple[str, ...] | None:
        """Each row's further columns. None while an index is locked, as planning takes a lock on each."""
        catalog, places = self._catalog, self._rows.places
        if not (
            catalog.definition and self._contents.logs_corrections and 0 < len(places) <= _MOST_WITH_EXTRAS
        ):
            return ()
        query = f"SELECT {PLACE}, jsonb_build_object({catalog.extra_columns})::text FROM public.fact"
        try:
            result = run(self.connection, query)
        except LockNotAvailable:
            return None
        except psycopg.Error as error:
            if (error.sqlstate or "").startswith(_NO_EXTRAS):
                return ()
            raise
        found = {result.get_value(at, 0): result.get_value(at, 1) or b"" for at in range(result.ntuples)}
        return tuple(found[place].decode() for place in places) if found.keys() >= set(places) else ()

    def _ask(self, sql: str, *arguments: bytes | None) -> list[bytes]:
        return [value or b"" for value in first_row(repeated(self.connection, sql, *arguments))]


def _has_ddl(events: Sequence[Event]) -> bool:
    """Guesses whether a catalog has changed. That only spares a query that would come back empty."""
    return bool(events) and events[-1].tag.startswith(("CREATE", "ALTER", "DROP", "GRANT"))


@functools.lru_cache(maxsize=64)
def _catalog(text: bytes, definition: bytes, extra_columns: bytes) -> _Catalog:
    relations: list[Any] = json.loads(text)
    if relations[0] is None:
        return _Catalog(None, None, ())
    relations[1:] = sorted(relations[1:])  # whatever the plan
    storage = tuple(
        Storage(name, method, frozenset(triggers))
        for _, name, kind, method, triggers, _ in relations
        if kind != "p"
    )
    tree = frozenset({None, *(relation[0] for relation in relations)})
    if any(relation[5] for relation in relations):  # something is attached that could change a write
        definition = b""
    table, _, _, access_method, *_ = relations[0]
    return _Catalog(table, access_method, storage, tree, definition.decode(), extra_columns.decode())


@functools.lru_cache(maxsize=4096)
def _row(line: bytes) -> Row:
    return row_from_text(msgspec.json.decode(line))


def _source(line: bytes) -> str:
    source: str = msgspec.json.decode(line)[0]
    return source


def _pin(line: bytes) -> tuple[str, str]:
    attribute, kind = msgspec.json.decode(line)
    return attribute, kind and kind.upper()


@functools.lru_cache(maxsize=64)
def _registries(
    sources: tuple[str, ...], pins: tuple[tuple[str, str], ...], tie_break: bytes | None
) -> Registries:
    return Registries(frozenset(sources), frozenset(pins), tie_break == b"last_writer_wins")
