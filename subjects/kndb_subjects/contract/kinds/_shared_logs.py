"""Tells which of a log's records are about one table, where the log serves several."""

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


def record_condition(match: str, naming: Relation | None = None) -> str:
    """What a `match` asks of every record, whatever `old` and `new` are. It is empty if that is nothing.

    With `naming`, only the parts that name that table or its schema count.
    """
    statement: Any = parse_sql(f"SELECT WHERE ({match}\n)")[0].stmt
    return _implied(statement.whereClause, naming)


def _implied(node: Any, naming: Relation | None) -> str:
    if isinstance(node, ast.BoolExpr) and node.boolop != enums.BoolExprType.NOT_EXPR:
        parts = [_implied(argument, naming) for argument in node.args or ()]
        if node.boolop == enums.BoolExprType.AND_EXPR:
            return " AND ".join(filter(None, parts))
        return f"({' OR '.join(parts)})" if all(parts) else ""
    qualifiers, text = _Qualifiers(), f"({RawStream()(node)})"
    qualifiers(node)
    if qualifiers.found & {"old", "new"}:
        return ""
    if naming and not (names_table(text, naming) or _schema_of(naming) in _strings(text)):
        return ""
    return text


def _schema_of(table: Relation) -> str:
    return table.name.partition(".")[0].strip('"').lower()


def _strings(code: str) -> set[str]:
    return {text.replace('"', "").rpartition(".")[2].lower() for text in mentions(code).literals}


def names_table(code: str, table: Relation) -> bool:
    """Whether one of its strings is the table's name, with or without the schema."""
    return unquoted(table.name).lower() in _strings(code)


def has_other_reporters(graph: Graph, table: Relation, log: Relation) -> bool:
    """Whether code that the table does not run may write records that name it."""
    ours = set(graph.run_by([table]))
    others = (node for node in graph.leading_to([log]) if node not in ours and node is not log)
    return any(names_table(node.code, table) for node in others)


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
