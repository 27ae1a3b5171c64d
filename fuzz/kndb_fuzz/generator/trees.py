"""Small builders for pglast syntax trees, and the way from a tree to SQL and back."""

import functools
from collections.abc import Iterator, Sequence
from typing import Any

from pglast import ast, enums, parse_sql
from pglast.parser import ParseError
from pglast.printers.ddl import alter_table_type_printer
from pglast.stream import RawStream

from kndb_harness.sql.quoting import identifier, quoted
from kndb_harness.sql.variables import masked, unmasked

Cell = str | None  # a column's value in PostgreSQL's text form


class Computed(str):
    """A cell that is SQL, for a value that is not the same on every server."""

    __slots__ = ()


_PLAIN_CONSTANTS = (ast.String, ast.Integer, ast.Float, type(None))


def _print_enable_always_rule(node: ast.AlterTableCmd, output: RawStream) -> None:
    output.write("ENABLE ALWAYS RULE ")
    output.print_name(node.name)


# pglast 8.9 parses this subcommand but cannot print it.
vars(alter_table_type_printer).setdefault("AT_EnableAlwaysRule", _print_enable_always_rule)


def tree_of(sql: str) -> Any:
    """A tree of its own, which the caller may change."""
    try:
        return parse_sql(sql)[0].stmt
    except ParseError:
        return parse_sql(masked(sql))[0].stmt


#: A tree that is shared and must not be changed.
shared_tree = functools.lru_cache(maxsize=2048)(tree_of)


def printed(tree: ast.Node) -> str:
    return unmasked(_plain_insert(tree) or str(RawStream()(tree)).strip())


def _plain_insert(tree: Any) -> str | None:
    """Most statements that are reduced are INSERT ... VALUES of constants. This prints them faster."""
    if (
        not isinstance(tree, ast.InsertStmt)
        or tree.withClause
        or tree.onConflictClause
        or tree.returningClause
    ):
        return None
    source: Any = tree.selectStmt
    columns: Any = tree.cols
    table: Any = tree.relation
    if table.alias or tree.override or not (columns and source and source.valuesLists):
        return None
    if source.limitCount or source.sortClause or source.withClause or any(c.indirection for c in columns):
        return None
    rows = []
    for items in source.valuesLists:
        if not all(type(item) is ast.A_Const and type(item.val) in _PLAIN_CONSTANTS for item in items):
            return None
        cells = ((item.isnull or type(item.val) is ast.String, cell_of(item)) for item in items)
        rows.append(", ".join(quoted(cell) if is_text else str(cell) for is_text, cell in cells))
    name = ".".join(identifier(part) for part in (table.schemaname, table.relname) if part)
    names = ", ".join(identifier(column.name) for column in columns)
    return f"INSERT INTO {name} ({names}) VALUES ({'), ('.join(rows)})"


def expression(sql: str) -> Any:
    return shared_tree(f"SELECT {sql}").targetList[0].val


def cell_of(node: ast.A_Const) -> Cell:
    value: Any = node.val
    return None if node.isnull else str(getattr(value, next(iter(value))))


@functools.lru_cache(maxsize=256)
def relation(name: str) -> Any:
    return shared_tree(f"DELETE FROM {name}").relation


@functools.lru_cache(maxsize=256)
def column_list(columns: tuple[str, ...]) -> tuple[ast.ResTarget, ...]:
    return tuple(ast.ResTarget(name=column) for column in columns)


def select(**clauses: Any) -> ast.SelectStmt:
    return ast.SelectStmt(op=enums.SetOperation.SETOP_NONE, **clauses)


def insert(table: str, columns: Sequence[str], source: ast.SelectStmt) -> ast.InsertStmt:
    return ast.InsertStmt(relation=relation(table), cols=column_list(tuple(columns)), selectStmt=source)


def nodes_in(tree: Any) -> Iterator[Any]:
    """The tree and every node below it, parents first."""
    if isinstance(tree, tuple):
        for item in tree:
            yield from nodes_in(item)
    elif isinstance(tree, ast.Node):
        yield tree
        for attribute in tree:
            yield from nodes_in(getattr(tree, attribute))
