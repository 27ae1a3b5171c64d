"""Candidates with plainer values in the nine columns."""

import dataclasses
import functools
from collections.abc import Collection, Iterator

from pglast import ast

from kndb_fuzz.generator import copydata, trees
from kndb_fuzz.generator.trees import Cell, printed, tree_of
from kndb_fuzz.reducing.clauses import with_sql
from kndb_fuzz.reducing.steps import replaced
from kndb_harness.sql.script import Script, Step
from kndb_harness.sql.shape import shape_of
from kndb_subjects.kndb.fixture import COLUMNS, COLUMNS_SQL
from kndb_subjects.kndb.trees import constant, values
from kndb_subjects.kndb.values import ORDINARY

#: Changes that only make sense together.
_PLAIN_KIND: dict[str, Cell] = {"ep_kind": "INFERRED", "sources": "{s1}"}
#: Columns that a write can do without. Not valid_time, as a NULL there may be a hole of its own.
_OPTIONAL = ("sys_time", "ep_specificity", "sources", "ep_confidence", "value")
_ODD_VALUE, _ODD_LAYOUT = 4, 100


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
def _rows(step: Step) -> list[dict[str, Cell]]:
    """The rows of a text COPY, or of an INSERT ... VALUES of constants, into the nine columns."""
    tree = tree_of(step.sql) if shape_of(step.sql).kind else None
    lines: list[list[Cell]]
    if isinstance(tree, ast.CopyStmt) and isinstance(step.copy_data, str) and not tree.options:
        columns = [name.sval for name in tree.attlist or ()]
        fields = (line.split("\t") for line in step.copy_data.splitlines())
        lines = [[copydata.from_text(field) for field in line] for line in fields]
    elif isinstance(tree, ast.InsertStmt) and (lists := getattr(tree.selectStmt, "valuesLists", None)):
        if not all(isinstance(item, ast.A_Const) for items in lists for item in items):
            return []
        columns = [column.name for column in tree.cols or ()]
        lines = [[trees.cell_of(item) for item in items] for items in lists]
    else:
        return []
    if not columns or not set(columns) <= ORDINARY.keys() or any(len(line) != len(columns) for line in lines):
        return []
    return [dict(zip(columns, line, strict=True)) for line in lines]


def _with_rows(step: Step, rows: list[dict[str, Cell]]) -> Step:
    tree, columns = tree_of(step.sql), tuple(rows[0])
    if step.copy_data is not None:
        tree.attlist = tuple(ast.String(sval=column) for column in columns)
        return dataclasses.replace(step, sql=printed(tree), copy_data=copydata.as_text(columns, rows))
    tree.cols, tree.selectStmt = trees.column_list(columns), values(columns, rows)
    return dataclasses.replace(step, sql=printed(tree))


def oddness(step: Step) -> int:
    """How far the step's values are from the plainest ones."""
    if not _rows(step) and shape_of(step.sql).kind in ("InsertStmt", "CopyStmt"):
        return 1000  # its values are out of our reach, so any form that shows them is better
    cells = (item for row in _rows(step) for item in ({"valid_time": None} | row).items())
    return sum(_distance(*cell) for cell in cells) + _ODD_LAYOUT * bool(layout_of(step))


def _distance(column: str, cell: Cell) -> int:
    if column == "value":  # distinct values make a reproducer easier to follow
        return cell not in ORDINARY[column]
    plain = ORDINARY[column]
    if column == "sources" and cell is None:
        return 1
    return (column == "sys_time") * 5 + (min(plain.index(cell), 2) if cell in plain else _ODD_VALUE)


def _without(step: Step, columns: Collection[str]) -> Step:
    rows = [{column: cell for column, cell in row.items() if column not in columns} for row in _rows(step)]
    return _with_rows(step, rows) if rows and rows[0] and rows != _rows(step) else step


def _with_valid_time(step: Step) -> Step:
    if not (rows := _rows(step)) or "valid_time" in rows[0]:
        return step
    return _with_rows(step, [row | {"valid_time": ORDINARY["valid_time"][0]} for row in rows])


def _fewer_columns(script: Script) -> Iterator[Script]:
    for columns in (set(_OPTIONAL) - {"ep_confidence"}, *([column] for column in _OPTIONAL)):
        yield tuple(_without(step, columns) for step in script)
    for index, step in enumerate(script):
        for column in _OPTIONAL if _rows(step) else ():
            yield replaced(script, index, _without(step, [column]))


def plainer_values(script: Script) -> Iterator[Script]:
    def rewritten(changes: dict[str, Cell], only: tuple[int, int] | None = None) -> Script:
        steps = list(script)
        for index, step in enumerate(script):
            if rows := _rows(step):
                new = [
                    row | {column: cell for column, cell in changes.items() if column in row}
                    if only in (None, (index, number))
                    else row
                    for number, row in enumerate(rows)
                ]
                steps[index] = step if new == rows else _with_rows(step, new)
        return tuple(steps)

    yield tuple(_with_valid_time(step) for step in script)
    for index, step in enumerate(script):
        yield replaced(script, index, _with_valid_time(step))
        if layout_of(step):
            tree = tree_of(step.sql)
            tree.tableElts = tree_of(f"CREATE TABLE t ({COLUMNS_SQL})").tableElts
            yield with_sql(script, index, printed(tree))
        if shape_of(step.sql).kind == "UpdateStmt":
            tree = tree_of(step.sql)
            for target in tree.targetList:
                written = target.val
                for cell in ORDINARY.get(target.name, ())[:3]:
                    target.val = constant(target.name, cell)
                    yield with_sql(script, index, printed(tree))
                target.val = written
    plainest = [{column: cells[0]} for column, cells in ORDINARY.items() if column != "value"]
    for changes in (_PLAIN_KIND, *plainest):
        yield rewritten(changes)  # everywhere at once, so that rows which must agree still do
    for index, step in enumerate(script):
        for number, row in enumerate(_rows(step)[:4]):
            yield rewritten(_PLAIN_KIND, (index, number))
            for column, cell in row.items():
                for plainer in ORDINARY[column][:2]:
                    if _distance(column, plainer) < _distance(column, cell):
                        yield rewritten({column: plainer}, (index, number))
    yield from _fewer_columns(script)  # last, as a plainer kind may need one of them
