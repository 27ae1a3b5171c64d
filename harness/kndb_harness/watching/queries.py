"""Queries whose answers are wanted as PostgreSQL prints them, with none of the driver's conversions."""

from collections.abc import Iterable, Sequence

import psycopg
from psycopg import pq

from kndb_harness.servers.cluster import Connection

Row = tuple[str | None, ...]
_DONE = (pq.ExecStatus.TUPLES_OK, pq.ExecStatus.COMMAND_OK)


def result_of(
    connection: Connection, sql: str, parameters: Sequence[str] = (), *, binary: bool = False
) -> pq.abc.PGresult:
    result = connection.pgconn.exec_params(
        sql.encode(), [text.encode() for text in parameters], result_format=int(binary)
    )
    if result.status not in _DONE:
        if connection.pgconn.status != pq.ConnStatus.OK:
            raise psycopg.OperationalError("the connection was lost")
        raise psycopg.errors.error_from_result(result)
    return result


def rows_of(connection: Connection, sql: str, *parameters: str) -> list[Row]:
    result = result_of(connection, sql, parameters)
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
