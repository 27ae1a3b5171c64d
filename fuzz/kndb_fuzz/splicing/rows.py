"""Makes a stranger's inserts into rows that the subject may accept, which keep some of their own values."""

from collections.abc import Collection, Sequence
from typing import Any

from pglast import ast, enums

from kndb_fuzz.generator import values
from kndb_fuzz.generator.case import Case
from kndb_fuzz.generator.odds import NEARLY_ALWAYS
from kndb_fuzz.generator.table import Row
from kndb_fuzz.generator.trees import column_list, expression, nodes_in, printed, tree_of
from kndb_harness.sql.quoting import identifier, unquoted

_MAX_ROWS = 12
_VARYING = (ast.ColumnRef, ast.ParamRef, ast.SubLink, ast.SetToDefault, ast.MultiAssignRef)
_OWN_VALUES_RATE = NEARLY_ALWAYS  # of columns; the passage's conditions and bounds are about those values


class Rows:
    def __init__(self, case: Case, order: Sequence[str], fitting: Collection[str]) -> None:
        """`order` is what an insert without a column list means. `fitting` may keep their values."""
        self._case, self._order = case, order
        self._kept = [name for name in fitting if case.chance(_OWN_VALUES_RATE)]

    def fill(self, tree: Any, tables: Collection[str]) -> None:
        self._adapt(tree)
        for node in list(nodes_in(tree)):
            if isinstance(node, ast.InsertStmt) and getattr(node.relation, "relname", "") in tables:
                self._insert(node)
            elif isinstance(node, ast.MergeStmt) and getattr(node.relation, "relname", "") in tables:
                for clause in node.mergeWhenClauses or ():
                    if clause.commandType == enums.CmdType.CMD_INSERT:
                        row = self._honest()
                        clause.values = self._items(row, self._named(clause.targetList), clause.values or ())
                        clause.targetList = _columns(row)

    def _adapt(self, tree: Any) -> None:
        """A column that did not keep its values is compared with the subject's, and set to them."""
        for node in list(nodes_in(tree)):
            if isinstance(node, ast.A_Expr) and isinstance(node.lexpr, ast.ColumnRef) and node.lexpr.fields:
                name = getattr(node.lexpr.fields[-1], "sval", "")
                if isinstance(node.rexpr, tuple):
                    node.rexpr = tuple(self._constant(name, item) for item in node.rexpr)
                else:
                    node.rexpr = self._constant(name, node.rexpr)
            elif isinstance(node, ast.UpdateStmt | ast.OnConflictClause | ast.MergeWhenClause):
                for target in node.targetList or ():
                    target.val = self._constant(target.name, target.val)

    def _constant(self, column: str, node: Any) -> Any:
        name = identifier(column)
        is_constant = node is not None and not any(isinstance(part, _VARYING) for part in nodes_in(node))
        if not is_constant or name in self._kept or name not in self._order or not column:
            return node
        return expression(self._case.table.fields[name].typed(values.usual_cell(self._case, name)))

    def _honest(self) -> Row:
        case = self._case
        row = values.row(case, case.role, honest=True)
        return row or {case.table.anchor: values.usual_cell(case, case.table.anchor)}

    def _named(self, targets: Any) -> Sequence[str]:
        return ["" if t.indirection else identifier(t.name) for t in targets] if targets else self._order

    def _items(self, row: Row, names: Sequence[str], given: Sequence[Any]) -> tuple[Any, ...]:
        own = {
            name: item
            for name, item in zip(names, given, strict=False)
            if name in self._kept
            and not (isinstance(item, ast.SetToDefault) or getattr(item, "isnull", False))
        }
        fields = self._case.table.fields
        return tuple(own.get(name) or expression(fields[name].typed(cell)) for name, cell in row.items())

    def _insert(self, node: Any) -> None:
        names, source, row = self._named(node.cols), node.selectStmt, self._honest()
        if source is None or source.valuesLists:
            first, *others = source.valuesLists[:_MAX_ROWS] if source else [()]
            lists = [self._items(row, names, first)]
            for given in others:
                fresh = self._honest()
                lists.append(self._items({name: fresh.get(name, row[name]) for name in row}, names, given))
            node.selectStmt = tree_of("VALUES (1)")
            node.selectStmt.valuesLists = tuple(lists)
        else:
            node.selectStmt = self._around(source, names[: len(source.targetList or ())], row)
        node.cols = _columns(row)
        if self._case.table.overriding(list(row)):
            node.override = enums.OverridingKind.OVERRIDING_SYSTEM_VALUE

    def _around(self, source: Any, names: Sequence[str], row: Row) -> Any:
        fields = self._case.table.fields
        aliases = [f"given{at}" for at in range(len(names))]
        own = {name: alias for name, alias in zip(names, aliases, strict=True) if name in self._kept}
        items = (
            f"{own[name]}::{fields[name].type}" if name in own else fields[name].typed(cell)
            for name, cell in row.items()
        )
        heading = f"({', '.join(aliases)})" if aliases else ""
        given = f"({printed(source)}) given {heading}"
        return tree_of(f"SELECT {', '.join(items)} FROM {given} LIMIT {_MAX_ROWS}")


def _columns(row: Row) -> Any:
    return column_list(tuple(map(unquoted, row)))
