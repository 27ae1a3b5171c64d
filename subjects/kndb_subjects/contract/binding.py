"""Finds what a contract's names mean in the database, before any actor can give them another meaning."""

import difflib
import functools
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import psycopg
from pglast.parser import ParseError, split

from kndb_harness.catalog.mentions import Graph, mentions
from kndb_harness.catalog.model import Relation, Routine
from kndb_harness.errors import InputError
from kndb_harness.servers.cluster import Connection
from kndb_harness.sql.quoting import identifier, quoted, unquoted
from kndb_harness.watching.queries import rows_of
from kndb_subjects.contract.logins import Login
from kndb_subjects.contract.query import STRICT_PATH, Query, analysed, create_stand_in, stand_in_of
from kndb_subjects.contract.terms import Actor, Contract, Promise

#: Stands in a query for the rows that it will be asked about.
_PARAMETER = "NULL::text[]"


@dataclass(frozen=True)
class Namespace:
    """What the promises of one contract are resolved in."""

    admin: Connection  # a superuser's, with READING_OPTIONS
    graph: Graph
    contract: Contract
    search_path: str  # the database's own
    logins: Mapping[str, Login] = field(default_factory=dict)  # of the actors that promises are about
    #: The tables whose columns the observer needs a temporary table with.
    stand_ins: list[Relation] = field(default_factory=list)

    @functools.cached_property
    def committing(self) -> frozenset[str]:
        """The names of the procedures that commit as they go, themselves or through another."""
        procedures = [routine for routine in self.graph.catalog.routines.values() if routine.is_procedure]
        leading = set(self.graph.leading_to(p for p in procedures if "commit" in mentions(p.code).names))
        return frozenset(unquoted(procedure.name) for procedure in procedures if procedure in leading)


def given_rows(number: int) -> str:
    """The rows of a query's nth parameter, each with its place. No column of a schema's has such names."""
    marked = f"array_cat({_PARAMETER}, '{{{number}}}'::text[])"
    return f'unnest({marked}) WITH ORDINALITY AS given{number} (" content", " place")'


def _schemas_in(path: str, user: str = "") -> list[str]:
    names = (name.strip() for name in re.findall(r'(?:"[^"]*"|[^,])+', path))
    named = (identifier(user) if name == '"$user"' and user else name for name in names)
    return [name for name in named if name not in ('"$user"', "pg_temp", "pg_catalog", '""', "")]


def routines_named(graph: Graph, contract: Contract, actor: Actor) -> list[Routine]:
    found = []
    for name in actor.only_calls or ():
        wanted = name.lower().replace(" ", "") if '"' not in name else name
        routines = [
            r
            for r in graph.catalog.routines.values()
            if any(
                wanted in (text, text.partition(".")[2]) for text in (r.name, r.signature.replace(" ", ""))
            )
            or name == unquoted(r.name)
        ]
        if not routines:
            known = [unquoted(routine.name) for routine in graph.catalog.routines.values()]
            raise contract.error(
                ("actor", actor.name, "only_calls"), _absent("function or procedure", name, known)
            )
        if not any(actor.name in routine.callers for routine in routines):
            raise contract.error(
                ("actor", actor.name, "only_calls"),
                f"{actor.name} has no right to execute {routines[0].name}.",
            )
        found += routines
    return found


def _absent(what: str, name: str, known: Sequence[str]) -> str:
    close = difflib.get_close_matches(name, known, n=1)
    return f"there is no {what} {name!r}." + (f" Did you mean {close[0]!r}?" if close else "")


class Binder:
    """Resolves the names in one promise. Each `key` is the contract's, to say where an error is."""

    def __init__(self, names: Namespace, promise: Promise) -> None:
        self._names, self.admin, self.graph, self.promise = names, names.admin, names.graph, promise
        self._relations = names.graph.catalog.relations
        self._schemas = _schemas_in(names.search_path)
        login = names.logins.get(promise.actor)
        actors_own = _schemas_in(login.search_path, login.current_user) if login else []
        self._path = ", ".join(dict.fromkeys((*actors_own, *self._schemas, "pg_temp")))

    def error(self, key: str, cause: str) -> InputError:
        return self._names.contract.error(("promise", self.promise.name, key), cause)

    def query(self, key: str, sql: str, *parameters: Relation) -> Query:
        """For SQL that has been `printed`, and that takes rows of those tables."""
        return analysed(
            Query(key, sql, parameters, self._path), self.admin, self.graph, self._names.stand_ins
        )

    def relation(self, key: str, name: str) -> Relation:
        """As SQL would read the name; or else in its own letter case, or in the one schema that has it."""
        whole, parts = identifier(name), name.split(".")
        spellings = dict.fromkeys(
            (
                name if '"' in name else ".".join(identifier(part.lower()) for part in parts),
                ".".join(map(identifier, parts)),
                whole,
            )
        )
        for spelling in spellings:
            for candidate in (spelling, *(f"{schema}.{spelling}" for schema in self._schemas)):
                if candidate in self._relations:
                    return self._readable(key, self._relations[candidate])
        namesakes = self.graph.relations_named(name) or self.graph.relations_named(name.lower())
        namesakes = namesakes or [r for r in self._relations.values() if r.name.replace('"', "") == name]
        if len(namesakes) > 1:
            raise self.error(
                key, f"{name!r} could be {' or '.join(r.name for r in namesakes)}. Name its schema too."
            )
        if not namesakes:
            raise self.error(
                key, _absent("table", name, [known.removeprefix("public.") for known in self._relations])
            )
        return self._readable(key, namesakes[0])

    def _readable(self, key: str, relation: Relation) -> Relation:
        if relation.kind == "f":
            raise self.error(
                key, f"{relation.name} is a foreign table, and nothing may leave the throw-away server."
            )
        if not relation.columns:
            raise self.error(key, f"{relation.name} has no columns.")
        return relation

    def places(self, key: str, table: Relation, names: Sequence[str]) -> tuple[int, ...]:
        columns, places = list(table.columns), []
        for name in names:
            spellings = (name, identifier(name), name.lower(), identifier(unquoted(name)))
            if not (found := [spelling for spelling in spellings if spelling in columns]):
                raise self.error(key, _absent(f"column of {table.name} named", name, columns))
            places.append(columns.index(found[0]))
        return tuple(places)

    def cell(self, key: str, table: Relation, place: int, text: str) -> str | None:
        try:
            return rows_of(
                self.admin, f"SELECT {quoted(text)}::{list(table.columns.values())[place].sql_type}"
            )[0][0]
        except psycopg.DatabaseError as error:
            raise self.error(key, f"{error.diag.message_primary}.") from None

    def stand_in(self, relation: Relation) -> str:
        if relation not in self._names.stand_ins:
            create_stand_in(self.admin, relation)
            self._names.stand_ins.append(relation)
        return stand_in_of(relation)

    def statement(self, key: str, sql: str) -> str:
        try:
            (statement,) = split(sql)
        except ParseError as error:
            raise self.error(key, str(error.args[0])) from None
        except ValueError:
            raise self.error(key, f"{key} must be one statement.") from None
        return str(statement)

    def condition(self, key: str, sql: str) -> str:
        self.statement(key, f"SELECT WHERE {sql}")
        return sql

    def row(self, relation: Relation, number: int, alias: str) -> str:
        return f'LATERAL unnest(ARRAY[given{number}." content"::{self.stand_in(relation)}]) AS {alias}'

    def row_filter(self, key: str, relation: Relation, condition: str, alias: str = "") -> str:
        """A query for the places of the given rows that meet the condition."""
        row = self.row(relation, 1, alias or identifier(unquoted(relation.name)))
        test = f"EXISTS (SELECT FROM {row} WHERE ({condition}\n))"
        return self.printed(key, f'SELECT given1." place" FROM {given_rows(1)} WHERE {test}')

    def printed(self, key: str, query: str, renamed: Mapping[str, str] | None = None) -> str:
        """As the server prints it back under STRICT_PATH. The query knows some stand-ins by other names."""
        admin, renames = self.admin, (renamed or {}).items()
        try:
            with admin.transaction(force_rollback=True):
                for stand_in, name in renames:
                    rows_of(admin, f"ALTER TABLE {stand_in} RENAME TO {name}")
                admin.execute("SELECT set_config('search_path', %s, true)", [self._path])
                rows_of(admin, f'CREATE TEMPORARY VIEW "the promise" AS {query}')
                admin.execute("SELECT set_config('search_path', %s, true)", [STRICT_PATH])
                for stand_in, name in renames:
                    rows_of(admin, f"ALTER TABLE pg_temp.{name} RENAME TO {stand_in.partition('.')[2]}")
                text = (
                    rows_of(admin, "SELECT pg_get_viewdef('pg_temp.\"the promise\"'::regclass)")[0][0] or ""
                )
        except psycopg.DatabaseError as error:
            raise self.error(
                key, f"{(error.diag.message_primary or '').replace('pg_temp.', 'before.')}."
            ) from None
        text = re.sub(rf"array_cat\({re.escape(_PARAMETER)}, '\{{(\d)\}}'::text\[\]\)", r"$\1::text[]", text)
        return text.strip().removesuffix(";")
