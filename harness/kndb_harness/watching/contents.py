"""Reads all that a subject holds, in a form that any copy of its database can be compared with."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import psycopg

from kndb_harness.judging.history import Contents
from kndb_harness.servers.cluster import Connection
from kndb_harness.watching.queries import array_text, catalog_rows, message_of, rows_of

_SHOWN = 400  # characters of a row; a digest stands for the rest
# A view that has taken a table's name may give other rows each time.
_TABLES = """
    SELECT name FROM unnest($1::text[]) AS name JOIN pg_class ON oid = to_regclass(name)
    WHERE relkind IN ('r', 'p')
"""


class Part(NamedTuple):
    name: str
    table: str
    query: str  # gives one text for each row
    unlogged: bool = False  # by the subject's own choice, so that no crash or standby need keep it


class StoredTables(NamedTuple):
    """The tables that `reads` and `durable` are about."""

    tables: tuple[Part, ...] = ()  # these are read by every plan, and published
    logs: tuple[Part, ...] = ()  # that the enforcer writes; a subscriber starts with none of their rows
    settings: tuple[Part, ...] = ()  # that the enforcer reads; a subscriber is given them once
    subscriber_logs: tuple[Part, ...] = ()  # as much of the logs as a subscriber should write for itself
    snapshot_query: str = ""  # a query to ask of a snapshot that a script's transaction is holding

    @property
    def parts(self) -> tuple[Part, ...]:
        return self.tables + self.logs + self.settings


def part_of(table: str, columns: Iterable[str], *, where: str = "true", unlogged: bool = False) -> Part:
    """concat() prints a row by its types' own functions, where a cast might be one that a script made."""
    query = f"""
        SELECT CASE WHEN length(whole) > {_SHOWN} THEN left(whole, {_SHOWN}) || '...' || md5(whole)
                    ELSE whole END
        FROM (SELECT concat(ROW({", ".join(columns)})) FROM {table} WHERE {where} OFFSET 0) AS rows (whole)
    """
    return Part(table, table, query, unlogged)


def still_tables(connection: Connection, parts: Sequence[Part]) -> list[Part]:
    names = {name for (name,) in catalog_rows(connection, _TABLES, array_text(part.table for part in parts))}
    return [part for part in parts if part.table in names]


def read_contents(connection: Connection, parts: Iterable[Part]) -> Contents:
    """A part is left out while a lock keeps readers from it."""
    contents: dict[str, tuple[str, ...] | str] = {}
    for part in parts:
        try:
            contents[part.name] = tuple(sorted(text or "" for (text,) in rows_of(connection, part.query)))
        except psycopg.DatabaseError as error:
            if connection.broken:
                raise
            if not isinstance(error, psycopg.errors.LockNotAvailable | psycopg.errors.QueryCanceled):
                contents[part.name] = message_of(error)
    return contents
