"""Reads the committed state of the table, the log and the registries, in one query."""

import functools
import json
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from psycopg import errors, pq

from kndb_harness.errors import ServerError
from kndb_harness.servers.server import DATABASE
from kndb_subjects.kndb.fixture import COLUMNS
from kndb_subjects.kndb.roles import OBSERVER
from kndb_subjects.kndb.rows import Row, row_from_text, span_from_text
from kndb_subjects.kndb.snapshot import History, Record, Registries, Snapshot, Storage

if TYPE_CHECKING:
    from kndb_subjects.kndb.server import Server

# The short lock_timeout is not a race: the sessions are all idle or blocked while we look.
_OPTIONS = (
    "-c search_path=pg_catalog -c default_transaction_read_only=on -c lock_timeout=1 -c statement_timeout=60s"
    " -c DateStyle=ISO -c TimeZone=UTC -c extra_float_digits=1 -c max_parallel_workers_per_gather=0"
)
_CORRECTIONS = "(SELECT count(*) FROM epistemic.corrected_fact WHERE relation IN (TABLE tree))"
_TABLE_ALONE = f"SELECT {', '.join(COLUMNS)}, to_json(sources) FROM public.fact".encode()
_LOCKED_OUT = b"55P03"

_TREE = """
    WITH RECURSIVE tree (id) AS (
        SELECT to_regclass('public.fact')::oid
        UNION ALL SELECT inhrelid FROM pg_inherits JOIN tree ON inhparent = id)
"""
_CATALOG = """
    (SELECT json_agg((
        SELECT json_build_array(id::int8, relname, relkind, (SELECT amname FROM pg_am a WHERE a.oid = relam),
            ARRAY(SELECT tgfoid || '/' || tgtype FROM pg_trigger
                  WHERE tgrelid = id AND NOT tgisinternal AND tgenabled IN ('O', 'A')))
        FROM pg_class c WHERE c.oid = id)) FROM tree)
"""


def _row_json(column: dict[str, str]) -> str:
    """Long values are cut short, with a digest so that a change anywhere in one still shows."""
    value = column["value"]
    column["value"] = (
        f"CASE WHEN length({value}) > 80 THEN left({value}, 20) || '...' || md5({value}) ELSE {value} END"
    )
    return f"json_build_array({', '.join(column.values())})"


def _query(names_relation: str | None, tie_break: str, corrections: str) -> str:
    stored = {name: f"{name}::text" for name in COLUMNS} | {"sources": "to_json(sources)"}
    logged = {name: f"original_row->>'{name}'" for name in COLUMNS} | {"sources": "original_row->'sources'"}
    for name in ("valid_time", "sys_time"):  # logged in the writer's time zone, or not as a range at all
        text = logged[name]
        logged[name] = (
            f"CASE WHEN pg_input_is_valid({text}, 'tstzrange') THEN ({text})::tstzrange::text ELSE {text} END"
        )
    # Where the log says which table a record is from, other tables' records are no business of ours.
    ours = f"WHERE {names_relation} IS NULL OR {names_relation} IN (TABLE tree)" if names_relation else ""
    # That column is left out of the digest, as its text follows the table's name.
    whole = f"(to_jsonb(e) - '{names_relation}')" if names_relation else "e"
    return f"""{_TREE} SELECT {_CATALOG},
        (SELECT string_agg({_row_json(stored)}::text, E'\\n') FROM public.fact),
        (SELECT string_agg(json_build_array(
            md5({whole}::text), original_kind::text, {_row_json(logged)})::text, E'\\n')
         FROM epistemic.evicted_fact e {ours}),
        json_build_array(
            ARRAY(SELECT source_id FROM epistemic.source_registry),
            ARRAY(SELECT json_build_array(attribute, upper(required_kind::text)) FROM epistemic.slot_kind),
            {tie_break}),
        {corrections}, tstzrange(now(), NULL)
    """


class Observer:
    def __init__(self, server: "Server", database: str = DATABASE) -> None:
        self.connection = server.connect(OBSERVER, database, options=_OPTIONS)
        found = self.connection.execute("""
            SELECT (SELECT quote_ident(attname) FROM pg_attribute
                    WHERE attrelid = 'epistemic.evicted_fact'::regclass
                      AND atttypid = 'regclass'::regtype LIMIT 1),
                   to_regprocedure('epistemic.tie_break(regclass)') IS NOT NULL,
                   to_regproc('epistemic.writer_kind') IS NOT NULL
                       AND to_regclass('epistemic.corrected_fact') IS NOT NULL
        """).fetchall()[0]
        # Asking a table that has left the access method for its tie-break would be an error.
        bound = (
            "AND relam = (SELECT oid FROM pg_am WHERE amname = 'epistemic')"
            * server.target.uses_access_method
        )
        tie_break = (
            f"(SELECT epistemic.tie_break(oid) FROM pg_class WHERE oid = to_regclass('public.fact') {bound})"
        )
        self._sql = _query(
            found[0], tie_break if found[1] else "NULL", _CORRECTIONS if found[2] else "NULL"
        ).encode()
        self._prepared = False
        self._traits = server.traits

    def close(self) -> None:
        self.connection.close()

    def begin(self) -> History:
        start = self.look()
        if start is None or start.unreadable:
            raise ServerError(f"The target's table cannot be read: {start.unreadable if start else 'locked'}")
        return History(start, inferred_needs_source=self._traits.inferred_needs_source)

    def complaints(self) -> tuple[tuple[str, str], ...]:
        """Those of the target's own checker. None if it has none, cannot get in, or has no table to check."""
        try:
            return tuple(
                self.connection.execute("SELECT problem, detail FROM epistemic.verify('public.fact')")
            )
        except (
            errors.UndefinedFunction,
            errors.UndefinedTable,
            errors.WrongObjectType,
            errors.LockNotAvailable,
        ):
            return ()
        except errors.DatabaseError as error:
            return (("failure", str(error)),)

    def look(self, since: Sequence[object] = ()) -> Snapshot | None:
        """None while a session's lock keeps readers out."""
        pgconn = self.connection.pgconn
        if not self._prepared:
            result = pgconn.prepare(b"look", self._sql)
            self._prepared = result.status == pq.ExecStatus.COMMAND_OK
        if self._prepared:
            result = pgconn.exec_prepared(b"look", None)
        if result.status == pq.ExecStatus.TUPLES_OK:
            catalog, rows, audit, registries, corrections, now = (
                result.get_value(0, at) or b"" for at in range(6)
            )
            try:
                return Snapshot(
                    *_catalog(catalog),
                    rows=tuple(map(_row, rows.splitlines())),
                    audit=tuple(map(_record, audit.splitlines())),
                    registries=_registries(registries),
                    corrections=int(corrections) if corrections else None,
                    time=span_from_text.__wrapped__(now.decode()).lower[0],
                )
            except ValueError as error:
                return Snapshot(*_catalog(catalog), unreadable=str(error))
        if result.error_field(pq.DiagnosticField.SQLSTATE) == _LOCKED_OUT:
            return None
        why = (result.error_field(pq.DiagnosticField.MESSAGE_PRIMARY) or b"").decode(errors="replace")
        if pgconn.status == pq.ConnStatus.OK:
            result = pgconn.exec_(f"{_TREE} SELECT {_CATALOG}".encode())
        if result.status != pq.ExecStatus.TUPLES_OK:
            raise ServerError(f"The observer cannot read the database: {why or 'the connection was lost'}")
        readable = pgconn.exec_(_TABLE_ALONE).status == pq.ExecStatus.TUPLES_OK
        return Snapshot(*_catalog(result.get_value(0, 0) or b""), unreadable=why, table_is_readable=readable)


@functools.lru_cache(maxsize=64)
def _catalog(text: bytes) -> tuple[int | None, str | None, tuple[Storage, ...]]:
    relations: list[Any] = json.loads(text)
    if relations[0] is None:
        return None, None, ()
    storage = tuple(
        Storage(name, method, frozenset(triggers))
        for _, name, kind, method, triggers in relations
        if kind != "p"
    )
    return relations[0][0], relations[0][3], storage


@functools.lru_cache(maxsize=4096)
def _row(line: bytes) -> Row:
    return row_from_text(json.loads(line))


@functools.lru_cache(maxsize=4096)
def _record(line: bytes) -> Record:
    digest, kind, fields = json.loads(line)
    try:
        return Record(digest, kind, row_from_text(fields))
    except ValueError:
        return Record(digest, kind, None)


@functools.lru_cache(maxsize=64)
def _registries(text: bytes) -> Registries:
    sources, pins, tie_break = json.loads(text)
    return Registries(frozenset(sources), frozenset(map(tuple, pins)), tie_break == "last_writer_wins")
