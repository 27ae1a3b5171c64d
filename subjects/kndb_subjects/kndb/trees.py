"""Values of the nine columns as SQL and as syntax trees."""

import functools
from collections.abc import Iterable, Sequence
from typing import Any

from pglast import ast

from kndb_fuzz.generator.trees import Cell, expression, select
from kndb_harness.sql.quoting import quoted
from kndb_subjects.kndb.values import FACT


def literal(column: str, cell: Cell) -> str:
    return FACT.fields[column].literal(cell) if column in FACT.fields else quoted(cell)


@functools.lru_cache(maxsize=1024)
def constant(column: str, cell: Cell) -> Any:
    return expression(literal(column, cell))


def values(columns: Sequence[str], rows: Iterable[dict[str, Cell]]) -> ast.SelectStmt:
    return select(valuesLists=tuple(tuple(constant(name, row[name]) for name in columns) for row in rows))
