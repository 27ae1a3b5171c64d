"""What a step asks for, where its text alone says so: the rows of a literal write to `fact`.

Anything less plain has no intent, and is judged only by what it did.
"""

import re
from collections.abc import Sequence
from typing import Any

from kndb_harness.sql.script import Step
from kndb_harness.sql.shape import shape_of
from kndb_subjects.kndb.fixture import COLUMNS
from kndb_subjects.kndb.rows import Row, row_from_text

_DEFAULTS = {"ep_specificity": "0", "ep_confidence": "1"}
_FLAT_ARRAY = re.compile(r"\{(\w+(,\w+)*)?\}")


class _NotPlainError(ValueError):
    pass


def inserted_rows(step: Step) -> list[Row] | None:
    """For INSERT ... VALUES of constants, and for COPY in text format."""
    shape = shape_of(step.sql)
    tree = shape.tree
    if shape.relation != "fact" or tree.keys() & {"withClause", "onConflictClause", "returningClause"}:
        return None
    try:
        if shape.kind == "InsertStmt":
            columns = [column["ResTarget"]["name"] for column in tree.get("cols", ())]
            select = tree["selectStmt"]["SelectStmt"]
            lists = select["valuesLists"] if select.keys() <= {"valuesLists", "limitOption", "op"} else ()
            lines = [[_constant(item) for item in values["List"]["items"]] for values in lists]
        elif shape.kind == "CopyStmt" and isinstance(step.copy_data, str):
            if tree.keys() & {"options", "whereClause"} or "\\" in step.copy_data.replace("\\N", ""):
                return None
            columns = [column["String"]["sval"] for column in tree.get("attlist", ())]
            fields = (line.split("\t") for line in step.copy_data.splitlines())
            lines = [[None if text == "\\N" else text for text in line] for line in fields]
        else:
            return None
        return [_row(dict(zip(columns or COLUMNS, line, strict=True))) for line in lines] or None
    except (KeyError, ValueError):
        return None


def corrected_rows(step: Step, rows: Sequence[Row]) -> list[Row] | None:
    """For UPDATE fact SET value = constant, with equalities for a WHERE clause: the rows that it names."""
    shape = shape_of(step.sql)
    tree = shape.tree
    if shape.kind != "UpdateStmt" or shape.relation != "fact":
        return None
    try:
        (target,) = (item["ResTarget"] for item in tree["targetList"])
        _constant(target["val"])
        if target["name"] != "value" or tree.keys() - {"relation", "targetList", "whereClause"}:
            return None
        where = tree.get("whereClause")
        return [row for row in rows if where is None or _matches(where, row)] or None
    except (KeyError, ValueError):
        return None


def _matches(node: Any, row: Row) -> bool:
    if "BoolExpr" in node and node["BoolExpr"]["boolop"] == "AND_EXPR":
        answers = [_matches(term, row) for term in node["BoolExpr"]["args"]]  # any may be not plain
        return all(answers)
    test = node["A_Expr"]
    if test["kind"] != "AEXPR_OP" or _name(test["name"]) != "=":
        raise _NotPlainError
    wanted = _constant(test["rexpr"])
    if call := test["lexpr"].get("FuncCall"):
        argument = _name(call["args"][0]["ColumnRef"]["fields"])
        if (_name(call["funcname"]), argument, wanted) != ("upper", "sys_time", "infinity"):
            raise _NotPlainError
        return row.live and row.sys_time is not None and "infinity" in row.sys_time.text.partition(",")[2]
    column = _name(test["lexpr"]["ColumnRef"]["fields"])
    return (
        wanted is not None and {"entity_id": str(row.entity_id), "attribute": row.attribute}[column] == wanted
    )


def _name(parts: list[Any]) -> str:
    return ".".join(part["String"]["sval"] for part in parts)


def _constant(node: Any) -> str | None:
    constant = node["A_Const"]
    if constant.get("isnull"):
        return None
    for kind, zero in (("sval", ""), ("fval", "0"), ("ival", 0)):
        if kind in constant:
            return str(constant[kind].get(kind, zero))
    raise _NotPlainError


def _row(given: dict[str, str | None]) -> Row:
    fields: dict[str, Any] = dict.fromkeys(COLUMNS) | _DEFAULTS | given
    if (
        len(fields) > len(COLUMNS)
        or "sys_time" in given
        or None in (fields["entity_id"], fields["attribute"])
    ):
        raise _NotPlainError
    if (sources := fields["sources"]) is not None:
        if not _FLAT_ARRAY.fullmatch(sources) or "NULL" in sources.upper():
            raise _NotPlainError
        fields["sources"] = re.findall(r"\w+", sources)
    return row_from_text(list(fields.values()))
