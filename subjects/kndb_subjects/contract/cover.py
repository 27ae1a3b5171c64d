"""Finds the writable tables that have no promise, and the promises whose tables nobody can write."""

import re
from collections.abc import Collection, Iterable, Sequence
from pathlib import Path

import psycopg

from kndb_harness.catalog.mentions import Node
from kndb_harness.catalog.model import Catalog, Relation
from kndb_harness.catalog.reading import READING_OPTIONS
from kndb_harness.catalog.writable import Writable, writable_by
from kndb_harness.servers.cluster import Connection
from kndb_harness.watching.queries import run
from kndb_subjects.contract.kinds import Bound
from kndb_subjects.contract.server import ContractServer

#: With one of these, a query's answer may change though none of the tables that it names does.
_READS_ELSEWHERE = re.compile(
    r"\b(pg_(?!temp|catalog\b)\w+|last_value|execute|has_\w+_privilege)\b", re.IGNORECASE
)


def writable_by_actors(server: ContractServer, exposed_definers: Collection[Node]) -> dict[str, Writable]:
    graph, found = server.graph, {}
    library = Path(server.build.library).stem if server.build else ""
    own_c = [r for r in graph.catalog.routines.values() if library and Path(r.library).stem == library]
    wild = {*server.shunned, *exposed_definers, *own_c}
    with server.connect(options=READING_OPTIONS) as admin:
        for role, actor in server.actors.items():
            only: list[Node] | None = None
            if role in server.only_calls:
                only = [*server.only_calls[role], *graph.named_in("; ".join(actor.login))]
            found[role] = writable_by(role, graph, admin, only=only, wild=wild)
    return found


def is_sealed(bound: Bound, writable: dict[str, Writable], catalog: Catalog) -> bool:
    """Whether the catalog gives no actor any way to change the tables that the promise is about."""
    tables = _with_parts(bound.subjects, catalog)
    code = (bound.query.sql, *(routine.code for routine in bound.query.routines))
    if not tables or (not bound.promise.table and any(map(_READS_ELSEWHERE.search, code))):
        return False
    actors = [found for role, found in writable.items() if bound.binds(role)]
    return all(found.is_complete and found.tables.isdisjoint(tables) for found in actors)


def denials(bound: Bound, server: ContractServer) -> int:
    """Sends each plain write to the promise's tables, as each actor, and counts those that are denied."""
    count = 0
    for role in server.actors:
        if role in server.only_calls or not bound.binds(role):
            continue
        with server.connect(server.actors[role].role) as connection:
            count += sum(_is_denied(connection, sql) for table in bound.subjects for sql in _writes_to(table))
    return count


def _writes_to(table: Relation) -> list[str]:
    return [
        f"INSERT INTO {table.name} DEFAULT VALUES",
        f"UPDATE {table.name} SET {next(iter(table.columns))} = DEFAULT",
        f"DELETE FROM {table.name}",
        f"TRUNCATE {table.name}",
    ]


def _is_denied(connection: Connection, sql: str) -> bool:
    try:
        with connection.transaction(force_rollback=True):
            run(connection, sql)
    except psycopg.DatabaseError as error:
        return isinstance(error, psycopg.errors.InsufficientPrivilege)
    return False


def uncovered(promises: Sequence[Bound], writable: Iterable[Writable], catalog: Catalog) -> list[str]:
    """The tables that an actor can change and that no promise is about. A partition goes with its parent."""
    covered = _with_parts([table for bound in promises for table in bound.subjects], catalog)
    left = {table for found in writable for table in found.tables if table.is_table} - covered
    return [
        table.name.removeprefix("public.")
        for table in catalog.relations.values()
        if table in left and left.isdisjoint(catalog.relations[parent] for parent in table.parents)
    ]


def _with_parts(tables: Iterable[Relation], catalog: Catalog) -> set[Relation]:
    names = (name for table in tables for name in (table.name, *catalog.descendants(table.name)))
    return {catalog.relations[name] for name in names}
