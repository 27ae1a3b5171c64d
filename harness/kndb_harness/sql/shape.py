"""What kind of statement some SQL is, and what it carries inside."""

import functools
import json
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import msgspec
from pglast.parser import ParseError, parse_plpgsql_json, parse_sql_json, split

from kndb_harness.sql.variables import masked

WRITES = frozenset({"InsertStmt", "UpdateStmt", "DeleteStmt", "MergeStmt", "CopyStmt", "TruncateStmt"})
#: Statements of these kinds alter the schema only if they call a routine that does.
NO_DDL = WRITES | {"SelectStmt", "CallStmt", "OnConflict", "TransactionStmt", "VariableSetStmt", "LockStmt"}
# Searching the tree's JSON is far quicker than walking it. Inside a string there, every quote is escaped.
_STRING = r'"(?:[^"\\]|\\.)*"'
_NODE = re.compile(r'{"([A-Z][a-zA-Z]*Stmt)":')
_SUBCOMMAND = re.compile(r'"subtype":"(AT_\w+)"')
_RELATION = re.compile(f'"(?:schemaname":({_STRING}),")?relname":({_STRING})')
_BARE_RELATION = re.compile(f'"relname":()({_STRING})')  # quicker, as it starts with fixed text
_CLAUSES = {'"intoClause":': "CreateTableAsStmt", '"onConflictClause":': "OnConflict"}


class Shape(NamedTuple):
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
        statements = _decoded(text := parse_sql_json(sql))["stmts"]
        node = statements[0]["stmt"]
    except (ParseError, IndexError, KeyError):
        parsable = masked(sql)
        return Shape("", frozenset(), frozenset(), {}, ()) if parsable == sql else shape_of(parsable)
    ((kind, tree),) = node.items()
    bodies = tuple(_bodies(sql, tree)) if kind in ("DoStmt", "CreateFunctionStmt") else ()
    if len(statements) > 1:
        text = json.dumps(node, separators=(",", ":"))
    kinds = {*_NODE.findall(text), *_SUBCOMMAND.findall(text)}
    kinds.update(kind for clause, kind in _CLAUSES.items() if clause in text)
    named = (_RELATION if '"schemaname":' in text else _BARE_RELATION).findall(text)
    relations = {".".join(map(msgspec.json.decode, filter(None, names))) for names in named}
    for inner in map(shape_of, bodies):
        kinds |= inner.kinds
        relations |= inner.relations
    return Shape(kind, frozenset(kinds), frozenset(relations), tree, bodies)


def _decoded(text: str) -> Any:
    try:
        return msgspec.json.decode(text)
    except msgspec.DecodeError:  # it is the quicker, and the stricter
        return json.loads(text)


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
        elif key == "PLpgSQL_stmt_call" and not value.get("is_call"):  # a DO block
            yield value["expr"]["PLpgSQL_expr"]["query"]
        elif key == "PLpgSQL_stmt_dynexecute":
            select = shape_of("SELECT " + value["query"]["PLpgSQL_expr"]["query"]).tree
            if constant := select["targetList"][0]["ResTarget"]["val"].get("A_Const"):
                yield constant["sval"]["sval"]
        elif isinstance(value, dict | list):
            yield from _plpgsql_statements(value)
