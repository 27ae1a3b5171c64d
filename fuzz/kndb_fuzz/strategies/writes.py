"""The writes: INSERT, UPDATE, DELETE, MERGE, COPY and TRUNCATE, on any table shaped like `fact`."""

from collections.abc import Callable
from typing import Any

from pglast import ast, enums

from kndb_fuzz import copydata, trees
from kndb_fuzz.strategies import values
from kndb_fuzz.strategies.case import Case, Statement
from kndb_fuzz.trees import expression, literal, shared_tree
from kndb_harness.fixture import COLUMNS

Write = Callable[[Case, str, str], Statement]  # case, role, table

_ARITHMETIC = {
    "entity_id": ("entity_id % 1000 + 1",),
    "attribute": ("upper(attribute)",),
    "value": ("value || '+'", "upper(value)"),
    "sources": ("sources || 's4'::text", "sources[1:0]"),
    "valid_time": (
        "tstzrange(lower(valid_time), NULL)",
        "range_merge(valid_time, '[2021-01-01,2022-01-01)')",
    ),
    "sys_time": ("tstzrange(lower(sys_time), now())", "tstzrange(lower(sys_time), 'infinity')"),
    "ep_kind": (),
    "ep_specificity": ("ep_specificity + 1::int2",),
    "ep_confidence": ("ep_confidence / 2::real", "ep_confidence + 1e-7::real"),
}
_LIVE = "upper(sys_time) = 'infinity'"


def typed(column: str, cell: str | None) -> str:
    return f"{trees.quoted(cell)}::{values.TYPES[column]}"


def column_expression(case: Case, column: str) -> str:
    """Something of the column's own type: a constant, the column itself, or a function of it."""
    if case.chance(0.25):
        return case.pick((*_ARITHMETIC[column], column))
    return typed(column, values.any_cell(case, column))


def condition(case: Case) -> str | None:
    """Picks out some rows, without an alias, and usually finds at least one."""
    terms = [_LIVE] if case.chance(0.7) else ["upper(sys_time) < 'infinity'"] * case.chance(0.3)
    form = case.below(8)
    if form in (3, 4):
        column = ("entity_id", "attribute")[form - 3]
        terms.append(f"{column} = {literal(column, values.usual_cell(case, column))}")
    elif form == 5:
        terms.append(f"ep_kind::text {case.pick(('=', '<>'))} 'INFERRED'")
    elif form > 5:
        among = f" WHERE {terms[0]}" if terms else ""
        order = case.pick(("ep_specificity, ep_confidence", "ep_specificity DESC, ep_confidence DESC"))
        terms.append(f"ep_specificity = (SELECT ep_specificity FROM fact{among} ORDER BY {order} LIMIT 1)")
    return " AND ".join(terms) or None


def assignments(case: Case, *, plain: bool = False) -> tuple[ast.ResTarget, ...]:
    """`plain` keeps to constants, for places where a bare column name would be ambiguous."""
    often = (*COLUMNS, "value", "value", "valid_time", "valid_time", "sources", "sys_time")
    chosen = {
        values.favourite_column(case, "assigned column", often, 4): None
        for _ in range(case.pick((1, 1, 1, 1, 2, 3)))
    }
    targets = []
    for column in chosen:
        form = case.below(16)
        if form == 15:
            new: Any = ast.SetToDefault()
        elif form > 11 and not plain:
            new = expression(case.pick((*_ARITHMETIC[column], column)))
        else:
            new = trees.constant(column, values.any_cell(case, column))
        targets.append(ast.ResTarget(name=column, val=new))
    return tuple(targets)


def _where(case: Case) -> Any:
    return expression(text) if (text := condition(case)) else None


def _returning(case: Case) -> Any:
    if not case.chance(0.05):
        return None
    items = case.pick(("*", "old.value, new.sys_time", "ctid, tableoid"))
    return shared_tree(f"DELETE FROM fact RETURNING {items}").returningClause


def _bulk(case: Case) -> bool:
    return case.habit("bulk", lambda: case.chance(0.06)) and case.depth == 0 and case.chance(0.2)


def honest_insert(case: Case, role: str, table: str) -> Statement:
    row = values.row(case, role, honest=True)
    return Statement(trees.insert(table, list(row), trees.values(list(row), [row])))


def insert(case: Case, role: str, table: str) -> Statement:
    columns, rows = values.batch(case, role, bulk=_bulk(case))
    tree = trees.insert(table, columns, trees.values(columns, rows))
    tree.returningClause = _returning(case)
    return Statement(tree)


def insert_select(case: Case, role: str, table: str) -> Statement:
    """Rows made from constants, from a series, or from rows that are already there."""
    row = values.row(case, role)
    items = {column: typed(column, cell) for column, cell in row.items()}
    source = case.pick(("", "FROM generate_series(1, 3) AS n", f"FROM fact ORDER BY {len(row)} LIMIT 2"))
    if "series" in source:
        items[case.pick(("entity_id", "ep_specificity"))] = "n"
    elif source:
        kept = case.pick((COLUMNS[:5], COLUMNS[:2] + COLUMNS[4:], COLUMNS[1:], COLUMNS[:7]))
        items |= {column: column for column in kept}
    query = shared_tree(f"SELECT {', '.join(items.values())} {source}")
    return Statement(trees.insert(table, list(items), query))


def upsert(case: Case, role: str, table: str) -> Statement:
    tree = insert(case, role, table).tree
    keys = case.objects["unique key", table]
    key = case.pick(keys) if keys and case.chance(0.8) else ""
    clause = shared_tree(f"INSERT INTO fact DEFAULT VALUES ON CONFLICT {key} DO NOTHING").onConflictClause
    if key and case.chance(0.6):
        column = case.pick(COLUMNS)
        excluded = (ast.ResTarget(name=column, val=expression(f"excluded.{column}")),)
        clause = ast.OnConflictClause(
            action=enums.OnConflictAction.ONCONFLICT_UPDATE,
            infer=clause.infer,
            targetList=excluded if case.chance(0.4) else assignments(case, plain=True),
        )
    tree.onConflictClause = clause
    return Statement(tree)


def _join(case: Case) -> Any:
    joined = case.chance(0.06)
    return shared_tree("SELECT FROM generate_series(1, 2) AS n").fromClause if joined else None


def update(case: Case, role: str, table: str) -> Statement:
    tree = ast.UpdateStmt(relation=trees.relation(table), targetList=assignments(case))
    tree.whereClause, tree.fromClause, tree.returningClause = _where(case), _join(case), _returning(case)
    return Statement(tree)


def delete(case: Case, role: str, table: str) -> Statement:
    tree = ast.DeleteStmt(relation=trees.relation(table))
    tree.whereClause, tree.usingClause, tree.returningClause = _where(case), _join(case), _returning(case)
    return Statement(tree)


def merge(case: Case, role: str, table: str) -> Statement:
    row = values.row(case, role)
    entities = case.pick(("(1)", "(1), (9)", "(9), (1)", "(1), (2)"))
    on = case.pick(("entity_id = n", f"entity_id = n AND {_LIVE}", "false"))
    tree = trees.tree_of(
        f"MERGE INTO {table} USING (VALUES {entities}) AS s (n) ON {on} WHEN MATCHED THEN DO NOTHING"
    )
    match, command = enums.MergeMatchKind, enums.CmdType
    clauses = []
    for kind in (match.MERGE_WHEN_MATCHED, match.MERGE_WHEN_NOT_MATCHED_BY_SOURCE):
        if case.chance(0.7 if kind == match.MERGE_WHEN_MATCHED else 0.25):
            action = case.pick(
                (command.CMD_UPDATE, command.CMD_UPDATE, command.CMD_DELETE, command.CMD_NOTHING)
            )
            targets = assignments(case) if action == command.CMD_UPDATE else None
            clauses.append(ast.MergeWhenClause(matchKind=kind, commandType=action, targetList=targets))
    if not clauses or case.chance(0.7):
        clauses.append(
            ast.MergeWhenClause(
                matchKind=match.MERGE_WHEN_NOT_MATCHED_BY_TARGET,
                commandType=command.CMD_INSERT,
                override=enums.OverridingKind.OVERRIDING_NOT_SET,
                targetList=trees.column_list(tuple(row)),
                values=tuple(trees.constant(column, cell) for column, cell in row.items()),
            )
        )
    tree.mergeWhenClauses, tree.returningClause = tuple(clauses), _returning(case)
    return Statement(tree)


def copy(case: Case, role: str, table: str) -> Statement:
    columns, rows = values.batch(case, role, bulk=_bulk(case))
    layout = case.pick(("text", "text", "text", "csv", "binary"))
    data = {"text": copydata.as_text, "csv": copydata.as_csv, "binary": copydata.as_binary}[layout](
        columns, rows
    )
    assert isinstance(data, str | bytes)
    options = [f"FORMAT {layout}"] * (layout != "text")
    extra = case.pick(("",) * 20 + ("ON_ERROR ignore", "HEADER true", "WHERE", "WHERE"))
    if case.chance(
        0.3 if case.careful else 0.02
    ):  # only a table made or emptied in this transaction takes it
        extra = "FREEZE true"
    if extra.startswith("FREEZE") or (extra not in ("", "WHERE") and isinstance(data, str)):
        options.append(extra)
    if extra == "HEADER true" and isinstance(data, str):
        data = "header\n" + data
    clauses = f"WITH ({', '.join(options)})" * bool(options)
    # A volatile filter makes COPY insert row by row.
    clauses += f" WHERE {case.pick(('entity_id > 0', 'random() >= 0'))}" if extra == "WHERE" else ""
    return Statement(f"COPY {table} ({', '.join(columns)}) FROM STDIN {clauses}", data)


def truncate(case: Case, role: str, table: str) -> Statement:
    only, tail = case.pick(("", "", "ONLY")), case.pick(("", "CASCADE", "RESTART IDENTITY"))
    return Statement(shared_tree(f"TRUNCATE {only} {table} {tail}"))


#: Repeats are weights.
ROW_WRITES: tuple[Write, ...] = (
    *(insert, insert, insert, insert, update, update, update, insert_select, upsert, delete, merge),
)
ALL_WRITES: tuple[Write, ...] = (*ROW_WRITES, copy, copy)
