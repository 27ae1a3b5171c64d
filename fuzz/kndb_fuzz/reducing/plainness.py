"""Candidates with fewer columns and more ordinary values, for any table."""

import dataclasses
from collections.abc import Iterator
from typing import Any

from pglast import ast

from kndb_fuzz.generator.table import Field
from kndb_fuzz.generator.trees import expression, nodes_in, printed, tree_of
from kndb_fuzz.generator.world import World
from kndb_fuzz.reducing.steps import replaced, without_chunks
from kndb_harness.sql.quoting import identifier
from kndb_harness.sql.script import Script, Step
from kndb_harness.sql.shape import shape_of

_TRIED = 3  # of a column's ordinary values


def oddness(step: Step) -> int:
    """Shorter text is plainer already. This counts what a reader would have to work out."""
    return step.sql.count("(SELECT") + (not step.sql.isascii()) + isinstance(step.copy_data, bytes)


def plainer_values(script: Script, world: World) -> Iterator[Script]:
    for index, step in enumerate(script):
        shape = shape_of(step.sql)
        if shape.kind in ("InsertStmt", "UpdateStmt"):
            table = world.tables.get(shape.tree["relation"]["relname"])
            for sql in _variants(tree_of(step.sql), dict(table.fields) if table else {}):
                yield replaced(script, index, dataclasses.replace(step, sql=sql))


def _variants(tree: Any, fields: dict[str, Field]) -> Iterator[str]:
    def ordinary(column: Any) -> list[Any]:
        field = fields.get(identifier(column.name))
        return [expression(field.literal(cell)) for cell in field.ordinary[:_TRIED]] if field else []

    if isinstance(tree, ast.UpdateStmt):
        for target in tree.targetList or ():
            written = target.val
            for plainer in ordinary(target):
                target.val = plainer
                yield printed(tree)
            target.val = written
        return
    source, columns = tree.selectStmt, tree.cols
    if source and source.targetList and not any(isinstance(node, ast.ColumnRef) for node in nodes_in(source)):
        row = tuple(target.val for target in source.targetList)
        tree.selectStmt = ast.SelectStmt(op=source.op, valuesLists=(row,))
        yield printed(tree)
        return
    if not (columns and source and (rows := source.valuesLists)) or {len(row) for row in rows} != {
        len(columns)
    }:
        return
    for kept in filter(None, without_chunks(range(len(columns)))):
        tree.cols = tuple(columns[at] for at in kept)
        source.valuesLists = tuple(tuple(row[at] for at in kept) for row in rows)
        yield printed(tree)
    tree.cols = columns
    for number, row in enumerate(rows[:_TRIED]):
        for at, column in enumerate(columns):
            for plainer in ordinary(column):
                source.valuesLists = replaced(rows, number, replaced(row, at, plainer))
                yield printed(tree)
