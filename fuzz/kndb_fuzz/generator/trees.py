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
    return unmasked(_plain_insert(tree) if _is_plain_insert(tree) else str(RawStream()(tree)).strip())


def _is_plain_insert(tree: Any) -> bool:
    """Whether it is INSERT ... VALUES of constants into named columns, and has no other clause."""
    if not (isinstance(tree, ast.InsertStmt) and tree.cols and tree.selectStmt):
        return False
    insert: Any = tree
    source = insert.selectStmt
    extras = [insert.withClause, insert.onConflictClause, insert.returningClause, insert.override]
    extras += (insert.relation.alias, source.limitCount, source.sortClause, source.withClause)
    if any(extras) or not source.valuesLists or any(column.indirection for column in insert.cols):
        return False
    items = (item for row in source.valuesLists for item in row)
    return all(type(item) is ast.A_Const and type(item.val) in _PLAIN_CONSTANTS for item in items)


def _plain_insert(tree: Any) -> str:
    """Most statements that are reduced are of this sort, and this prints them faster than pglast."""

    def constant(item: ast.A_Const) -> str:
        return quoted(cell_of(item)) if item.isnull or type(item.val) is ast.String else str(cell_of(item))

    rows = (", ".join(map(constant, items)) for items in tree.selectStmt.valuesLists)
    name = ".".join(identifier(part) for part in (tree.relation.schemaname, tree.relation.relname) if part)
    names = ", ".join(identifier(column.name) for column in tree.cols)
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
