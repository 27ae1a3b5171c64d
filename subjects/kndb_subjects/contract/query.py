"""A promise's SQL, with all that its answer depends on as the set-up left it."""

import functools
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from kndb_harness.catalog.mentions import Graph, Node, mentions
from kndb_harness.catalog.model import Relation, Routine
from kndb_harness.servers.cluster import Connection
from kndb_harness.watching.queries import rows_of

#: Under this path no object of an actor's is found, so a query that is printed under it keeps its meaning.
STRICT_PATH = "pg_catalog, pg_temp"
_READS_THE_PATH = re.compile(r"current_schema|to_reg\w+\(|_privilege\(|search_path", re.IGNORECASE)
_READS_THE_SERVER = re.compile(r"\b(pg_(?!temp)\w+|last_value)\b")
_COMPARES_UNQUALIFIED = re.compile(r"DISTINCT FROM|NULLIF|USING|CASE")
_OPERATOR = re.compile(r"[-+*/<>=~!@#%^&|`?]+")
_OWN_OPERATORS = "SELECT oprname, oprcode::oid FROM pg_operator WHERE oid >= 16384"


class Definition(NamedTuple):
    """Of a view or a routine that a query uses. An actor may replace its own."""

    sql: str  # makes it so again
    version_query: str  # gives `version` for as long as nobody has changed, renamed or dropped it
    version: str | None


@dataclass(frozen=True)
class Query:
    key: str = ""  # of the contract, that it comes from
    sql: str = ""  # with every name qualified
    parameters: tuple[Relation, ...] = ()  # for each, the table whose rows it takes
    path: str = STRICT_PATH  # under which to ask it
    reads: tuple[Relation, ...] = ()
    opaque: bool = False  # the answer may change though none of `reads` does
    routines: tuple[Routine, ...] = ()
    views: tuple[Relation, ...] = ()
    definitions: tuple[Definition, ...] = ()  # of those routines and views

    @functools.cached_property
    def looked_up(self) -> list[str]:
        """The names that its routines look up as they run."""
        return sorted({name for routine in self.routines for name in mentions(routine.code).names})


def analysed(query: Query, admin: Connection, graph: Graph, stand_ins: Sequence[Relation]) -> Query:
    """Adds what the query depends on. It keeps its `path` only if something in it needs one."""
    nodes = list(dict.fromkeys(_used_by(query.sql, admin, graph)))
    routines = tuple(node for node in nodes if isinstance(node, Routine))
    views, reads = (_relations(nodes, kinds) for kinds in ("v", "rpm"))
    texts = "\n".join((query.sql, *(view.code for view in views)))
    bodies = [routine for routine in routines if routine.sandboxed]
    # A body is looked up as it runs, and so is the equality that some syntax takes from an extension.
    compares = _COMPARES_UNQUALIFIED.search(query.sql) and any(map(_has_foreign_type, (*reads, *stand_ins)))
    replaceable: list[Node] = [*views, *bodies]
    return Query(
        query.key,
        query.sql,
        query.parameters,
        path=query.path if bodies or compares or _READS_THE_PATH.search(texts) else STRICT_PATH,
        reads=reads,
        opaque=bool(routines or not reads or _READS_THE_SERVER.search(texts)),
        routines=routines,
        views=views,
        definitions=tuple(_definition_of(admin, node) for node in replaceable),
    )


def stand_in_of(relation: Relation) -> str:
    """A temporary table with its columns. Under its own name, a routine could find it in its place."""
    return f'pg_temp."like {relation.oid}"'


def create_stand_in(connection: Connection, relation: Relation) -> None:
    columns = ", ".join(f"{column.name} {column.sql_type}" for column in relation.columns.values())
    rows_of(connection, f"CREATE TABLE {stand_in_of(relation)} ({columns})")


def _relations(nodes: Sequence[Node], kinds: str) -> tuple[Relation, ...]:
    return tuple(node for node in nodes if isinstance(node, Relation) and node.kind in kinds)


def _has_foreign_type(relation: Relation) -> bool:
    columns = relation.columns.values()
    return any((c.type.category == "U" and "." in c.sql_type) or c.type.base == "citext" for c in columns)


def _used_by(sql: str, admin: Connection, graph: Graph) -> list[Node]:
    """The tables, views and routines that a printed query uses, at any remove and through operators."""
    named = graph.named_in(sql)
    called = [node for node in named if isinstance(node, Routine) and f"{node.name}(" in sql]
    tables = [r for r in _relations(named, "rpvmf") if re.search(rf"{re.escape(r.name)}(?![\w\"])", sql)]
    run, operators = graph.run_by([*called, *_relations(tables, "v")]), _own_operators(admin, graph)
    while True:
        texts = [sql, *(node.code for node in run if isinstance(node, Routine) or node.kind == "v")]
        symbols = set(_OPERATOR.findall("\n".join(texts)))
        more = [routine for symbol, routine in operators if symbol in symbols and routine not in run]
        if not more:
            return [*tables, *run]
        run = graph.run_by([*run, *more])


def _own_operators(admin: Connection, graph: Graph) -> list[tuple[str | None, Routine]]:
    found = (
        (symbol, graph.catalog.routines.get(int(oid or 0))) for symbol, oid in rows_of(admin, _OWN_OPERATORS)
    )
    return [
        (symbol, routine)
        for symbol, routine in found
        if routine and routine.sandboxed and not routine.extension
    ]


def _definition_of(admin: Connection, node: Node) -> Definition:
    if isinstance(node, Routine):
        sql = str(rows_of(admin, f"SELECT pg_get_functiondef({node.oid})")[0][0])
        query = f"SELECT xmin::text FROM pg_proc WHERE oid = {node.oid}"
    else:
        body = rows_of(admin, f"SELECT pg_get_viewdef({node.oid}::oid)")[0][0]
        sql = f"CREATE OR REPLACE VIEW {node.name} AS {body}"
        query = (
            "SELECT concat_ws(' ', r.xmin, relname, relnamespace) FROM pg_rewrite r JOIN pg_class c "
            f"ON c.oid = ev_class WHERE ev_class = {node.oid} AND rulename = '_RETURN'"
        )
    return Definition(sql, query, rows_of(admin, query)[0][0])
