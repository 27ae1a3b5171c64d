"""What kind of statement some SQL is, and what it carries inside."""

import functools
import json
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from pglast.parser import ParseError, parse_plpgsql_json, parse_sql_json, split

WRITES = frozenset({"InsertStmt", "UpdateStmt", "DeleteStmt", "MergeStmt", "CopyStmt", "TruncateStmt"})
#: Statements of these kinds alter the schema only if they call a routine that does.
NO_DDL = WRITES | {"SelectStmt", "CallStmt", "OnConflict", "TransactionStmt", "VariableSetStmt", "LockStmt"}


@dataclass(frozen=True, slots=True)
class Shape:
    kind: str  # pglast's name for the statement's node; "" if it does not parse
    kinds: frozenset[str]  # the same for it and everything inside it, with ALTER TABLE's subcommands
    relations: frozenset[str]  # every relation that it names, as written
    tree: Any  # the node's fields, as libpg_query's JSON
    bodies: tuple[str, ...]  # the statements in the body of a function or a DO block

    @property
    def relation(self) -> str:
        """The one that it acts on, with its schema unless that is public."""
        named = self.tree.get("relation", {})
        return f"{named.get('schemaname', 'public')}.{named.get('relname', '')}".removeprefix("public.")


@functools.lru_cache(maxsize=2048)
def shape_of(sql: str) -> Shape:
    try:
        node = json.loads(parse_sql_json(sql))["stmts"][0]["stmt"]
    except (ParseError, IndexError, KeyError):
        return Shape("", frozenset(), frozenset(), {}, ())
    ((kind, tree),) = node.items()
    bodies = tuple(_bodies(sql, tree)) if kind in ("DoStmt", "CreateFunctionStmt") else ()
    kinds: set[str] = set()
    relations: set[str] = set()
    _collect(node, kinds, relations)
    for inner in map(shape_of, bodies):
        kinds |= inner.kinds
        relations |= inner.relations
    return Shape(kind, frozenset(kinds), frozenset(relations), tree, bodies)


def _collect(node: Any, kinds: set[str], relations: set[str]) -> None:
    if isinstance(node, list):
        for item in node:
            _collect(item, kinds, relations)
        return
    for key, value in node.items():
        if key in ("A_Const", "cols"):
            continue
        if key.endswith("Stmt") and key[0].isupper():
            kinds.add(key)
        elif key == "relname":
            relations.add(f"{node['schemaname']}.{value}" if "schemaname" in node else value)
        elif key == "intoClause":
            kinds.add("CreateTableAsStmt")
        elif key == "onConflictClause":
            kinds.add("OnConflict")
        elif key == "subtype" and isinstance(value, str) and value.startswith("AT_"):
            kinds.add(value)
        if isinstance(value, dict | list):
            _collect(value, kinds, relations)


def _bodies(sql: str, tree: Any) -> Iterator[str]:
    options = {
        item["DefElem"]["defname"]: item["DefElem"].get("arg")
        for item in tree.get("options") or tree.get("args", ())
    }
    try:
        if options.get("language", {}).get("String", {}).get("sval", "plpgsql") == "plpgsql":
            yield from _plpgsql_statements(json.loads(parse_plpgsql_json(sql)))
        elif "as" in options:
            yield from split(options["as"]["List"]["items"][0]["String"]["sval"])
    except (ParseError, KeyError, ValueError):
        return


def _plpgsql_statements(node: Any) -> Iterator[str]:
    for key, value in node.items() if isinstance(node, dict) else enumerate(node):
        if key == "PLpgSQL_stmt_execsql":
            yield value["sqlstmt"]["PLpgSQL_expr"]["query"]
        elif key == "PLpgSQL_stmt_dynexecute":
            select = shape_of("SELECT " + value["query"]["PLpgSQL_expr"]["query"]).tree
            if constant := select["targetList"][0]["ResTarget"]["val"].get("A_Const"):
                yield constant["sval"]["sval"]
        elif isinstance(value, dict | list):
            yield from _plpgsql_statements(value)
