"""Finds what a contract's names mean in the database, before any actor can give them another meaning."""

import dataclasses
import difflib
import functools
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import psycopg
from pglast.parser import ParseError, scan, split

from kndb_harness.catalog.mentions import Graph, Node, mentions
from kndb_harness.catalog.model import Relation, Routine
from kndb_harness.errors import InputError
from kndb_harness.servers.cluster import Connection
from kndb_harness.sql.quoting import identifier, quoted, unquoted
from kndb_harness.watching.queries import rows_of
from kndb_subjects.contract.definitions import Definition, definition_of
from kndb_subjects.contract.logins import Login
from kndb_subjects.contract.shared_logs import (
    has_other_reporters,
    names_table,
    other_logged_tables,
    record_condition,
)
from kndb_subjects.contract.terms import Actor, Contract, Promise

#: Under this path no object of an actor's is found, so a query that is printed under it keeps its meaning.
STRICT_PATH = "pg_catalog, pg_temp"
#: Stand in a bound query for the rows that it is asked about.
_PARAMETER = "NULL::text[]"
_READS_THE_PATH = re.compile(r"current_schema|to_reg\w+\(|_privilege\(|search_path", re.IGNORECASE)
_READS_THE_SERVER = re.compile(r"\b(pg_(?!temp)\w+|last_value)\b")
_OPERATOR = re.compile(r"[-+*/<>=~!@#%^&|`?]+")
_OWN_OPERATORS = "SELECT oprname, oprcode::oid FROM pg_operator WHERE oid >= 16384"


@dataclass(frozen=True)
class Bound:
    """A promise with its names resolved. Columns are given by their places in a row."""

    promise: Promise
    table: Relation | None = None
    log: Relation | None = None
    key: tuple[int, ...] = ()
    #: Those that are frozen, the one that moves, or those of a record that must match.
    columns: tuple[int, ...] = ()
    allowed: frozenset[tuple[str | None, str | None]] = frozenset()
    sql: str = ""  # what the observer asks, with every name qualified
    path: str = STRICT_PATH  # under which to ask it
    reads: tuple[Relation, ...] = ()  # all that the answer depends on
    remembers: tuple[Relation, ...] = ()  # those whose rows as they were before it needs
    opaque: bool = False  # the answer may change though none of `reads` does
    routines: tuple[Routine, ...] = ()
    views: tuple[Relation, ...] = ()
    definitions: tuple[Definition, ...] = ()  # of those routines and views
    logs_inserts: bool = True
    scope_sql: str = ""  # picks the records that are about this table, from a log that serves others too
    sort_sql: str = ""  # picks from those the ones that `match` could accept, if that is not all
    sharers: tuple[Relation, ...] = ()  # those others, if `match` does not name this one

    @functools.cached_property
    def looked_up(self) -> list[str]:
        """The names that its routines look up as they run."""
        return sorted({name for routine in self.routines for name in mentions(routine.code).names})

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
    #: The tables whose columns the observer needs a temporary table with.
    stand_ins: list[Relation] = field(default_factory=list)

    @property
    def followed(self) -> list[Relation]:
        """Tables for whose promises it matters which row became which."""
        kinds = ("frozen", "transitions", "logged")
        tables = [b.table for b in self.promises if b.table and b.promise.kind in kinds]
        return list(dict.fromkeys((*tables, *(table for b in self.promises for table in b.sharers))))

    @property
    def watched(self) -> list[Relation]:
        return list(
            dict.fromkeys(
                r for bound in self.promises for r in (*bound.subjects, *bound.reads, *bound.sharers)
            )
        )


def stand_in_of(relation: Relation) -> str:
    """Not the table's own name, or a routine that a promise calls could find it in that one's place."""
    return f'pg_temp."like {relation.oid}"'


def create_stand_in(connection: Connection, relation: Relation) -> None:
    columns = ", ".join(f"{column.name} {column.sql_type}" for column in relation.columns.values())
    rows_of(connection, f"CREATE TABLE {stand_in_of(relation)} ({columns})")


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
    def __init__(
        self, admin: Connection, graph: Graph, contract: Contract, path: str, logins: Mapping[str, Login]
    ) -> None:
        """`admin` is a superuser's, with READING_OPTIONS. `path` is the database's own search_path."""
        self._admin, self._graph, self._contract, self._logins = admin, graph, contract, logins
        self._relations = graph.catalog.relations
        self._schemas = _schemas_in(path)
        self.binding = Binding()
        routines = graph.catalog.routines
        operators = ((symbol, routines.get(int(oid or 0))) for symbol, oid in rows_of(admin, _OWN_OPERATORS))
        self._operators = [(s, r) for s, r in operators if r and r.sandboxed and not r.extension]

    def bind(self, promise: Promise) -> Bound:
        self._promise = promise
        login = self._logins.get(promise.actor)
        actors_own = _schemas_in(login.search_path, login.current_user) if login else []
        self._path = ", ".join(dict.fromkeys((*actors_own, *self._schemas, "pg_temp")))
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
        if relation not in self.binding.stand_ins:
            create_stand_in(self._admin, relation)
            self.binding.stand_ins.append(relation)
        return stand_in_of(relation)

    def _never(self) -> Bound:
        """While the query is read, a stand-in has its table's name, if unambiguous, to be called by it."""
        remembered: list[Relation] = []
        query, renamed = self._promise.query, {}
        for start, end, name, aliased in reversed(list(self._befores(query))):
            remembered.append(relation := self._relation("query", name))
            written, bare = self._stand_in(relation), unquoted(relation.name)
            if len(self._graph.relations_named(bare)) == 1:
                renamed[written] = identifier(bare)
                written = f"pg_temp.{identifier(bare)}"
            elif not aliased:
                written += f" AS {identifier(name)}"
            query = f"{query[:start]}{written}{query[end:]}"
        query = f"SELECT answer::text FROM ({self._single('query', query)}\n) AS answer"
        sql = self._printed("query", query, renamed)
        bound = self._asking(Bound(self._promise, sql=sql, remembers=tuple(dict.fromkeys(remembered))))
        for view in bound.views:
            if identity := self._identity_read_by(view):
                raise self._error(
                    "query",
                    f"{view.name} depends on {identity}, so it may hide rows from the superuser who asks. "
                    "Name its tables instead.",
                )
        return bound

    def _identity_read_by(self, view: Relation) -> str:
        """What it reads of who is asking: the role, or a setting that only a login gives a value."""
        for node in self._graph.run_by([view]):
            if isinstance(node, Relation) and node.kind != "v":
                continue
            said = mentions(node.code)
            if roles := said.names & {"current_user", "current_role", "session_user"}:
                return min(roles)
            for name in said.settings_read:
                if rows_of(self._admin, "SELECT current_setting($1, true)", name) == [(None,)]:
                    return f"the setting {name}"
        return ""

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
        """The rows of the nth parameter, each with its place. No column of a schema's has such names."""
        marked = f"array_cat({_PARAMETER}, '{{{number}}}'::text[])"
        return f'unnest({marked}) WITH ORDINALITY AS given{number} (" content", " place")'

    def _row(self, relation: Relation, number: int, alias: str) -> str:
        return f'LATERAL unnest(ARRAY[given{number}." content"::{self._stand_in(relation)}]) AS {alias}'

    def _own_rows(self, table: Relation, key: tuple[int, ...]) -> Bound:
        where = self._promise.where
        self._single("where", f"SELECT WHERE {where}")
        bound = self._asking(Bound(self._promise, table, key=key, sql=self._filter("where", table, where)))
        for relation in bound.reads:  # to ask of the state before, their rows are put back
            self._stand_in(relation)
        return bound

    def _filter(self, key: str, relation: Relation, condition: str, alias: str = "") -> str:
        """A query for the places of the given rows that meet the condition."""
        row = self._row(relation, 1, alias or identifier(unquoted(relation.name)))
        test = f"EXISTS (SELECT FROM {row} WHERE ({condition}\n))"
        return self._printed(key, f'SELECT given1." place" FROM {self._rows(1)} WHERE {test}')

    def _logged(self, table: Relation, key: tuple[int, ...]) -> Bound:
        log, match = self._relation("log", self._promise.log), self._promise.match
        self._single("match", f"SELECT WHERE {match}")
        said = mentions(match).names
        if "record" not in said:
            raise self._error(
                "match", "match says nothing of `record`, so any record would do for any change."
            )
        # As a plain join, so that the planner can hash it where `match` has an equality.
        writes = f'{self._rows(1)} JOIN {self._rows(2)} USING (" place")'
        sides = (self._row(table, 1, "old"), self._row(table, 2, "new"), self._row(log, 3, "record"))
        query = (
            f'SELECT given1." place", given3." place" AS other FROM {writes}, {self._rows(3)}, '
            f"{', '.join(sides)} WHERE ({match}\n)"
        )
        matched = tuple(at for at, name in enumerate(log.columns) if unquoted(name) in said) or tuple(
            range(len(log.columns))
        )
        sql, condition = self._printed("match", query), record_condition(match)
        is_named = names_table(condition, table)
        sharers = () if is_named else tuple(other_logged_tables(self._graph, table, log))
        scope = condition if is_named or sharers else ""
        if is_named and not has_other_reporters(self._graph, table, log):
            scope = record_condition(match, naming=table)
        return self._asking(
            Bound(
                self._promise,
                table,
                log,
                key,
                matched,
                sql=sql,
                logs_inserts="new" in said,
                scope_sql=scope and self._filter("match", log, scope, "record"),
                sort_sql=self._filter("match", log, condition, "record")
                if is_named and scope != condition
                else "",
                sharers=sharers,
            )
        )

    def _printed(self, key: str, query: str, renamed: Mapping[str, str] | None = None) -> str:
        """As the server prints it back under STRICT_PATH. The query knows some stand-ins by other names."""
        admin, renames = self._admin, (renamed or {}).items()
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
            raise self._error(
                key, f"{(error.diag.message_primary or '').replace('pg_temp.', 'before.')}."
            ) from None
        text = re.sub(rf"array_cat\({re.escape(_PARAMETER)}, '\{{(\d)\}}'::text\[\]\)", r"$\1::text[]", text)
        return text.strip().removesuffix(";")

    def _tables_in(self, sql: str) -> list[Relation]:
        named = (node for node in self._graph.named_in(sql) if isinstance(node, Relation))
        return [r for r in named if re.search(rf"{re.escape(r.name)}(?![\w\"])", sql)]

    def _used_by(self, sql: str) -> list[Node]:
        """The tables, views and routines that a printed query uses, at any remove and through operators."""
        called = [
            node for node in self._graph.named_in(sql) if isinstance(node, Routine) and f"{node.name}(" in sql
        ]
        named = self._tables_in(sql)
        run = self._graph.run_by([*called, *(relation for relation in named if relation.kind == "v")])
        while True:
            texts = [sql, *(node.code for node in run if isinstance(node, Routine) or node.kind == "v")]
            symbols = {symbol for text in texts for symbol in _OPERATOR.findall(text)}
            more = [
                routine for symbol, routine in self._operators if symbol in symbols and routine not in run
            ]
            if not more:
                return [*named, *run]
            run = self._graph.run_by([*run, *more])

    def _asking(self, bound: Bound) -> Bound:
        """Adds what its query depends on."""
        sql, nodes = bound.sql, self._used_by(bound.sql)
        routines = tuple(dict.fromkeys(node for node in nodes if isinstance(node, Routine)))
        views = tuple(dict.fromkeys(n for n in nodes if isinstance(n, Relation) and n.kind == "v"))
        reads = [node for node in nodes if isinstance(node, Relation) and node.kind in "rpm"]
        texts = (sql, *(view.code for view in views))
        # A body is looked up as it runs, and so is the equality that DISTINCT FROM and USING take from an
        # extension.
        theirs = any(
            (c.type.category == "U" and "." in c.sql_type) or c.type.base == "citext"
            for r in (*reads, *self.binding.stand_ins)
            for c in r.columns.values()
        )
        loose = (
            any(routine.sandboxed for routine in routines)
            or (theirs and re.search(r"DISTINCT FROM|NULLIF|USING|CASE", sql))
            or any(_READS_THE_PATH.search(code) for code in texts)
        )
        replaceable: list[Node] = [*views, *(routine for routine in routines if routine.sandboxed)]
        return dataclasses.replace(
            bound,
            path=self._path if loose else STRICT_PATH,
            reads=tuple(dict.fromkeys((*reads, *bound.remembers))),
            routines=routines,
            views=views,
            definitions=tuple(definition_of(self._admin, node) for node in replaceable),
            opaque=bool(routines) or not reads or any(_READS_THE_SERVER.search(code) for code in texts),
        )
