"""Which values of the nine columns are the simplest, and in what order the reducer should try them."""

import functools
from collections.abc import Callable, Iterator

from kndb_fuzz.generator.table import Row
from kndb_fuzz.generator.trees import Cell, Computed, printed, tree_of
from kndb_fuzz.reducing.clauses import with_sql
from kndb_fuzz.reducing.simpler_values import (
    literal_rows,
    ordinary_assignments,
    with_cells,
    with_rows,
    without_columns,
)
from kndb_fuzz.reducing.steps import replaced
from kndb_harness.sql.script import Script, Step
from kndb_harness.sql.shape import shape_of
from kndb_subjects.kndb.fixture import COLUMNS, COLUMNS_SQL
from kndb_subjects.kndb.values import FACT, ORDINARY

#: Changes that only make sense together.
_PLAIN_KIND: Row = {"ep_kind": "INFERRED", "sources": "{s1}"}
#: Columns that a write can do without. Not valid_time, as a NULL there may be a hole of its own.
_OPTIONAL = ("sys_time", "ep_specificity", "sources", "ep_confidence", "value")
_ODD_VALUE, _ODD_SYS_TIME, _ODD_LAYOUT, _ODD_FORM = 4, 5, 100, 1000


def layout_of(step: Step) -> str:
    """How a table that the step makes for the access method departs from the nine columns, if it does."""
    tree = shape_of(step.sql).tree
    if shape_of(step.sql).kind != "CreateStmt" or tree.get("accessMethod") != "epistemic":
        return ""
    parts = tree.get("tableElts", ())
    names = tuple(part["ColumnDef"]["colname"] for part in parts if "ColumnDef" in part)
    if not names or names[: len(COLUMNS)] == COLUMNS or "TableLikeClause" in parts[0]:
        return ""
    is_whole = set(names) >= set(COLUMNS) or any("TableLikeClause" in part for part in parts)
    return "a table with the columns in another order" if is_whole else "a table with other columns"


@functools.lru_cache(maxsize=256)
def _rows(step: Step) -> list[Row]:
    """The step's literal rows, if it writes only constants, and only to the nine columns."""
    rows = literal_rows(step)
    cells = (item for row in rows for item in row.items())
    return (
        rows if all(column in ORDINARY and not isinstance(cell, Computed) for column, cell in cells) else []
    )


def oddness(step: Step) -> int:
    """How far the step's values are from the simplest ones."""
    if layout_of(step):
        return _ODD_LAYOUT
    if not _rows(step) and shape_of(step.sql).kind in ("InsertStmt", "CopyStmt"):
        return _ODD_FORM  # its values are out of our reach, so any form that shows them is better
    return sum(_distance(*item) for row in _rows(step) for item in ({"valid_time": None} | row).items())


def _distance(column: str, cell: Cell) -> int:
    plain = ORDINARY[column]
    if column == "value":  # distinct values make a reproducer easier to follow
        return 0 if cell in plain else 1
    if column == "sources" and cell is None:
        return 1
    distance = min(plain.index(cell), 2) if cell in plain else _ODD_VALUE
    return distance + _ODD_SYS_TIME if column == "sys_time" else distance


def simpler_values(script: Script) -> Iterator[Script]:
    yield _everywhere(script, _with_valid_time)
    for index, step in enumerate(script):
        yield replaced(script, index, _with_valid_time(step))
        if layout_of(step):
            tree = tree_of(step.sql)
            tree.tableElts = tree_of(f"CREATE TABLE t ({COLUMNS_SQL})").tableElts
            yield with_sql(script, index, printed(tree))
        yield from (replaced(script, index, simpler) for simpler in ordinary_assignments(step, FACT.fields))
    simplest = [{column: cells[0]} for column, cells in ORDINARY.items() if column != "value"]
    for cells in (_PLAIN_KIND, *simplest):
        yield _everywhere(script, with_cells, FACT.fields, cells)
    for index, step in enumerate(script):
        for number, row in enumerate(_rows(step)[:4]):
            for cells in _simpler_cells(row):
                yield replaced(script, index, with_cells(step, FACT.fields, cells, number))
    yield from _fewer_columns(script)  # last, as a simpler kind may need one of them


def _everywhere(script: Script, edit: Callable[..., Step], *arguments: object) -> Script:
    """Edits every literal write at once, so that rows which must agree still do."""
    return tuple(edit(step, *arguments) if _rows(step) else step for step in script)


def _with_valid_time(step: Step) -> Step:
    if not (rows := _rows(step)) or "valid_time" in rows[0]:
        return step
    return with_rows(step, FACT.fields, [row | {"valid_time": ORDINARY["valid_time"][0]} for row in rows])


def _simpler_cells(row: Row) -> Iterator[Row]:
    yield _PLAIN_KIND
    for column, cell in row.items():
        for simpler in ORDINARY[column][:2]:
            if _distance(column, simpler) < _distance(column, cell):
                yield {column: simpler}


def _fewer_columns(script: Script) -> Iterator[Script]:
    for columns in (set(_OPTIONAL) - {"ep_confidence"}, *([column] for column in _OPTIONAL)):
        yield _everywhere(script, without_columns, FACT.fields, columns)
    for index, step in enumerate(script):
        for column in _OPTIONAL if _rows(step) else ():
            yield replaced(script, index, without_columns(step, FACT.fields, [column]))
