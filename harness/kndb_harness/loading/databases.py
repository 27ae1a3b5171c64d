"""The databases that a set-up names, and which of them holds the schema.

Each is a real database on the throw-away server while the files load, so that PostgreSQL itself keeps their
owners, grants, settings and objects apart. The files start in one that has no name yet. It gets the first
name that they use without having created it. In the end the database with the tables becomes DATABASE.
"""

import contextlib
import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import psycopg

from kndb_harness.catalog.reading import READING_OPTIONS, USER_SCHEMAS
from kndb_harness.errors import InputError
from kndb_harness.running.server import DATABASE, Server
from kndb_harness.running.shared import copying_properties
from kndb_harness.servers.cluster import Connection
from kndb_harness.sql.quoting import identifier
from kndb_harness.sql.script import SUPERUSER

_MAINTENANCE = "postgres"
_TEMPLATES = ("template0", "template1")
#: Neither the set-up's settings nor its login triggers are for us.
_OPTIONS = f"{READING_OPTIONS} -c role=none -c session_replication_role=replica"
_HAS_TABLES = f"""
    SELECT FROM pg_class WHERE relkind IN ('r', 'p', 'v', 'm', 'f') AND relnamespace IN {USER_SCHEMAS}
        AND oid NOT IN (SELECT objid FROM pg_depend WHERE classid = 'pg_class'::regclass AND deptype = 'e')
    LIMIT 1
"""
_IS_ALTERED = f"""pg_get_userbyid(datdba) <> '{SUPERUSER}' OR datacl IS NOT NULL
    OR oid IN (SELECT setdatabase FROM pg_db_role_setting)"""


@dataclass(eq=False)
class Database:
    name: str | None  # in the set-up
    actual: str  # on the server
    where: str = ""  # the line that first names it
    visited: bool = False  # by \connect
    filled: str = ""  # the line that began the session in which it got its first table
    certain: bool = False  # whether that line was a \connect, and not the start of a file
    late: bool = False  # whether it was created when another had tables already

    def __str__(self) -> str:
        return f'database "{self.name}"' if self.name else "the database that the set-up starts in"


class Databases:
    def __init__(self, server: Server, left_out: dict[str, str]) -> None:
        self._server, self._left_out = server, left_out
        self.current = Database(None, DATABASE)  # the one that psql is in
        self._all = [self.current]
        self._entered, self._by_connect = "migrate", False  # where psql's session began, and how
        self._numbers = itertools.count(1)

    @contextlib.contextmanager
    def admin(self, database: str = _MAINTENANCE) -> Iterator[Connection]:
        """A superuser's connection. None is kept, as it would stand in the way of DROP DATABASE."""
        try:
            connection = self._server.connect(database=database, options=_OPTIONS)
        except psycopg.OperationalError as error:
            if "FATAL:" not in str(error):
                raise
            raise InputError(
                f"{self._entered}: after what follows this line, kndb-fuzz cannot log in as {SUPERUSER}: "
                f"{str(error).rpartition('FATAL:')[2].strip()}. Leave that role as it is."
            ) from None
        with connection:
            yield connection

    @property
    def any_filled(self) -> bool:
        return any(database.filled for database in self._all)

    def find(self, name: str, where: str) -> Database | None:
        """The database of this name, if there is one already."""
        for database in self._all:
            if database.name == name:
                return database
        if name == _MAINTENANCE:  # the server's own is kept for us
            return None
        for database in self._all:
            if database.actual == name:  # as current_database() gives it
                return database
        if name in self._having("true"):  # a template, or one that was made through dblink
            self._all.append(Database(name, name, where))
            return self._all[-1]
        return None

    def named(self, name: str, where: str) -> Database:
        """One that the set-up has not created is taken to have been there before."""
        if database := self.find(name, where):
            return database
        database = self._unnamed() or self._make(self._free(name))
        database.name, database.where = name, where
        return database

    def create(self, name: str, where: str) -> Database:
        """Takes note of one that psql is about to create."""
        known = self.find(name, where)
        if known and known.name == name:
            raise InputError(f"{where}: {known} exists already, by {known.where}. Create it once, and first.")
        self.note_tables()
        self._all.append(Database(name, self._free(name), where, late=self.any_filled))
        return self._all[-1]

    def forget(self, database: Database) -> bool:
        """Takes note of one that psql is about to drop. True if psql must first move to `current`.

        That is so where the file was started in it by our choice, and has made no table there.
        """
        was_filled = database.filled
        self.note_tables()
        self._all.remove(database)
        if database is not self.current or self._by_connect or database.filled != was_filled:
            return False
        self.current = self._unnamed() or self._make(self._free(DATABASE))
        return True

    def enter(self, database: Database, where: str, *, by_connect: bool) -> None:
        self.current, self._entered, self._by_connect = database, where, by_connect
        if by_connect:
            database.visited = True

    def note_tables(self) -> None:
        """Remembers in which session the current database got its first table."""
        if not self.current.filled and self._holds_tables(self.current):
            self.current.filled, self.current.certain = self._entered, self._by_connect

    def start(self) -> Database:
        """The database in which a file starts: the schema's, as far as that is known."""
        if len(self._all) == 1:
            return self._all[0]
        if holders := self._holders():
            return holders[0]
        candidates, unnamed = self._candidates(), self._unnamed()
        if len(candidates) == 1 and (candidates[0].visited or not unnamed):
            return candidates[0]
        others = [database for database in self._all if database.actual not in _TEMPLATES]
        return unnamed or (others[0] if others else self._make(self._free(DATABASE)))

    def end_file(self, *, is_last: bool) -> None:
        """A set-up that creates one database, and never connects to it, means the one that it is run in."""
        ours, candidates = self._unnamed(), self._candidates()
        if not ours or len(candidates) != 1 or (ours.filled and not is_last):
            return
        created, altered = candidates[0], self._having(_IS_ALTERED)
        if created.visited or {created.actual, ours.actual} <= altered or self._holds_tables(created):
            return
        with self.admin() as admin:
            if created.actual in altered:
                admin.execute(copying_properties(created.actual, ours.actual))
                self._left_out[f"CREATE DATABASE in {created.where}"] = (
                    "its file does not connect to it, so its owner, grants and settings are the schema's"
                )
            _drop(admin, created.actual)
        self._all.remove(created)
        ours.name, ours.where = created.name, created.where

    def settle(self) -> Database:
        """Makes the schema's database DATABASE, and drops the others. Refuses if it is not clear which."""
        if len(self._all) > 1:
            self._refuse_two_schemas()
        schema = self.start()
        self._refuse_guess(schema)
        with self.admin() as admin:
            for other in self._all:
                if other is schema or other.actual in _TEMPLATES:
                    continue
                if other.name and other.name != _MAINTENANCE:
                    self._left_out[f"{other} in {other.where}"] = "the schema is in another database"
                _drop(admin, other.actual)
            if schema.actual != DATABASE:
                admin.execute(f"ALTER DATABASE {identifier(schema.actual)} RENAME TO {DATABASE}")
            admin.execute(f"ALTER DATABASE {DATABASE} IS_TEMPLATE false ALLOW_CONNECTIONS true")
        return schema

    def _refuse_two_schemas(self) -> None:
        holders = self._holders()
        if len(holders) > 1:
            first, second = holders[:2]
            raise InputError(
                f"{second.filled or second.where}: {second} gets tables, and so does {first} "
                f"({first.filled or first.where}). A contract is about one database. Take the other out of "
                "the set-up, or drop it at the end."
            )

    def _refuse_guess(self, schema: Database) -> None:
        """Where no \\connect says which of several databases the tables are in, and it matters."""
        rivals = [database for database in self._candidates() if database is not schema]
        if schema.certain or not rivals:
            return
        named = [schema, *rivals] if schema.name else rivals
        altered = self._having(_IS_ALTERED)
        if any(database.visited or database.actual in altered for database in named):
            names = " or ".join(f'"{database.name}"' for database in named)
            raise InputError(
                f"{rivals[0].where}: it is not clear whether the schema is in database {names}. Put "
                "\\connect and the name of its database before the first table, or take out what is about "
                "other databases."
            )

    def _candidates(self) -> list[Database]:
        """Those that the set-up may mean its files to be run in."""
        return [
            database
            for database in self._all
            if database.name not in (None, _MAINTENANCE, *_TEMPLATES) and not database.late
        ]

    def _holders(self) -> list[Database]:
        """Those with tables. A template counts only if there is no other."""
        holders = [database for database in self._all if self._holds_tables(database)]
        templates = self._having("datistemplate")
        return [database for database in holders if database.actual not in templates] or holders

    def _holds_tables(self, database: Database) -> bool:
        if database.actual not in self._having("datallowconn"):
            return bool(database.filled)
        with self.admin(database.actual) as inside:
            return bool(inside.execute(_HAS_TABLES).fetchall())

    def _unnamed(self) -> Database | None:
        return next((database for database in self._all if database.name is None), None)

    def _having(self, condition: str) -> set[str]:
        with self.admin() as admin:
            return {name for (name,) in admin.execute(f"SELECT datname FROM pg_database WHERE {condition}")}

    def _free(self, name: str) -> str:
        """A name on the server: the set-up's own if it can be, so that its dynamic SQL finds the database."""
        if name == DATABASE or name in self._having("true"):
            return f"{DATABASE}_{next(self._numbers)}"
        return name

    def _make(self, actual: str) -> Database:
        with self.admin() as admin:
            admin.execute(f"CREATE DATABASE {identifier(actual)} TEMPLATE template0")
        self._all.append(Database(None, actual))
        return self._all[-1]


def _drop(admin: Connection, name: str) -> None:
    admin.execute("UPDATE pg_database SET datistemplate = false WHERE datname = %s", [name])
    admin.execute(f"DROP DATABASE IF EXISTS {identifier(name)} WITH (FORCE)")
