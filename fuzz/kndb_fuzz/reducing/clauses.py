"""Candidates with simpler statements: unwrapped, and with fewer clauses."""

import dataclasses
import itertools
import re
from collections.abc import Iterator, Sequence
from typing import Any

from pglast import ast, enums
from pglast.parser import ParseError

from kndb_fuzz.generator import copydata, trees
from kndb_fuzz.generator.trees import nodes_in, printed, tree_of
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
_NUMBER = re.compile(r"-?(0|[1-9]\d{0,9})(\.\d+)?")
_MAX_HOMES = 3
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
    """A carried statement takes the place of its carrier, or of a later step that may have set it off.

    A write to a view or to another table goes straight to a watched one.
    """
    for index, step in enumerate(script):
        for inner in inner_statements(step.sql):
            for later in range(len(script) - 1, index - 1, -1):
                yield with_sql(script, later, inner)
                if later > index:
                    call = script[later]  # wherever it recurs
                    direct = Step(call.session, call.role, inner)
                    yield replaced(tuple(direct if other == call else other for other in script), index)
                    if script[later].copy_data is None:
                        yield replaced(with_sql(script, later, script[later].sql, inner), index)
            yield with_sql(script, index, inner, inner)
        tree = tree_of(step.sql)
        if insert := _copy_as_insert(step, tree):
            yield with_sql(script, index, insert)
        if isinstance(tree, (*_WRITES, ast.CopyStmt)) and tree.relation:
            homes = [trees.relation(name) for name in watched]
            written = tree.relation.schemaname, tree.relation.relname
            if all(written != (home.schemaname, home.relname) for home in homes):
                for tree.relation in homes[:_MAX_HOMES]:
                    yield replaced(script, index, dataclasses.replace(step, sql=printed(tree)))
        if shape_of(step.sql).tree.get("gid"):
            others = (s for s in script if s == step or not shape_of(s.sql).tree.get("gid"))
            yield tuple(dataclasses.replace(s, sql="COMMIT") if s == step else s for s in others)


def prunings(script: Script) -> Iterator[Script]:
    for index, step in enumerate(script):
        if isinstance(step.copy_data, str):
            for lines in without_chunks(step.copy_data.splitlines(keepends=True)):
                yield replaced(script, index, dataclasses.replace(step, copy_data="".join(lines)))
        for sql in itertools.chain(_pruned(step.sql), _with_plainer_body(step.sql)):
            if shape_of(sql).kind:
                yield replaced(script, index, dataclasses.replace(step, sql=sql))


def _with_plainer_body(sql: str) -> Iterator[str]:
    for inner in (inner for inner in shape_of(sql).bodies if inner in sql and shape_of(inner).kind):
        dynamic = rf"EXECUTE (\$\w*\$){re.escape(inner)}\1;"
        for whole in (_CAUGHT.format(dynamic), dynamic):
            if (without := re.sub(f"{whole} ?", "", sql)) != sql:
                yield without
        nested = _with_plainer_body(inner)
        for plainer in itertools.chain(["NULL"], inner_statements(inner), _pruned(inner), nested):
            yield sql.replace(inner, plainer)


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
            if (
                attribute in ("concurrent", "restart_seqs", "replace", "if_not_exists", "missing_ok", "chain")
                and original
            ):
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


def _copy_as_insert(step: Step, tree: Any) -> str | None:
    if (
        not (isinstance(tree, ast.CopyStmt) and isinstance(step.copy_data, str) and step.copy_data)
        or tree.options
    ):
        return None
    cells = (
        (copydata.from_text(field) for field in line.split("\t")) for line in step.copy_data.split("\n")[:-1]
    )
    rows = (
        ", ".join(cell if cell and _NUMBER.fullmatch(cell) else quoted(cell) for cell in row) for row in cells
    )
    insert = tree_of(f"INSERT INTO t VALUES ({'), ('.join(rows)})")
    insert.relation = tree.relation
    insert.cols = trees.column_list(tuple(name.sval for name in tree.attlist or ())) or None
    return printed(insert)
