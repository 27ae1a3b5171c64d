"""Reads the committed state of the table, the logs and the registries."""

import functools
import json
from collections.abc import Callable, Sequence
from dataclasses import asdict, replace
from typing import TYPE_CHECKING, Any, Generic, NamedTuple, TypeVar

import orjson
from psycopg import errors, pq

from kndb_harness.errors import ServerError
from kndb_harness.running.history import Event
from kndb_harness.servers.server import DATABASE
from kndb_harness.sql.incidents import incident_of
from kndb_harness.sql.shape import shape_of
from kndb_subjects.kndb import queries
from kndb_subjects.kndb.fixture import COLUMNS
from kndb_subjects.kndb.reach import TRANSACTIONAL, Reach
from kndb_subjects.kndb.roles import OBSERVER
from kndb_subjects.kndb.rows import Row, row_from_text, span_from_text
from kndb_subjects.kndb.snapshot import Correction, History, Record, Registries, Snapshot, Storage

if TYPE_CHECKING:
    from kndb_subjects.kndb.server import Server

T = TypeVar("T")
# The short lock_timeout is not a race: the sessions are all idle or blocked while we look.
_OPTIONS = (
    "-c search_path=pg_catalog -c default_transaction_read_only=on -c lock_timeout=1 -c statement_timeout=60s"
    " -c DateStyle=ISO -c TimeZone=UTC -c extra_float_digits=1 -c max_parallel_workers_per_gather=0"
    " -c plan_cache_mode=force_generic_plan"
)
_LOCKED_OUT = b"55P03"
_SMALL = 12  # rows; a table of no more is read whole at every look
_MOST_WITH_EXTRAS = 60  # rows


class _Catalog(NamedTuple):
    table: int | None
    access_method: str | None
    storage: tuple[Storage, ...]
    tree: bytes = b"{}"  # the OIDs, as an array
    definition: str = ""
    extra_columns: str = ""  # as arguments for jsonb_build_object


class _QueryError(Exception):
    def __init__(self, result: pq.abc.PGresult) -> None:
        message = result.error_field(pq.DiagnosticField.MESSAGE_PRIMARY) or b"the connection was lost"
        super().__init__(message.decode(errors="replace"))
        self.locked_out = result.error_field(pq.DiagnosticField.SQLSTATE) == _LOCKED_OUT


class _Part(Generic[T]):
    """A table's rows as they were last read, each under its place."""

    def __init__(self, parse: Callable[[bytes], T]) -> None:
        self._parse = parse
        self._known: dict[bytes, T] = {}  # by line, with its columns or without
        self.places: tuple[bytes, ...] = ()

    def read(self, text: bytes) -> tuple[T, ...]:
        """Raises KeyError for a row whose columns have never been sent."""
        lines = text.split(b"\r") if text else []
        known = self._known
        for line in lines:
            if line not in known:
                place, _, columns = line.partition(b"\t")
                if not columns:
                    raise KeyError(place)
                known[line] = known[place + b"\t"] = self._parse(columns)
        self.places = tuple(lines)
        return tuple(map(known.__getitem__, lines))

    def forget(self) -> None:
        self._known.clear()


class Observer:
    def __init__(self, server: "Server", database: str = DATABASE) -> None:
        self.connection = server.connect(OBSERVER, database, options=_OPTIONS)
        self._uses_access_method = server.target.uses_access_method
        self._contents = queries.contents_query(self.connection, uses_access_method=self._uses_access_method)
        self._prepared: set[bytes] = set()
        self._traits = server.traits
        self._rows = _Part(_row)
        self._audit = _Part(functools.lru_cache(maxsize=4096)(self._record))
        self._corrections = _Part(functools.lru_cache(maxsize=4096)(self._correction))
        self._catalog: _Catalog | None = None  # None when it has to be read again
        self._registries: Registries | None = None
        self._last: tuple[bytes, Snapshot] | None = None  # with the transactions that it saw
        self._horizon: bytes | None = None  # no row that the last look missed is older
        self._reach = Reach()

    def close(self) -> None:
        self.connection.close()

    def begin(self) -> History:
        self._reach = Reach()
        start = self.look()
        if start is None or start.unreadable:
            raise ServerError(f"The target's table cannot be read: {start.unreadable if start else 'locked'}")
        return History(start, **asdict(self._traits))

    def look(self, since: Sequence[Event] = ()) -> Snapshot | None:
        """None while a session's lock keeps readers out.

        After steps that can have changed only rows, the catalog is not read again, nor are the row versions
        that were there before.
        """
        plain = self._reach.only_rows(since)
        try:
            if unchanged := self._unchanged(since):
                return unchanged
            if not (plain and self._catalog):
                self._catalog = self._horizon = self._registries = None
            self._last = None
            catalog = self._catalog = self._catalog or _catalog(*self._ask(b"catalog", queries.CATALOG))
        except _QueryError as error:
            self._catalog = None
            if error.locked_out:
                return None
            raise ServerError(f"The observer cannot read the database: {error}") from None
        try:
            try:
                return self._read(catalog)
            except KeyError:
                self._horizon = None
                return self._read(catalog)
        except ValueError as error:
            self._catalog = None
            return Snapshot(*catalog[:3], unreadable=str(error))
        except _QueryError as error:
            self._catalog, pgconn = None, self.connection.pgconn
            if error.locked_out:
                return None
            if pgconn.status != pq.ConnStatus.OK:
                raise ServerError(f"The observer cannot read the database: {error}") from None
            readable = pgconn.exec_(queries.TABLE_ALONE.encode()).status == pq.ExecStatus.TUPLES_OK
            return Snapshot(*catalog[:3], unreadable=str(error), table_is_readable=readable)

    def _unchanged(self, events: Sequence[Event]) -> Snapshot | None:
        """The last look, if no transaction that could write has ended since. VACUUM needs none."""
        if not (events and self._last):
            return None
        for event in events:
            kinds = shape_of(event.step.sql).kinds
            if (
                event.row_count
                or event.tag == "COMMIT"
                or not kinds <= TRANSACTIONAL
                or incident_of(event.step.sql)
            ):
                return None
        now, transactions = self._ask(b"clock", queries.CLOCK)
        return replace(self._last[1], time=_time(now)) if transactions == self._last[0] else None

    def _ask(self, name: bytes, sql: str, *arguments: Any) -> list[bytes]:
        pgconn = self.connection.pgconn
        if name not in self._prepared:
            if (result := pgconn.prepare(name, sql.encode())).status != pq.ExecStatus.COMMAND_OK:
                raise _QueryError(result)
            self._prepared.add(name)
        if (result := pgconn.exec_prepared(name, arguments)).status != pq.ExecStatus.TUPLES_OK:
            raise _QueryError(result)
        return [result.get_value(0, at) or b"" for at in range(result.nfields)]

    def _read(self, catalog: _Catalog) -> Snapshot:
        if self._horizon is None:
            for part in (self._rows, self._audit, self._corrections):
                part.forget()
        answer = self._ask(b"contents", self._contents.sql, self._horizon, catalog.tree)
        rows = self._rows.read(answer[0])
        self._horizon = answer[5] if len(rows) > _SMALL else None
        if self._registries is None or not self._uses_access_method:  # an enforcer in SQL may write to them
            self._registries = _registries(*self._ask(b"registries", self._contents.registries))
        snapshot = Snapshot(
            *catalog[:3],
            rows=rows,
            audit=self._audit.read(answer[1]),
            corrections=self._corrections.read(answer[2]) if self._contents.logs_corrections else None,
            registries=self._registries,
            time=_time(answer[3]),
            definition=catalog.definition,
            places=self._rows.places,
            extras=self._extras(catalog) if 0 < len(rows) <= _MOST_WITH_EXTRAS else (),
            log_names_tables=self._contents.names_tables,
        )
        self._last = answer[4], snapshot
        return snapshot

    def _extras(self, catalog: _Catalog) -> tuple[str, ...]:
        if not (catalog.extra_columns and catalog.definition and self._contents.logs_corrections):
            return ()
        query = f"SELECT {queries.PLACE}, jsonb_build_object({catalog.extra_columns})::text FROM public.fact"
        try:
            found: dict[str, str] = dict(self.connection.execute(query.encode()).fetchall())
            return tuple(found[line.partition(b"\t")[0].decode()] for line in self._rows.places)
        except (errors.DataError, errors.ProgramLimitExceeded, errors.TooManyArguments):
            return ()
        except errors.LockNotAvailable:  # planning takes locks on the indexes, which a kept plan does not
            return ()

    def _record(self, line: bytes) -> Record:
        kind, original, reason, winner, writer, number, *_ = json.loads(
            line, parse_float=_Number, parse_int=_Number
        )
        extra = {k: v for k, v in original.items() if k not in COLUMNS} if isinstance(original, dict) else {}
        return Record(
            line.decode(), kind, self._logged(original), reason, winner, writer, _as_json(extra), number
        )

    def _correction(self, line: bytes) -> Correction:
        before, after, writer, number, *_ = json.loads(line, parse_float=str, parse_int=str)
        return Correction(line.decode(), self._logged(before), self._logged(after), writer, number)

    def _logged(self, original: Any) -> Row | None:
        fields = [original.get(name) if isinstance(original, dict) else None for name in COLUMNS]
        for at in (COLUMNS.index("valid_time"), COLUMNS.index("sys_time")):
            fields[at] = fields[at] and self._in_utc(str(fields[at]))
        try:
            return row_from_text(fields)
        except (ValueError, TypeError, AttributeError):
            return None

    def _in_utc(self, text: str) -> str:
        """A range may be logged in the writer's time zone, or not as a range at all."""
        try:
            if "+00" in text or not any(map(str.isdigit, text)):
                return span_from_text(text).text
        except ValueError:
            pass
        query = "SELECT CASE WHEN pg_input_is_valid($1, 'tstzrange') THEN $1::tstzrange::text ELSE $1 END"
        return self._ask(b"range", query.replace("$1", "$1::text"), text.encode())[0].decode()


def _time(text: bytes) -> float:
    return span_from_text.__wrapped__(text.decode()).lower[0]


class _Number(str):
    """As it was written."""

    __slots__ = ()


def _as_json(value: Any) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{json.dumps(key)}: {_as_json(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list):
        return f"[{', '.join(map(_as_json, value))}]"
    return value if isinstance(value, _Number) else json.dumps(value)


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
    tree = f"{{{','.join(str(relation[0]) for relation in relations)}}}".encode()
    plain = not any(relation[5] for relation in relations)
    return _Catalog(
        relations[0][0], relations[0][3], storage, tree, definition.decode() * plain, extra_columns.decode()
    )


@functools.lru_cache(maxsize=4096)
def _row(line: bytes) -> Row:
    return row_from_text(orjson.loads(line))


@functools.lru_cache(maxsize=64)
def _registries(text: bytes) -> Registries:
    sources, pins, tie_break = json.loads(text)
    return Registries(frozenset(sources), frozenset(map(tuple, pins)), tie_break == "last_writer_wins")
