"""Read CSV as people and spreadsheets save it: any usual delimiter, line end, byte-order mark or title."""

import csv
import io
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

from kndb_harness.errors import InputError
from kndb_harness.files.textfile import read_text

MAX_BYTES = 64 * 2**20
HEADER_SEARCH_LINES = 30
DELIMITERS = ",;\t|"
WORKBOOKS = (".xlsx", ".xls", ".ods", ".numbers")


@dataclass(frozen=True)
class Row:
    path: Path
    line: int
    cells: dict[str, str]

    def __getitem__(self, column: str) -> str:
        return self.cells.get(column, "")

    def error(self, cause: str) -> InputError:
        return InputError(f"{self.path}, line {self.line}: {cause}")


def read_rows(path: Path, required: Sequence[str], optional: Sequence[str] = ()) -> list[Row]:
    """The non-empty rows under the header, with trimmed cells. Columns that nobody asked for are ignored."""
    if path.suffix.lower() in WORKBOOKS:
        raise InputError(f"{path}: is a workbook; save the sheet as CSV")
    lines = io.StringIO(unicodedata.normalize("NFC", read_text(path, max_bytes=MAX_BYTES))).readlines()
    start, delimiter = _find_header(path, lines, required)
    records = _records(path, lines, start, delimiter)
    names = [_column_name(cell) for cell in next(records)[1]]
    for name in (*required, *optional):
        if names.count(name) > 1:
            raise InputError(f"{path}, line {start + 1}: the column {name!r} appears twice")
    rows = []
    for line, cells in records:
        row = Row(path, line, dict(zip(names, cells, strict=False)))
        if any(cells[len(names) :]):
            raise row.error(
                f"{len(cells)} cells under a header of {len(names)}; quote values that hold {delimiter!r}"
            )
        is_repeated_header = all(_column_name(row[name]) == name for name in required)
        if any(cells) and not is_repeated_header:
            rows.append(row)
    if not rows:
        raise InputError(f"{path}: no rows under the header")
    return rows


def _column_name(cell: str) -> str:
    return cell.strip().casefold()


def _find_header(path: Path, lines: list[str], required: Sequence[str]) -> tuple[int, str]:
    """The first line that names every required column, and the delimiter under which it does."""
    missing = list(required)
    for index, line in enumerate(islice(lines, HEADER_SEARCH_LINES)):
        for delimiter in DELIMITERS:
            names = {_column_name(cell.strip().strip('"')) for cell in line.split(delimiter)}
            absent = [name for name in required if name not in names]
            if not absent:
                return index, delimiter
            missing = min(missing, absent, key=len)
    raise InputError(
        f"{path}: no header with the columns {', '.join(required)} in the first {HEADER_SEARCH_LINES} lines;"
        f" missing: {', '.join(missing)}"
    )


def _records(path: Path, lines: list[str], start: int, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """Each record with the line that it starts on. Strict, so that a stray quote cannot swallow rows."""
    reader = csv.reader(lines[start:], delimiter=delimiter, skipinitialspace=True, strict=True)
    line = start + 1
    try:
        for cells in reader:
            yield line, [cell.strip() for cell in cells]
            line = start + reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{path}, line {line}: {error}; check this row's quotes") from None
