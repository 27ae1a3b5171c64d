"""Constants and conditions in a statement's tree, as far as the oracle can work them out.

Anything else raises NotPlainError, or the KeyError of a node that is not there.
"""

import functools
import operator
import re
from collections.abc import Callable
from typing import Any

from kndb_subjects.kndb.rows import Row, span_from_text

_FLAT_ARRAY = re.compile(r"\{(\w+(,\w+)*)?\}")
#: A cast to one of these leaves a constant's text as it is.
_OWN_TYPES = {"int4", "int2", "float4", "text", "tstzrange", "epistemic_kind"}
_ORDERINGS: dict[str, Callable[[Any, Any], bool]] = {
    "=": operator.eq,
    "<>": operator.ne,
    "<": operator.lt,
    ">": operator.gt,
}
_NUMBERS = {"entity_id": 0, "ep_specificity": 7}  # each with its place in a Row
_TEXTS = {"attribute": 1, "value": 2, "ep_kind": 6}
_LONG = 50  # a Row holds only a digest of a value that is much longer

Test = Callable[[Row], bool]


class NotPlainError(ValueError):
    pass


def name_of(parts: list[Any]) -> str:
    return ".".join(part["String"]["sval"] for part in parts)


def _uncast(node: Any) -> Any:
    if cast := node.get("TypeCast"):
        kind = cast["typeName"]
        if name_of(kind["names"][-1:]) not in _OWN_TYPES or "typmods" in kind:
            raise NotPlainError
        return cast["arg"]
    return node


def constant(node: Any) -> str | None:
    found = node.get("A_Const") or _uncast(node)["A_Const"]
    if text := found.get("sval"):
        return str(text.get("sval", ""))
    if found.get("isnull"):
        return None
    for kind, zero in (("sval", ""), ("fval", "0"), ("ival", 0)):
        if kind in found and (kind == "sval" or "TypeCast" not in node):
            return str(found[kind].get(kind, zero))
    raise NotPlainError


@functools.lru_cache(maxsize=256)
def source_names(text: str | None) -> list[str] | None:
    if text is None:
        return None
    if not _FLAT_ARRAY.fullmatch(text) or "NULL" in text.upper():
        raise NotPlainError
    return re.findall(r"\w+", text)


def _meets(terms: list[Test], row: Row) -> bool:
    return terms[0](row) and all(term(row) for term in terms[1:])


def test_of(node: Any) -> Test:
    """For comparisons of a column with a constant, joined by AND."""
    if node is None:
        return lambda _: True
    if "BoolExpr" in node and node["BoolExpr"]["boolop"] == "AND_EXPR":
        return functools.partial(_meets, list(map(test_of, node["BoolExpr"]["args"])))
    comparison = node["A_Expr"]
    sign, left, wanted = name_of(comparison["name"]), comparison["lexpr"], constant(comparison["rexpr"])
    if comparison["kind"] != "AEXPR_OP" or wanted is None:
        raise NotPlainError
    if call := left.get("FuncCall"):
        argument = name_of(call["args"][0]["ColumnRef"]["fields"])
        if (name_of(call["funcname"]), argument, sign, wanted) != ("upper", "sys_time", "=", "infinity"):
            raise NotPlainError
        return lambda row: (
            row.live and "infinity" in (row.sys_time.text if row.sys_time else "").split(",")[-1]
        )
    column = name_of(_uncast(left)["ColumnRef"]["fields"])
    if (column, sign) == ("valid_time", "&&"):
        span = span_from_text(wanted)
        return lambda row: row.valid_time is not None and row.valid_time.overlaps(span)
    if column in _NUMBERS and "ColumnRef" in left:
        compare, at, number = _ORDERINGS[sign], _NUMBERS[column], int(wanted)
        return lambda row: row[at] is not None and compare(row[at], number)
    if sign not in ("=", "<>") or (column == "value" and len(wanted) > _LONG):
        raise NotPlainError
    compare, at = _ORDERINGS[sign], _TEXTS[column]
    return lambda row: row[at] is not None and compare(row[at], wanted)
