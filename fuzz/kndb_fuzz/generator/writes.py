"""The writes: INSERT, UPDATE, DELETE, MERGE, COPY and TRUNCATE, on any table shaped like the case's."""

import contextlib
import struct
from collections.abc import Callable, Iterable, Mapping, Sequence

from kndb_fuzz.generator import copydata, values
from kndb_fuzz.generator.case import Case, Statement, clauses, weighted
from kndb_fuzz.generator.odds import HARDLY_EVER, MOSTLY, NEARLY_ALWAYS, OFTEN, RARELY, SELDOM, SOMETIMES
from kndb_fuzz.generator.table import Row, Table
from kndb_fuzz.generator.trees import Computed

Write = Callable[[Case, str, str], Statement]  # case, role, the name that is written to


def column_expression(case: Case, column: str) -> str:
    """Something of the column's own type: a constant, the column itself, or a function of it."""
    field = case.table.fields[column]
    if case.chance(SOMETIMES):
        return case.pick((*field.formulas, column))
    return field.typed(values.any_cell(case, column))


def condition(case: Case) -> str | None:
    return case.table.condition(case)


def set_list(case: Case, *, plain: bool = False) -> str:
    """`plain` keeps to constants, for places where a bare column name would be ambiguous."""
    often = case.table.assignable(case.role)
    count = case.pick((1, 1, 1, 1, 2, 3))
    chosen = dict.fromkeys(values.favourite_column(case, "assigned column", often, 4) for _ in range(count))
    items = []
    for column in chosen:
        field, form = case.table.fields[column], case.below(16)
        if form == 15:
            new = "DEFAULT"
        elif form > 11 and not plain:
            new = case.pick((*field.formulas, column))
        else:
            new = field.literal(values.any_cell(case, column))
        items.append(f"{column} = {new}")
    return ", ".join(items)


def where(text: str | None) -> str:
    return f"WHERE {text}" if text else ""


def _returning(case: Case) -> str:
    if not case.chance(RARELY):
        return ""
    anchor = case.table.anchor
    both = f"old.{anchor}, new.{anchor}" if case.world.major >= 18 else anchor
    return f"RETURNING {case.pick(('*', both, anchor if case.table.is_view else 'ctid, tableoid'))}"


def _bulk(case: Case) -> bool:
    return case.trait("bulk", RARELY) and case.depth == 0 and case.chance(SOMETIMES)


def _values(shape: Table, columns: Sequence[str], rows: Iterable[Row]) -> str:
    """All of an INSERT that follows the table's name."""
    if not columns:
        return "DEFAULT VALUES"
    lists = (", ".join(shape.fields[name].literal(row[name]) for name in columns) for row in rows)
    return clauses(f"({', '.join(columns)})", shape.overriding(columns), f"VALUES ({'), ('.join(lists)})")


def shared_columns(rows: Sequence[Row]) -> list[str]:
    return [name for name in rows[0] if all(name in row for row in rows)]


def insert_of(case: Case, table: str, *rows: Row) -> Statement:
    case.inserted[table] += rows
    return Statement(f"INSERT INTO {table} {_values(case.table, shared_columns(rows), rows)}")


def honest_insert(case: Case, role: str, table: str) -> Statement:
    return insert_of(case, table, values.row(case, role, honest=True))


def _insert(case: Case, role: str, table: str) -> str:
    columns, rows = values.batch(case, role, bulk=_bulk(case))
    case.inserted[table] += rows[:3]
    return f"INSERT INTO {table} {_values(case.table, columns, rows)}"


def insert(case: Case, role: str, table: str) -> Statement:
    return Statement(clauses(_insert(case, role, table), _returning(case)))


def insert_selecting(case: Case, table: str, items: Mapping[str, str]) -> str:
    """An INSERT of these expressions by column, up to its FROM."""
    head = f"INSERT INTO {table} ({', '.join(items)})"
    return clauses(head, case.table.overriding(list(items)), f"SELECT {', '.join(items.values())}")


def insert_select(case: Case, role: str, table: str) -> Statement:
    """Rows made from constants, from a series, or from rows that are already there."""
    shape, row = case.table, values.row(case, role)
    if not row:
        return insert_of(case, table, row)
    items = {column: shape.fields[column].typed(cell) for column, cell in row.items()}
    counters = [column for column in row if shape.fields[column].is_integer]
    form, source = case.below(3), ""
    if form == 1 and counters:
        source, items[case.pick(counters)] = "FROM generate_series(1, 3) AS nth", "nth"
    elif form == 2:
        source = f"FROM {shape.name} ORDER BY {shape.anchor} LIMIT {case.pick((2, 1))}"
        names = list(row) if shape.keys else list(shape.fields)
        first = case.below(len(names))
        changed = names[first : first + 1 + case.below(4)]
        unique = {name for key in shape.key_columns for name in key}
        items |= {name: name for name in names if name not in changed and name not in unique}
    return Statement(clauses(insert_selecting(case, table, items), source))


def upsert(case: Case, role: str, table: str) -> Statement:
    shape, keys = case.table, case.known("unique key", table)
    if shape.keys and case.chance(MOSTLY):  # or a new row's key would seldom be taken
        head = insert_of(case, table, shape.old_row(case, role)[1]).sql
    else:
        head = _insert(case, role, table)
    key = case.pick(keys) if keys and case.chance(NEARLY_ALWAYS) else ""
    action = "DO NOTHING"
    if key and case.chance(MOSTLY):
        column = case.pick(shape.assignable(role))
        taken = f"{column} = excluded.{column}"
        action = f"DO UPDATE SET {taken if case.chance(OFTEN) else set_list(case, plain=True)}"
    return Statement(clauses(head, "ON CONFLICT", key, action, _returning(case)))


def _join(case: Case, word: str) -> str:
    return f"{word} generate_series(1, 2) AS nth" if case.chance(RARELY) else ""


def update(case: Case, role: str, table: str) -> Statement:
    head = f"UPDATE {table} SET {set_list(case)}"
    return Statement(clauses(head, _join(case, "FROM"), where(condition(case)), _returning(case)))


def delete(case: Case, role: str, table: str) -> Statement:
    head = f"DELETE FROM {table}"
    return Statement(clauses(head, _join(case, "USING"), where(condition(case)), _returning(case)))


def _merge_action(case: Case, role: str) -> str:
    rights = [right for right in weighted({"UPDATE": 4, "DELETE": 2}) if case.table.may(role, right)]
    action = case.pick((*rights, "DO NOTHING"))
    return f"UPDATE SET {set_list(case)}" if action == "UPDATE" else action


def merge(case: Case, role: str, table: str) -> Statement:
    shape, modern = case.table, case.world.major >= 17
    anchor = shape.fields[shape.anchor]
    usual = anchor.typed(values.usual_cell(case, anchor.name))
    other = anchor.typed(shape.apart(case) or case.pick(anchor.ordinary))
    source = case.pick(([usual], [usual, other], [other, usual]) if other != usual else ([usual],))
    matching = f"{anchor.name} = merged"
    on = case.pick((matching, f"{matching} AND {condition(case) or 'true'}", "false"))
    whens = []
    if not shape.may(role, "INSERT") or case.chance(MOSTLY):
        whens.append(f"WHEN MATCHED THEN {_merge_action(case, role)}")
    # A table with keys may be large, and the rows that no source row matches are nearly all of it.
    if modern and case.chance(RARELY if shape.keys else SOMETIMES):
        whens.append(f"WHEN NOT MATCHED BY SOURCE THEN {_merge_action(case, role)}")
    if not whens or (case.chance(MOSTLY) and shape.may(role, "INSERT")):
        row = values.row(case, role)
        whens.append(f"WHEN NOT MATCHED THEN INSERT {_values(shape, list(row), [row])}")
    head = f"MERGE INTO {table} USING (VALUES ({'), ('.join(source)})) AS s (merged) ON {on}"
    return Statement(clauses(head, *whens, _returning(case) if modern else ""))


def _copy_data(case: Case, columns: Sequence[str], rows: list[Row]) -> tuple[str, str | bytes]:
    layout = case.pick(("text", "text", "text", "csv", "binary"))
    wires = {name: wire for name in columns if (wire := case.table.fields[name].wire)}
    if layout == "binary" and len(wires) == len(columns):
        with contextlib.suppress(ValueError, OverflowError, struct.error):
            return layout, copydata.as_binary(wires, rows)
    if layout == "csv":
        return layout, copydata.as_csv(columns, rows)
    return "text", copydata.as_text(columns, rows)


def _copy(
    case: Case, table: str, columns: Sequence[str], rows: list[Row], option: str, tail: str = ""
) -> Statement:
    """COPY takes no expression, so columns that have one are left to their defaults."""
    columns = [name for name in columns if not any(isinstance(row[name], Computed) for row in rows)]
    if not columns:
        return insert_of(case, table, rows[0])
    layout, data = _copy_data(case, columns, rows)
    options = [] if layout == "text" else [f"FORMAT {layout}"]
    if option == "FREEZE true" or (option and isinstance(data, str)):
        options.append(option)
    if option == "HEADER true" and isinstance(data, str):
        data = "header\n" + data
    head = f"COPY {table} ({', '.join(columns)}) FROM STDIN"
    return Statement(clauses(head, f"WITH ({', '.join(options)})" if options else "", tail), data)


def copy(case: Case, role: str, table: str) -> Statement:
    columns, rows = values.batch(case, role, bulk=_bulk(case))
    option = test = ""
    # Only a table made or emptied in this transaction takes FREEZE.
    if case.chance(SOMETIMES if case.careful and not case.table.keys else HARDLY_EVER):
        option = "FREEZE true"
    elif case.chance(RARELY):
        option = case.pick(("HEADER true", "ON_ERROR ignore" if case.world.major >= 17 else ""))
    elif columns and case.chance(SELDOM):  # a volatile filter makes COPY insert row by row
        test = case.pick((f"{columns[0]} IS NOT NULL", "random() >= 0"))
    return _copy(case, table, columns, rows, option, where(test))


def copy_of(case: Case, table: str, rows: list[Row], *, freeze: bool = False) -> Statement:
    case.inserted[table] += rows
    return _copy(case, table, shared_columns(rows), rows, "FREEZE true" if freeze else "")


def truncate(case: Case, role: str, table: str) -> Statement:
    only, tail = case.pick(("", "", "ONLY")), case.pick(("", "CASCADE", "RESTART IDENTITY"))
    return Statement(clauses("TRUNCATE", only, table, tail))


ROW_WRITES: tuple[Write, ...] = weighted(
    {insert: 4, update: 3, insert_select: 1, upsert: 1, delete: 1, merge: 1}
)
ALL_WRITES: tuple[Write, ...] = (*ROW_WRITES, copy, copy)
_RIGHTS: dict[Write, str] = {update: "UPDATE", delete: "DELETE", truncate: "TRUNCATE", merge: "SELECT"}


def permitted(case: Case, role: str, options: Sequence[Write]) -> Sequence[Write]:
    """Those that the role has the right to, or all if it has none."""
    table = case.table
    usable = (make for make in options if not (table.is_view and make in (copy, truncate)))
    return [make for make in usable if table.may(role, _RIGHTS.get(make, "INSERT"))] or options


def row_write(case: Case, role: str) -> Statement:
    return case.pick(permitted(case, role, ROW_WRITES))(case, role, case.table.name)
