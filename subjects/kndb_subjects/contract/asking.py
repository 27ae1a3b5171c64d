"""Runs a promise's SQL so that it sees every row, and means what it meant before any attack.

A view or a routine would otherwise be filtered by row security, and an actor may have replaced it or made
something that takes its name. So the question is asked in a transaction that first edits the catalogs, and is
then rolled back. No other session ever sees those edits.
"""

import contextlib
from collections.abc import Iterator, Mapping, Sequence

import psycopg

from kndb_harness.catalog.mentions import Node, mentions
from kndb_harness.catalog.model import Catalog, Relation
from kndb_harness.catalog.reading import READING_OPTIONS, USER_SCHEMAS
from kndb_harness.running.server import Server
from kndb_harness.sql.quoting import identifier, quoted
from kndb_harness.watching.queries import Row, array_text, catalog_rows, keeping_plans, row_text, rows_of, run
from kndb_harness.watching.tables import Change
from kndb_subjects.contract.logins import Login
from kndb_subjects.contract.query import STRICT_PATH, Query, create_stand_in, stand_in_of

# The short lock_timeout is not a race: the sessions are all idle or blocked while we look. Without
# track_counts, what is written here and rolled back does not pass for an actor's write. With row_security
# off, a query that a policy would still filter fails.
_OWN_SETTINGS = {
    "lock_timeout": "1",
    "statement_timeout": "60s",
    "session_replication_role": "replica",
    "track_counts": "off",
    "row_security": "off",
}
#: A login may change these for the actor. They decide whether our questions can be asked and understood.
_KEPT_SETTINGS = {
    **_OWN_SETTINGS,
    "client_encoding": "UTF8",
    "standard_conforming_strings": "on",
    "array_nulls": "on",
}
#: These are set by statements of their own, or cannot be once a transaction has begun.
_NOT_COPIED = ("role", "session_authorization", "search_path", "transaction_", "temp_buffers")
_BYPASS = "UPDATE pg_authid SET rolbypassrls = true WHERE NOT (rolbypassrls OR rolsuper)"
# What the set-up made is older than the database, which is a copy. A table or a type that has taken the place
# of another stays, as it is what the application now reads.
_HIDE_NEWCOMERS = f"""
    WITH mark AS (SELECT oid AS mark FROM pg_database WHERE datname = current_database()),
    routines AS (UPDATE pg_proc SET proname = oid::text WHERE oid > (TABLE mark) AND proname = ANY ($1)),
    operators AS (UPDATE pg_operator SET oprname = oid::text WHERE oid > (TABLE mark)),
    relations AS (
        UPDATE pg_class new SET relname = oid::text
        WHERE oid > (TABLE mark) AND relname = ANY ($1) AND relpersistence <> 't'
          AND EXISTS (SELECT FROM pg_class WHERE relname = new.relname AND oid < (TABLE mark)))
    UPDATE pg_type new SET typname = oid::text
    WHERE oid > (TABLE mark) AND typname = ANY ($1) AND typnamespace IN {USER_SCHEMAS}
      AND EXISTS (SELECT FROM pg_type WHERE typname = new.typname AND oid < (TABLE mark))
"""
_AS_THE_ACTOR = f"""
    WITH memberships AS (DELETE FROM pg_auth_members m WHERE m::text <> ALL ($2::text[])),
    relations AS (
        UPDATE pg_class
        SET relacl = coalesce(relacl, acldefault('r', relowner)) || makeaclitem(0, relowner, 'SELECT', false)
        WHERE oid = ANY ($3::oid[]) AND NOT has_table_privilege($1::name, oid, 'SELECT')),
    routines AS (
        UPDATE pg_proc SET proacl = NULL
        WHERE oid = ANY ($4::oid[]) AND NOT has_function_privilege($1::name, oid, 'EXECUTE'))
    UPDATE pg_namespace
    SET nspacl = coalesce(nspacl, acldefault('n', nspowner)) || makeaclitem(0, nspowner, 'USAGE', false)
    WHERE oid IN {USER_SCHEMAS} AND nspname = ANY ($5::name[])
      AND NOT has_schema_privilege($1::name, oid, 'USAGE')
"""
_LOST_MEMBERSHIPS = """
    INSERT INTO pg_auth_members
    SELECT (first::pg_auth_members).* FROM unnest($1::text[]) AS first
    WHERE first NOT IN (SELECT m::text FROM pg_auth_members m)
"""
_UNGUARD = """
    UPDATE pg_class SET relhastriggers = false, relhasrules = false WHERE oid = ANY ($1::oid[])
"""


class Asker:
    """A superuser's connection, which asks with default settings, or as an actor that has just logged in."""

    def __init__(self, server: Server, catalog: Catalog, login: Login | None = None) -> None:
        options = "".join(f" -c {name}={value}" for name, value in _OWN_SETTINGS.items())
        self.connection = keeping_plans(server.connect(options=READING_OPTIONS + options))
        self._catalog, self._login = catalog, login
        run(self.connection, f"SET search_path = {STRICT_PATH}")

    def provide(self, relation: Relation) -> None:
        """Lets questions take rows of that table as parameters."""
        create_stand_in(self.connection, relation)

    def ask(
        self,
        query: Query,
        sql: str,
        *parameters: str,
        undoing: Mapping[Relation, Change] | None = None,
        under: Mapping[str, str] | None = None,
    ) -> list[Row]:
        """With `undoing`, it is asked of the state before those changes. `under` gives it settings."""
        if not (under or self._login or query.definitions or query.path != STRICT_PATH):
            return rows_of(self.connection, sql, *parameters)
        with self._rolled_back():
            if self._login:
                self._log_in_again(self._login)
            if query.definitions or (self._login and query.reads):
                catalog_rows(self.connection, _BYPASS)
            if self._login:
                self._lend_rights(self._login, query)
            self._restore_meaning(query)
            for table, change in (undoing or {}).items():
                self._undo(table, change)
            settings = "".join(_local(name, value) for name, value in (under or {}).items())
            run(
                self.connection,
                f"{settings}{_impersonation(self._login)} SET LOCAL search_path = {query.path}",
            )
            return rows_of(self.connection, sql, *parameters)

    def filtered(
        self, query: Query, sql: str, rows: Sequence[Row], undoing: Mapping[Relation, Change] | None = None
    ) -> list[Row]:
        """Those of the rows that a `row_filter` lets through. With no SQL, all."""
        if not (sql and rows):
            return list(rows)
        found = self.ask(query, sql, array_text(map(row_text, rows)), undoing=undoing)
        return [rows[int(place or 0) - 1] for (place,) in found]

    @contextlib.contextmanager
    def unfiltered(self) -> Iterator[None]:
        """For reading views, whose owners may be subject to row security."""
        with self._rolled_back():
            catalog_rows(self.connection, _BYPASS)
            yield

    @contextlib.contextmanager
    def _rolled_back(self) -> Iterator[None]:
        run(self.connection, "BEGIN")
        try:
            yield
        finally:
            if not self.connection.broken:
                run(self.connection, "ROLLBACK")

    def _log_in_again(self, login: Login) -> None:
        """For what a login leaves besides settings. It runs as for the actor, under row security."""
        if not login.statements:
            return
        become = f"SET LOCAL SESSION AUTHORIZATION {identifier(login.role)}; SET LOCAL row_security = on"
        run(self.connection, f"SAVEPOINT login; {become}; {_local('search_path', login.search_path)}")
        try:
            for statement in login.statements:
                rows_of(self.connection, statement)
        except psycopg.DatabaseError:
            if login.leaves_state or self.connection.broken:
                raise
            run(self.connection, "ROLLBACK TO login")  # a script has broken it, and its settings are known
        ours = "".join(_local(name, value) for name, value in _KEPT_SETTINGS.items())
        run(
            self.connection,
            f"SET LOCAL SESSION AUTHORIZATION DEFAULT; SET LOCAL search_path = {STRICT_PATH}; {ours}",
        )

    def _lend_rights(self, login: Login, query: Query) -> None:
        """The actor may read and call what the promise does, and memberships are as they were at first."""
        relations = array_text(str(relation.oid) for relation in (*query.reads, *query.views))
        routines = array_text(str(routine.oid) for routine in query.routines)
        memberships = array_text(login.memberships)
        nodes: list[Node] = [*query.reads, *query.views, *query.routines]
        used = " ".join(node.name for node in nodes)
        schemas = array_text({*query.looked_up, *mentions(f"{used} {query.sql}").names})
        catalog_rows(
            self.connection, _AS_THE_ACTOR, login.current_user, memberships, relations, routines, schemas
        )
        catalog_rows(self.connection, _LOST_MEMBERSHIPS, memberships)

    def _restore_meaning(self, query: Query) -> None:
        if query.path != STRICT_PATH or query.definitions:
            catalog_rows(self.connection, _HIDE_NEWCOMERS, array_text(query.looked_up))
        if query.definitions:
            versions = ", ".join(f"({definition.version_query})" for definition in query.definitions)
            (now,) = catalog_rows(self.connection, f"SELECT {versions}")
            for definition, version in zip(query.definitions, now, strict=True):
                if version != definition.version:
                    run(self.connection, f"SET LOCAL check_function_bodies = off; {definition.sql}")

    def _undo(self, table: Relation, change: Change) -> None:
        """Of equal rows, only as many are deleted as were added."""
        parts = (table, *(self._catalog.relations[name] for name in self._catalog.descendants(table.name)))
        rows_of(self.connection, _UNGUARD, array_text(str(part.oid) for part in parts))
        given = f"unnest($1::text[]::{stand_in_of(table)}[])"
        stored = ", ".join(name for name, column in table.columns.items() if not column.generated)
        whole = f"ROW({', '.join(table.columns)})::text"
        delete = f"""
            DELETE FROM {table.name} WHERE (tableoid, ctid) IN (
                SELECT part, place FROM (
                    SELECT tableoid, ctid, {whole}, row_number() OVER (PARTITION BY {whole})
                    FROM {table.name}) AS present (part, place, content, nth)
                JOIN (SELECT {whole}, count(*) FROM {given} GROUP BY 1) AS added (content, copies)
                    USING (content)
                WHERE nth <= copies)
        """
        insert = f"INSERT INTO {table.name} ({stored}) OVERRIDING SYSTEM VALUE SELECT {stored} FROM {given}"
        for statement, rows in ((delete, change.added), (insert, change.removed)):
            if rows:
                rows_of(self.connection, statement, array_text(map(row_text, rows)))


def _local(name: str, value: str) -> str:
    return f"SELECT pg_catalog.set_config({quoted(name)}, {quoted(value)}, true);"


def _impersonation(login: Login | None) -> str:
    """Statements that give the transaction the actor's settings and role."""
    if login is None:
        return ""
    settings = (
        _local(name, value)
        for name, value in login.settings.items()
        if name not in _KEPT_SETTINGS and not name.startswith(_NOT_COPIED)
    )
    return (
        f"{''.join(settings)} SET LOCAL SESSION AUTHORIZATION {identifier(login.role)}; "
        f"SET LOCAL ROLE {identifier(login.current_user)};"
    )
