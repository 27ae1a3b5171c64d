"""Queries whose answers are wanted as PostgreSQL prints them, with none of the driver's conversions."""

from collections.abc import Iterable
from typing import Any
from weakref import WeakKeyDictionary, WeakSet

import psycopg
from psycopg import pq

from kndb_harness.judging.history import Row as Row
from kndb_harness.servers.cluster import Connection

_DONE = (pq.ExecStatus.TUPLES_OK, pq.ExecStatus.COMMAND_OK, pq.ExecStatus.EMPTY_QUERY)
_BINARY = int(pq.Format.BINARY)
_prepared: WeakKeyDictionary[Connection, dict[str, bytes]] = WeakKeyDictionary()
_keepers: WeakSet[Connection] = WeakSet()


def run(connection: Connection, statements: str) -> pq.abc.PGresult:
    """Runs one or more statements, and gives the result of the last."""
    return _checked(connection, connection.pgconn.exec_(statements.encode()))


def repeated(connection: Connection, sql: str, *arguments: Any) -> pq.abc.PGresult:
    """For a query that follows nearly every step, and so is planned once. Values go both ways in binary."""
    name, formats = _named(connection, sql), [_BINARY] * len(arguments)
    return _checked(connection, connection.pgconn.exec_prepared(name, arguments, formats, _BINARY))


def first_row(result: pq.abc.PGresult) -> list[bytes | None]:
    """The cells of a result's first row."""
    return [result.get_value(0, at) for at in range(result.nfields)]


def message_of(error: psycopg.Error) -> str:
    """The server's message, without its detail and context."""
    return error.diag.message_primary or str(error)


def _named(connection: Connection, sql: str) -> bytes:
    names = _prepared.get(connection) or _prepared.setdefault(connection, {})
    if sql not in names:
        name = f"repeated {len(names)}".encode()
        _checked(connection, connection.pgconn.prepare(name, sql.encode()))
        names[sql] = name
    return names[sql]


def _checked(connection: Connection, result: pq.abc.PGresult) -> pq.abc.PGresult:
    if result.status not in _DONE:
        if connection.pgconn.status != pq.ConnStatus.OK:
            raise psycopg.OperationalError("the connection was lost")
        raise psycopg.errors.error_from_result(result)
    return result


def rows_of(connection: Connection, sql: str, *parameters: str) -> list[Row]:
    arguments = [text.encode() for text in parameters]
    return _rows_in(_checked(connection, connection.pgconn.exec_params(sql.encode(), arguments)))


def keeping_plans(connection: Connection) -> Connection:
    """For a connection of our own. On a script's, a prepared statement would be there for it to see."""
    _keepers.add(connection)
    return connection


def catalog_rows(connection: Connection, sql: str, *parameters: str) -> list[Row]:
    """For a query that takes longer to plan than to run. It is planned once, where plans are kept."""
    if connection not in _keepers:
        return rows_of(connection, sql, *parameters)
    arguments = [text.encode() for text in parameters]
    return _rows_in(_checked(connection, connection.pgconn.exec_prepared(_named(connection, sql), arguments)))


def _rows_in(result: pq.abc.PGresult) -> list[Row]:
    cell, columns = result.get_value, range(result.nfields)
    return [
        tuple(None if (raw := cell(row, column)) is None else raw.decode() for column in columns)
        for row in range(result.ntuples)
    ]


def _item(text: str) -> str:
    return '"' + text.replace("\\", "\\\\").replace('"', '\\"') + '"'


def row_text(row: Row) -> str:
    """As a literal of its composite type."""
    return f"({','.join('' if cell is None else _item(cell) for cell in row)})"


def array_text(items: Iterable[str | None]) -> str:
    return f"{{{','.join('NULL' if item is None else _item(item) for item in items)}}}"
