"""What goes in the columns: a few ordinary values, so that rows collide, and the edges of each type."""

from collections.abc import Sequence

from kndb_fuzz.generator.case import Case
from kndb_fuzz.generator.odds import EVENLY, MOSTLY, RARELY, SOMETIMES
from kndb_fuzz.generator.table import Row
from kndb_fuzz.generator.trees import Cell

#: Past the sizes at which buffers flush and caches grow.
_BULK_SIZES = (5, 9, 9, 17, 17, 33, 33, 70, 70, 130, 260, 1001)


def edge_cell(case: Case, column: str) -> Cell:
    # NULL gets past a NOT NULL column only if a schema change has been there first.
    if column in case.touched_columns and case.chance(SOMETIMES):
        return None
    cells = case.table.fields[column].edges
    if case.chance(SOMETIMES):  # the edge that this script keeps to, or one beside it in the list
        at = case.once(f"edge of {column}", lambda: case.below(len(cells)))
        return cells[(at + case.below(3) - 1) % len(cells)]
    return case.pick(cells)


def any_cell(case: Case, column: str) -> Cell:
    table = case.table
    return edge_cell(case, column) if case.chance(table.daring) else case.pick(table.fields[column].ordinary)


def favourite_column(case: Case, purpose: str, columns: Sequence[str], count: int) -> str:
    touched = [column for column in case.touched_columns if column in case.table.fields]
    if touched and case.chance(SOMETIMES):
        return case.pick(touched)
    return case.favourite(f"{purpose} of {case.table.name}", columns, count)


def usual_cell(case: Case, column: str) -> Cell:
    return case.table.usual_cell(case, column)


def row(case: Case, role: str, *, honest: bool = False) -> Row:
    case.rows_made += 1
    return case.table.row(case, role, honest=honest)


def push_to_edges(case: Case, cells: Row, columns: Sequence[str]) -> None:
    """Now and then, in one of these columns. Some scripts do it seldom and some often."""
    oddness = case.settled("oddness", (RARELY, SOMETIMES, EVENLY))
    while columns and case.chance(oddness / (4 if case.careful else 1)):
        column = favourite_column(case, "odd column", columns, 3)
        cells[column] = edge_cell(case, column)
        oddness /= 4


def batch(case: Case, role: str, *, bulk: bool = False) -> tuple[tuple[str, ...], list[Row]]:
    """Rows for one statement, and the columns that it names."""
    table = case.table
    honest = bulk and case.chance(MOSTLY)  # one bad row would undo the whole load
    rows = [row(case, role, honest=honest) for _ in range(case.pick((1, 1, 1, 1, 1, 2, 2, 3)))]
    if len(rows) > 1 and case.chance(SOMETIMES) and (apart := table.apart(case)):
        rows[0][table.anchor] = apart
    if bulk:
        start, nth = case.below(len(rows) + 1), table.filler(case, role)
        rows[start:start] = map(nth, range(case.pick(_BULK_SIZES)))
    columns = [name for name in table.fields if any(name in cells for cells in rows)]
    rows = [{name: cells.get(name, table.fields[name].ordinary[0]) for name in columns} for cells in rows]
    if len(columns) > 2 and case.chance(RARELY):
        columns.remove(case.pick(columns[2:]))
    return tuple(columns), rows
