"""Candidates with fewer columns and more ordinary values, for any table.

A subject that knows which values matter can put the same edits in an order of its own.
"""

import dataclasses
import functools
from collections.abc import Collection, Iterator, Mapping
from typing import Any

from pglast import ast

from kndb_fuzz.generator import copydata, trees
from kndb_fuzz.generator.table import Field, Row
from kndb_fuzz.generator.trees import Cell, Computed, expression, nodes_in, printed, tree_of
from kndb_fuzz.generator.world import World
from kndb_fuzz.reducing.clauses import copied_lines
from kndb_fuzz.reducing.steps import replaced, without_chunks
from kndb_harness.sql.quoting import identifier
from kndb_harness.sql.script import Script, Step
from kndb_harness.sql.shape import shape_of

Fields = Mapping[str, Field]
_TRIED = 3  # of a column's ordinary values, and of a statement's rows
_UNKNOWN = Field("", "", (), base="numeric")  # so that a number stays unquoted


def simpler_values(script: Script, world: World) -> Iterator[Script]:
    for index, step in enumerate(script):
        shape = shape_of(step.sql)
        if shape.kind in ("InsertStmt", "UpdateStmt") or literal_rows(step):
            table = world.tables.get(shape.tree["relation"]["relname"])
            for simpler in _variants(step, table.fields if table else {}):
                yield replaced(script, index, simpler)


def _variants(step: Step, fields: Fields) -> Iterator[Step]:
    yield from ordinary_assignments(step, fields)
    yield from _select_as_values(step)
    rows = literal_rows(step)
    for kept in filter(None, without_chunks(list(rows[0]) if rows else [])):
        yield without_columns(step, fields, rows[0].keys() - kept)
    for number, row in enumerate(rows[:_TRIED]):
        for column in row:
            for cell in _field(fields, column).ordinary[:_TRIED]:
                yield with_cells(step, fields, {column: cell}, number)


def ordinary_assignments(step: Step, fields: Fields) -> Iterator[Step]:
    """For an UPDATE: each of its assignments in turn, with an ordinary value."""
    if shape_of(step.sql).kind != "UpdateStmt":
        return
    tree = tree_of(step.sql)
    for target in tree.targetList:
        written, field = target.val, _field(fields, target.name)
        for cell in field.ordinary[:_TRIED]:
            target.val = expression(field.literal(cell))
            yield dataclasses.replace(step, sql=printed(tree))
        target.val = written


def _select_as_values(step: Step) -> Iterator[Step]:
    """For an INSERT ... SELECT that reads no column."""
    tree = tree_of(step.sql)
    source = getattr(tree, "selectStmt", None)
    if source and source.targetList and not any(isinstance(node, ast.ColumnRef) for node in nodes_in(source)):
        tree.selectStmt = trees.select(valuesLists=(tuple(target.val for target in source.targetList),))
        yield dataclasses.replace(step, sql=printed(tree))


@functools.lru_cache(maxsize=256)
def literal_rows(step: Step) -> list[Row]:
    """The rows of a text COPY or an INSERT ... VALUES that names its columns. Any other step has none."""
    if shape_of(step.sql).kind not in ("InsertStmt", "CopyStmt"):
        return []
    tree = trees.shared_tree(step.sql)
    if isinstance(tree, ast.CopyStmt):
        columns, lines = [name.sval for name in tree.attlist or ()], copied_lines(step)
    else:
        columns = [column.name for column in tree.cols or ()]
        lines = [list(map(_cell, items)) for items in getattr(tree.selectStmt, "valuesLists", None) or ()]
    if any(len(line) != len(columns) for line in lines):
        return []
    return [dict(zip(columns, line, strict=True)) for line in lines]


def _cell(node: Any) -> Cell:
    is_constant = isinstance(node, ast.A_Const) and not isinstance(node.val, ast.Boolean | ast.BitString)
    return trees.cell_of(node) if is_constant else Computed(printed(node))


def with_rows(step: Step, fields: Fields, rows: list[Row]) -> Step:
    """The step with these in place of its `literal_rows`."""
    if rows == literal_rows(step) or not rows[0]:
        return step
    tree, columns = tree_of(step.sql), tuple(rows[0])
    if step.copy_data is not None:
        tree.attlist = tuple(ast.String(sval=column) for column in columns)
        return dataclasses.replace(step, sql=printed(tree), copy_data=copydata.as_text(columns, rows))
    known = {name: _field(fields, name) for name in columns}
    lists = (tuple(expression(known[name].literal(row[name])) for name in columns) for row in rows)
    tree.cols, tree.selectStmt = trees.column_list(columns), trees.select(valuesLists=tuple(lists))
    return dataclasses.replace(step, sql=printed(tree))


def with_cells(step: Step, fields: Fields, cells: Row, only: int | None = None) -> Step:
    """Sets those of the columns that the step names, in each of its rows or `only` in one."""
    rows = [
        {column: cells.get(column, cell) for column, cell in row.items()} if only in (None, number) else row
        for number, row in enumerate(literal_rows(step))
    ]
    return with_rows(step, fields, rows)


def without_columns(step: Step, fields: Fields, columns: Collection[str]) -> Step:
    rows = [{name: cell for name, cell in row.items() if name not in columns} for row in literal_rows(step)]
    return with_rows(step, fields, rows)


def _field(fields: Fields, column: str) -> Field:
    return fields.get(identifier(column), _UNKNOWN)
