"""Queries whose answers are wanted as PostgreSQL prints them, with none of the driver's conversions."""

from collections.abc import Iterable, Sequence
from weakref import WeakKeyDictionary, WeakSet

import psycopg
from psycopg import pq

from kndb_harness.servers.cluster import Connection

Row = tuple[str | None, ...]
_DONE = (pq.ExecStatus.TUPLES_OK, pq.ExecStatus.COMMAND_OK, pq.ExecStatus.EMPTY_QUERY)
_prepared: WeakKeyDictionary[Connection, dict[str, bytes]] = WeakKeyDictionary()
_keepers: WeakSet[Connection] = WeakSet()


def result_of(connection: Connection, sql: str, parameters: Sequence[str] = ()) -> pq.abc.PGresult:
    return _checked(
        connection, connection.pgconn.exec_params(sql.encode(), [text.encode() for text in parameters])
    )


def run(connection: Connection, statements: str) -> pq.abc.PGresult:
    """Gives the result of the last."""
    return _checked(connection, connection.pgconn.exec_(statements.encode()))


def repeated(connection: Connection, sql: str) -> pq.abc.PGresult:
    """For a query that follows nearly every step, and so is planned once. The answer is binary."""
    return _checked(
        connection, connection.pgconn.exec_prepared(_named(connection, sql), None, result_format=1)
    )


def _named(connection: Connection, sql: str) -> bytes:
    names = _prepared.setdefault(connection, {})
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
    return _rows_in(result_of(connection, sql, parameters))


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
