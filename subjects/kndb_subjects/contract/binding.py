"""Finds what a contract's names mean in the database, before any actor can give them another meaning."""

import dataclasses
import difflib
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import psycopg
from pglast.parser import ParseError, scan, split

from kndb_harness.catalog.mentions import Graph, mentions
from kndb_harness.catalog.model import Relation, Routine
from kndb_harness.errors import InputError
from kndb_harness.servers.cluster import Connection
from kndb_harness.sql.quoting import identifier, quoted, unquoted
from kndb_harness.watching.queries import rows_of
from kndb_subjects.contract.terms import Actor, Contract, Promise

#: Under this path no object of an actor's is found, so a query that is printed under it keeps its meaning.
STRICT_PATH = "pg_catalog, pg_temp"
#: Stand in a bound query for the rows that it is asked about.
_PARAMETER = "NULL::text[]"


@dataclass(frozen=True)
class Bound:
    """A promise with its names resolved. Columns are given by their places in a row."""

    promise: Promise
    table: Relation | None = None
    log: Relation | None = None
    key: tuple[int, ...] = ()
    columns: tuple[
        int, ...
    ] = ()  # those that are frozen, the one that moves, or those of a record that must match
    allowed: frozenset[tuple[str | None, str | None]] = frozenset()
    sql: str = ""  # what the observer asks, with every name qualified
    earlier_sql: str = ""  # the same, of the state before
    path: str = STRICT_PATH  # under which to ask it
    reads: tuple[Relation, ...] = ()  # all that the answer depends on
    remembers: tuple[Relation, ...] = ()  # those whose rows as they were before it needs
    opaque: bool = False  # the answer may change though none of `reads` does
    routines: tuple[Routine, ...] = ()
    logs_inserts: bool = True

    @property
    def name(self) -> str:
        return self.promise.name

    @property
    def subjects(self) -> tuple[Relation, ...]:
        """The tables that it is about."""
        return tuple(filter(None, (self.table, self.log))) or self.reads


@dataclass
class Binding:
    promises: list[Bound] = field(default_factory=list)
    #: Temporary tables of the observer's, by the table whose columns they have.
    stand_ins: dict[Relation, str] = field(default_factory=dict)

    @property
    def followed(self) -> list[Relation]:
        """Tables for whose promises it matters which row became which."""
        kinds = ("frozen", "transitions", "logged")
        return list(dict.fromkeys(b.table for b in self.promises if b.table and b.promise.kind in kinds))

    @property
    def watched(self) -> list[Relation]:
        return list(
            dict.fromkeys(
                r for bound in self.promises for r in (*bound.subjects, *bound.reads, *bound.remembers)
            )
        )


def create_stand_in(connection: Connection, relation: Relation, name: str) -> None:
    columns = ", ".join(f"{column.name} {column.sql_type}" for column in relation.columns.values())
    rows_of(connection, f"CREATE TABLE pg_temp.{name} ({columns})")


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
    def __init__(self, admin: Connection, graph: Graph, contract: Contract, path: str) -> None:
        """`admin` is a superuser's, with READING_OPTIONS. `path` is the database's own search_path."""
        self._admin, self._graph, self._contract = admin, graph, contract
        self._relations = graph.catalog.relations
        self._schemas = [
            name.strip()
            for name in path.split(",")
            if name.strip() not in ('"$user"', "pg_temp", "pg_catalog", '""', "")
        ]
        self._path = ", ".join(("pg_catalog", *self._schemas, "pg_temp"))
        self.binding = Binding()

    def bind(self, promise: Promise) -> Bound:
        self._promise = promise
        bound = self._never() if promise.kind == "never" else self._about_a_table()
        self.binding.promises.append(bound)
        return bound

    def _error(self, key: str, cause: str) -> InputError:
        return self._contract.error(("promise", self._promise.name, key), cause)

    def _about_a_table(self) -> Bound:
        promise = self._promise
        table = self._relation("table", promise.table)
        key = self._places("key", table, promise.key or table.primary)
        if not key and promise.kind in ("keeps-rows", "frozen", "transitions"):
            raise self._error(
                "table",
                f"{table.name} has no primary key, so name the columns that tell its rows apart with key.",
            )
        if promise.kind == "logged":
            return self._logged(table, key)
        if promise.kind == "own-rows":
            return self._own_rows(table, key)
        columns = (
            self._places("column", table, [promise.column])
            if promise.column
            else self._places("columns", table, promise.columns)
        )
        allowed = frozenset(
            (self._cell(table, columns[0], old), self._cell(table, columns[0], new))
            for old, new in promise.allowed
        )
        return Bound(promise, table, key=key, columns=columns, allowed=allowed)

    def _relation(self, key: str, name: str) -> Relation:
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
        namesakes = self._graph.relations_named(name) or self._graph.relations_named(name.lower())
        namesakes = namesakes or [r for r in self._relations.values() if r.name.replace('"', "") == name]
        if len(namesakes) > 1:
            raise self._error(
                key, f"{name!r} could be {' or '.join(r.name for r in namesakes)}. Name its schema too."
            )
        if not namesakes:
            raise self._error(
                key, _absent("table", name, [known.removeprefix("public.") for known in self._relations])
            )
        return self._readable(key, namesakes[0])

    def _readable(self, key: str, relation: Relation) -> Relation:
        if relation.kind == "f":
            raise self._error(
                key, f"{relation.name} is a foreign table, and nothing may leave the throw-away server."
            )
        if not relation.columns:
            raise self._error(key, f"{relation.name} has no columns.")
        return relation

    def _places(self, key: str, table: Relation, names: Sequence[str]) -> tuple[int, ...]:
        columns, places = list(table.columns), []
        for name in names:
            if not (
                found := [
                    spelling
                    for spelling in (name, identifier(name), name.lower(), identifier(unquoted(name)))
                    if spelling in columns
                ]
            ):
                raise self._error(key, _absent(f"column of {table.name} named", name, columns))
            places.append(columns.index(found[0]))
        return tuple(places)

    def _cell(self, table: Relation, place: int, text: str) -> str | None:
        try:
            return rows_of(
                self._admin, f"SELECT {quoted(text)}::{list(table.columns.values())[place].sql_type}"
            )[0][0]
        except psycopg.DatabaseError as error:
            raise self._error("allowed", f"{error.diag.message_primary}.") from None

    def _stand_in(self, relation: Relation) -> str:
        """It has the table's own name where that is clear, so that a query can call it by that."""
        if relation not in self.binding.stand_ins:
            bare = unquoted(relation.name)
            name = identifier(
                bare if len(self._graph.relations_named(bare)) == 1 else f"{relation.oid} {bare}"[:60]
            )
            create_stand_in(self._admin, relation, name)
            self.binding.stand_ins[relation] = name
        return f"pg_temp.{self.binding.stand_ins[relation]}"

    def _never(self) -> Bound:
        remembered: list[Relation] = []
        query = self._promise.query
        for start, end, name, aliased in reversed(list(self._befores(query))):
            remembered.append(relation := self._relation("query", name))
            unclear = self._stand_in(relation) != f"pg_temp.{identifier(unquoted(relation.name))}"
            alias = f" AS {identifier(name)}" * (unclear and not aliased)
            query = f"{query[:start]}{self._stand_in(relation)}{alias}{query[end:]}"
        sql = self._printed("query", f"SELECT answer::text FROM ({self._single('query', query)}\n) AS answer")
        return self._asking(Bound(self._promise, sql=sql, remembers=tuple(dict.fromkeys(remembered))))

    def _befores(self, query: str) -> Iterator[tuple[int, int, str, bool]]:
        try:
            tokens = [token for token in scan(query) if "COMMENT" not in token.name]
        except ParseError as error:
            raise self._error("query", str(error.args[0])) from None
        words = [query[token.start : token.end + 1] for token in tokens] + [""]
        for at in range(len(tokens) - 2):
            if words[at].lower() in ("before", '"before"') and words[at + 1] == ".":
                name = unquoted(words[at + 2]) if words[at + 2].startswith('"') else words[at + 2].lower()
                follows_from = at > 0 and words[at - 1].lower() in ("from", "join", "table", "only")
                if follows_from or self._graph.relations_named(name) or "." in name:
                    after = tokens[at + 3].name if at + 3 < len(tokens) else ""
                    yield (
                        tokens[at].start,
                        tokens[at + 2].end + 1,
                        name,
                        after in ("AS", "IDENT", "ASCII_46") or words[at - 1].lower() == "table",
                    )

    def _single(self, key: str, sql: str) -> str:
        try:
            (statement,) = split(sql)
        except ParseError as error:
            raise self._error(key, str(error.args[0])) from None
        except ValueError:
            raise self._error(key, f"{key} must be one statement.") from None
        return str(statement)

    def _rows(self, number: int) -> str:
        """The rows of the nth parameter, each with its place among them."""
        marked = f"array_cat({_PARAMETER}, '{{{number}}}'::text[])"
        return f"unnest({marked}) WITH ORDINALITY AS given{number} (content, place)"

    def _row(self, relation: Relation, content: str, alias: str) -> str:
        return f"LATERAL unnest(ARRAY[{content}::{self._stand_in(relation)}]) AS {alias}"

    def _own_rows(self, table: Relation, key: tuple[int, ...]) -> Bound:
        where = self._promise.where
        self._single("where", f"SELECT WHERE {where}")
        for token in reversed(scan(where)):  # the observer asks, but it is the actor that is meant
            if token.name in ("CURRENT_USER", "SESSION_USER", "CURRENT_ROLE", "USER"):
                where = f"{where[: token.start]}{quoted(self._promise.actor)}::name{where[token.end + 1 :]}"
        row = self._row(table, "given1.content", identifier(unquoted(table.name)))
        sql = self._printed(
            "where",
            f"SELECT given1.place FROM {self._rows(1)} WHERE EXISTS (SELECT FROM {row} WHERE ({where}\n))",
        )
        others = self._tables_in(sql)
        earlier = sql
        for relation in others:
            earlier = self._stand_in(relation).join(
                re.split(rf'{re.escape(relation.name)}(?![\w"])', earlier)
            )
        return self._asking(
            Bound(
                self._promise,
                table,
                key=key,
                sql=sql,
                earlier_sql=earlier * bool(others),
                remembers=tuple(others),
            )
        )

    def _logged(self, table: Relation, key: tuple[int, ...]) -> Bound:
        log, match = self._relation("log", self._promise.log), self._promise.match
        self._single("match", f"SELECT WHERE {match}")
        said = mentions(match).names
        if "record" not in said:
            raise self._error(
                "match", "match says nothing of `record`, so any record would do for any change."
            )
        sides = (
            self._row(table, "given1.content", "old"),
            self._row(table, "given2.content", "new"),
            self._row(log, "given3.content", "record"),
        )
        pairs = f"{self._rows(1)} JOIN {self._rows(2)} USING (place), {self._rows(3)}"
        query = (
            f"SELECT given1.place, given3.place AS other FROM {pairs} WHERE EXISTS (SELECT FROM "
            f"{', '.join(sides)} WHERE ({match}\n))"
        )
        matched = tuple(at for at, name in enumerate(log.columns) if unquoted(name) in said) or tuple(
            range(len(log.columns))
        )
        return self._asking(
            Bound(
                self._promise,
                table,
                log,
                key,
                matched,
                sql=self._printed("match", query),
                logs_inserts="new" in said,
            )
        )

    def _printed(self, key: str, query: str) -> str:
        """As the server prints it back under STRICT_PATH."""
        admin = self._admin
        try:
            with admin.transaction(force_rollback=True):
                admin.execute("SELECT set_config('search_path', %s, true)", [self._path])
                rows_of(admin, f'CREATE TEMPORARY VIEW "the promise" AS {query}')
                admin.execute("SELECT set_config('search_path', %s, true)", [STRICT_PATH])
                text = (
                    rows_of(admin, "SELECT pg_get_viewdef('pg_temp.\"the promise\"'::regclass)")[0][0] or ""
                )
        except psycopg.DatabaseError as error:
            raise self._error(
                key, f"{(error.diag.message_primary or '').replace('pg_temp.', 'before.')}."
            ) from None
        text = re.sub(rf"array_cat\({re.escape(_PARAMETER)}, '\{{(\d)\}}'::text\[\]\)", r"$\1::text[]", text)
        return text.strip().removesuffix(";")

    def _tables_in(self, sql: str) -> list[Relation]:
        named = (node for node in self._graph.named_in(sql) if isinstance(node, Relation))
        return [r for r in named if re.search(rf"{re.escape(r.name)}(?![\w\"])", sql)]

    def _asking(self, bound: Bound) -> Bound:
        """Adds what its query depends on."""
        sql = bound.sql
        called = [
            node for node in self._graph.named_in(sql) if isinstance(node, Routine) and f"{node.name}(" in sql
        ]
        named = self._tables_in(sql)
        nodes = [
            *named,
            *self._graph.run_by([*called, *(relation for relation in named if relation.kind == "v")]),
        ]
        routines = tuple(node for node in nodes if isinstance(node, Routine))
        reads = [node for node in nodes if isinstance(node, Relation) and node.kind in "rpm"]
        # A body is looked up as it runs, and so is the equality that DISTINCT FROM and USING take from an
        # extension.
        theirs = any(
            (c.type.category == "U" and "." in c.sql_type) or c.type.base == "citext"
            for r in (*reads, *self.binding.stand_ins)
            for c in r.columns.values()
        )
        loose = any(routine.sandboxed for routine in routines) or (
            theirs and re.search(r"DISTINCT FROM|NULLIF|USING|CASE", sql)
        )
        return dataclasses.replace(
            bound,
            path=self._path if loose else STRICT_PATH,
            reads=tuple(dict.fromkeys((*reads, *bound.remembers))),
            routines=routines,
            opaque=bool(routines)
            or not reads
            or re.search(r"\b(pg_(?!temp)\w+|last_value)\b", sql) is not None,
        )
