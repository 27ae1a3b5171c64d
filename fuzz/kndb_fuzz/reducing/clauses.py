"""Candidates with simpler statements: unwrapped, and with fewer clauses."""

import dataclasses
import itertools
import re
from collections.abc import Iterator, Sequence
from typing import Any

from pglast import ast, enums
from pglast.parser import ParseError

from kndb_fuzz.generator import copydata, trees
from kndb_fuzz.generator.trees import Cell, nodes_in, printed, tree_of
from kndb_fuzz.reducing.steps import replaced, without_chunks
from kndb_harness.sql.quoting import quoted
from kndb_harness.sql.script import Script, Step
from kndb_harness.sql.shape import shape_of

_WRITES = (ast.InsertStmt, ast.UpdateStmt, ast.DeleteStmt, ast.MergeStmt)
_OPTIONAL = (
    *("whereClause", "returningClause", "withClause", "onConflictClause", "fromClause", "usingClause"),
    *("options", "sortClause", "lockingClause", "whenClause"),
    *("constraints", "indexIncludingParams", "limitCount", "distinctClause", "groupClause", "collClause"),
)
_LISTS = ("valuesLists", "targetList", "cmds", "mergeWhenClauses", "options", "tableElts", "indexParams")
_FLAGS = ("concurrent", "restart_seqs", "replace", "if_not_exists", "missing_ok", "chain")
_NUMBER = re.compile(r"-?(0|[1-9]\d{0,9})(\.\d+)?")
_MAX_TABLES = 3
_CAUGHT = "BEGIN {} EXCEPTION WHEN OTHERS THEN NULL; END;"


def with_sql(script: Script, index: int, *statements: str) -> Script:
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


def inner_statements(sql: str) -> list[str]:
    tree = tree_of(sql)
    nested, table = [], None
    for node in nodes_in(tree):
        table = node.relation if isinstance(node, _WRITES) else table
        nested += [printed(write)] if (write := _as_write(node, table)) else []
    return [inner for inner in (*shape_of(sql).bodies, *nested) if inner != sql and shape_of(inner).kind]


def unwrappings(script: Script, watched: Sequence[str]) -> Iterator[Script]:
    """Candidates that write more directly: with no wrapper, COPY, view or two-phase commit."""
    for index, step in enumerate(script):
        for inner in inner_statements(step.sql):
            yield from _unwrapped(script, index, inner)
        if lines := copied_lines(step):
            yield with_sql(script, index, _copy_as_insert(step.sql, lines))
        for sql in _redirected(step.sql, watched):
            yield replaced(script, index, dataclasses.replace(step, sql=sql))
        if shape_of(step.sql).tree.get("gid"):
            others = (s for s in script if s == step or not shape_of(s.sql).tree.get("gid"))
            yield tuple(dataclasses.replace(s, sql="COMMIT") if s == step else s for s in others)


def _unwrapped(script: Script, index: int, inner: str) -> Iterator[Script]:
    """The inner statement takes the place of a later step that may have set it off, or of its wrapper."""
    for later in range(len(script) - 1, index, -1):
        call = script[later]
        yield with_sql(script, later, inner)
        direct = Step(call.session, call.role, inner)  # wherever the call recurs
        yield replaced(tuple(direct if other == call else other for other in script), index)
        if call.copy_data is None:
            yield replaced(with_sql(script, later, call.sql, inner), index)
    yield with_sql(script, index, inner)
    yield with_sql(script, index, inner, inner)


def _redirected(sql: str, watched: Sequence[str]) -> Iterator[str]:
    """A write to a view or to another table goes straight to a watched one."""
    tree, tables = tree_of(sql), [trees.relation(name) for name in watched]
    if isinstance(tree, (*_WRITES, ast.CopyStmt)) and tree.relation:
        written = tree.relation.schemaname, tree.relation.relname
        if all(written != (table.schemaname, table.relname) for table in tables):
            for tree.relation in tables[:_MAX_TABLES]:
                yield printed(tree)


def prunings(script: Script) -> Iterator[Script]:
    for index, step in enumerate(script):
        if isinstance(step.copy_data, str):
            for lines in without_chunks(step.copy_data.splitlines(keepends=True)):
                yield replaced(script, index, dataclasses.replace(step, copy_data="".join(lines)))
        for sql in itertools.chain(_pruned(step.sql), _with_simpler_body(step.sql)):
            if shape_of(sql).kind:
                yield replaced(script, index, dataclasses.replace(step, sql=sql))


def _with_simpler_body(sql: str) -> Iterator[str]:
    for inner in (inner for inner in shape_of(sql).bodies if inner in sql and shape_of(inner).kind):
        dynamic = rf"EXECUTE (\$\w*\$){re.escape(inner)}\1;"
        for whole in (_CAUGHT.format(dynamic), dynamic):
            if (without := re.sub(f"{whole} ?", "", sql)) != sql:
                yield without
        nested = _with_simpler_body(inner)
        for simpler in itertools.chain(["NULL"], inner_statements(inner), _pruned(inner), nested):
            yield sql.replace(inner, simpler)


def _pruned(sql: str) -> Iterator[str]:
    tree = tree_of(sql)
    for node in list(nodes_in(tree)):
        for attribute in node:
            original = getattr(node, attribute)
            for option in _lesser_parts(attribute, original):
                setattr(node, attribute, option)
                try:
                    text = printed(tree)
                except (TypeError, AttributeError, ParseError):
                    continue  # this node cannot do without that part
                finally:
                    setattr(node, attribute, original)
                yield text


def _lesser_parts(attribute: str, part: Any) -> Iterator[Any]:
    """What could stand in place of this attribute of a node."""
    if attribute in _OPTIONAL and isinstance(part, tuple | ast.Node):  # a cursor's options are a number
        yield None
    if attribute in _LISTS and isinstance(part, tuple) and len(part) > 1:
        yield from without_chunks(part)
    if attribute == "whereClause" and isinstance(part, ast.BoolExpr):
        yield from part.args or ()
    if attribute in _FLAGS and part:
        yield False


def copied_lines(step: Step) -> list[list[Cell]]:
    """The cells that a COPY in the default format is sent. Any other step has none."""
    shape = shape_of(step.sql)
    if shape.kind != "CopyStmt" or "options" in shape.tree or not isinstance(step.copy_data, str):
        return []
    return [list(map(copydata.from_text, line.split("\t"))) for line in step.copy_data.split("\n")[:-1]]


def _copy_as_insert(sql: str, lines: list[list[Cell]]) -> str:
    tree = tree_of(sql)
    cells = ((cell if cell and _NUMBER.fullmatch(cell) else quoted(cell) for cell in row) for row in lines)
    rows = map(", ".join, cells)
    insert = tree_of(f"INSERT INTO t VALUES ({'), ('.join(rows)})")
    insert.relation = tree.relation
    insert.cols = trees.column_list(tuple(name.sval for name in tree.attlist or ())) or None
    return printed(insert)
