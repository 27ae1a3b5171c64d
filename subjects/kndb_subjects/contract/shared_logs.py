"""Tells which of a log's records are about one table, where the log serves several."""

from collections.abc import Iterator
from typing import Any

from pglast import ast, enums, parse_sql
from pglast.stream import RawStream
from pglast.visitors import Visitor

from kndb_harness.catalog.mentions import Graph, mentions
from kndb_harness.catalog.model import Relation, Routine
from kndb_harness.sql.quoting import unquoted


class _Qualifiers(Visitor):
    """Collects the first word of each reference to a column or a row."""

    def __init__(self) -> None:
        self.found: set[str] = set()

    def visit_ColumnRef(self, _: object, node: Any) -> None:
        if isinstance(node.fields[0], ast.String):
            self.found.add(node.fields[0].sval or "")


def record_conditions(match: str) -> list[str]:
    """The parts of a `match` that must all be true, and that say nothing of `old` or `new`."""
    statement: Any = parse_sql(f"SELECT WHERE ({match}\n)")[0].stmt
    conditions = []
    for part in _conjuncts(statement.whereClause):
        qualifiers = _Qualifiers()
        qualifiers(part)
        if qualifiers.found.isdisjoint({"old", "new"}):
            conditions.append(f"({RawStream()(part)})")
    return conditions


def _conjuncts(node: Any) -> Iterator[Any]:
    if isinstance(node, ast.BoolExpr) and node.boolop == enums.BoolExprType.AND_EXPR:
        for argument in node.args or ():
            yield from _conjuncts(argument)
    else:
        yield node


def names_table(condition: str, table: Relation) -> bool:
    """Whether one of its strings is the table's name, with or without the schema."""
    strings = (text.replace('"', "").rpartition(".")[2].lower() for text in mentions(condition).literals)
    return unquoted(table.name).lower() in strings


def other_logged_tables(graph: Graph, table: Relation, log: Relation) -> list[Relation]:
    """Those whose triggers or rules lead to the log, and those of routines that use it without this table."""
    ours = set(graph.run_by([table]))
    found: list[Relation] = []
    for node in graph.leading_to([log]):
        if isinstance(node, Routine):
            if node not in ours and table not in graph.uses[node]:
                found += (used for used in graph.uses[node] if isinstance(used, Relation))
        elif log in graph.run_by([node]):
            found.append(node)
    family = {table.name, log.name}
    for name in tuple(family):
        family.update(graph.catalog.descendants(name), graph.catalog.ancestors(name))
    return [other for other in dict.fromkeys(found) if other.is_table and other.name not in family]
