"""Candidates with simpler statements: unwrapped, with fewer clauses, and with plainer values."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any

from pglast import ast, enums
from pglast.parser import ParseError

from kndb_fuzz import copydata, trees
from kndb_fuzz.reduction.steps import replaced, without_chunks
from kndb_fuzz.strategies.values import ORDINARY
from kndb_fuzz.trees import Cell, nodes_in, printed, tree_of
from kndb_harness.script import Script, Step
from kndb_harness.shape import shape_of

_WRITES = (ast.InsertStmt, ast.UpdateStmt, ast.DeleteStmt, ast.MergeStmt)
_OPTIONAL = (
    *("whereClause", "returningClause", "withClause", "onConflictClause", "fromClause", "usingClause"),
    *("options", "lockingClause", "whenClause"),
)
_LISTS = ("valuesLists", "targetList", "cmds", "mergeWhenClauses", "options")
#: Changes that only make sense together.
_PLAIN_KIND: dict[str, Cell] = {"ep_kind": "INFERRED", "sources": "{s1}"}


def _with_sql(script: Script, index: int, *statements: str) -> Script:
    step = script[index]
    return replaced(script, index, *(Step(step.session, step.role, sql) for sql in statements))


def _as_write(node: Any, table: Any) -> Any:
    """A write, or the plain write that an action of MERGE or ON CONFLICT stands for."""
    if isinstance(node, ast.MergeWhenClause) and node.values:
        source = trees.select(valuesLists=(node.values,))
        return ast.InsertStmt(relation=table, cols=node.targetList, selectStmt=source)
    if isinstance(node, ast.MergeWhenClause | ast.OnConflictClause) and node.targetList:
        return ast.UpdateStmt(relation=table, targetList=node.targetList)
    if isinstance(node, ast.MergeWhenClause) and node.commandType == enums.CmdType.CMD_DELETE:
        return ast.DeleteStmt(relation=table)
    return node if isinstance(node, _WRITES) else None


def _inner_statements(sql: str) -> list[str]:
    tree = tree_of(sql)
    table = tree.relation if isinstance(tree, _WRITES) else trees.relation("fact")
    nested = [printed(write) for node in nodes_in(tree) if (write := _as_write(node, table))]
    return [inner for inner in (*shape_of(sql).bodies, *nested) if inner != sql and shape_of(inner).kind]


def unwrappings(script: Script) -> Iterator[Script]:
    """A carried statement takes the place of its carrier, or of a later step that may have set it off."""
    for index, step in enumerate(script):
        for inner in _inner_statements(step.sql):
            for later in range(len(script) - 1, index - 1, -1):
                yield _with_sql(script, later, inner)
                if later > index:
                    call = script[later]  # wherever it recurs
                    direct = Step(call.session, call.role, inner)
                    yield replaced(tuple(direct if other == call else other for other in script), index)
                    if script[later].copy_data is None:
                        yield replaced(_with_sql(script, later, script[later].sql, inner), index)
            yield _with_sql(script, index, inner, inner)
        tree = tree_of(step.sql)
        if isinstance(tree, (*_WRITES, ast.CopyStmt)) and shape_of(step.sql).relation not in ("fact", ""):
            tree.relation = trees.relation("fact")
            yield replaced(script, index, dataclasses.replace(step, sql=printed(tree)))
        if (rows := _rows(step)) and step.copy_data is not None:
            columns = list(rows[0])
            yield _with_sql(
                script, index, printed(trees.insert("fact", columns, trees.values(columns, rows)))
            )
        if shape_of(step.sql).tree.get("gid"):
            others = (s for s in script if s == step or not shape_of(s.sql).tree.get("gid"))
            yield tuple(dataclasses.replace(s, sql="COMMIT") if s == step else s for s in others)


def prunings(script: Script) -> Iterator[Script]:
    for index, step in enumerate(script):
        if isinstance(step.copy_data, str):
            for lines in without_chunks(step.copy_data.splitlines(keepends=True)):
                yield replaced(script, index, dataclasses.replace(step, copy_data="".join(lines)))
        for sql in _pruned(step.sql):
            if shape_of(sql).kind:
                yield replaced(script, index, dataclasses.replace(step, sql=sql))


def _pruned(sql: str) -> Iterator[str]:
    tree = tree_of(sql)
    for node in list(nodes_in(tree)):
        for attribute in node:
            original = getattr(node, attribute)
            is_part = isinstance(original, tuple | ast.Node)  # a cursor's options are a number
            options: list[Any] = [None] if attribute in _OPTIONAL and is_part else []
            if attribute in _LISTS and is_part and len(original) > 1:
                options += without_chunks(original)
            if attribute == "whereClause" and isinstance(original, ast.BoolExpr):
                options += original.args or ()
            if attribute in ("concurrent", "restart_seqs") and original:
                options.append(False)
            for option in options:
                setattr(node, attribute, option)
                try:
                    text = printed(tree)
                except (TypeError, AttributeError, ParseError):
                    continue  # this node cannot do without that part
                finally:
                    setattr(node, attribute, original)
                yield text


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
    tree.cols, tree.selectStmt = trees.column_list(columns), trees.values(columns, rows)
    return dataclasses.replace(step, sql=printed(tree))


def oddness(step: Step) -> int:
    """How far the step's values are from the plainest ones."""
    if not _rows(step) and shape_of(step.sql).kind in ("InsertStmt", "CopyStmt"):
        return 1000  # its values are out of our reach, so any form that shows them is better
    return sum(_distance(column, cell) for row in _rows(step) for column, cell in row.items())


def _distance(column: str, cell: Cell) -> int:
    if column == "value":  # distinct values make a reproducer easier to follow
        return cell not in ORDINARY[column]
    plain = ORDINARY[column]
    if column == "sources" and cell is None:
        return 1
    return (column == "sys_time") * 5 + (min(plain.index(cell), 2) if cell in plain else 4)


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

    for index, step in enumerate(script):
        if (rows := _rows(step)) and "sys_time" in rows[0] and len(rows[0]) > 1:
            kept = [{column: cell for column, cell in row.items() if column != "sys_time"} for row in rows]
            yield replaced(script, index, _with_rows(step, kept))
        if shape_of(step.sql).kind == "UpdateStmt":
            tree = tree_of(step.sql)
            for target in tree.targetList:
                written = target.val
                for cell in ORDINARY.get(target.name, ())[:3]:
                    target.val = trees.constant(target.name, cell)
                    yield _with_sql(script, index, printed(tree))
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
