"""What a step asks for, where its text alone says so: the rows of a literal write.

Anything less plain has no intent, and is judged only by what it did.
"""

import functools
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

from kndb_harness.sql.script import Step
from kndb_harness.sql.shape import shape_of
from kndb_subjects.kndb.fixture import COLUMNS
from kndb_subjects.kndb.oracle.literals import NotPlainError, Test, constant, source_names, test_of
from kndb_subjects.kndb.rows import Row, row_from_text

_KINDS = ("InsertStmt", "CopyStmt", "UpdateStmt")
_DEFAULTS = dict.fromkeys(COLUMNS) | {"ep_specificity": "0", "ep_confidence": "1"}
_CSV_FIELD = re.compile(r'(?:^|,)(?:"([^"]*)"|([^",]*))')
_CORRECTABLE = {"value", "sources", "valid_time"}


class Insert(NamedTuple):
    rows: list[Row]  # with no sys_time
    columns: Sequence[str]  # that it names
    may_skip: bool  # it has ON CONFLICT DO NOTHING


class Update(NamedTuple):
    test: Test
    changes: dict[str, Any]  # by the name of a Row's field


@functools.lru_cache(maxsize=512)
def intent_of(sql: str, copy_data: str | bytes | None) -> Insert | Update | None:
    """For an INSERT of constants, a COPY of text or CSV, and an UPDATE that sets content to constants."""
    shape = shape_of(sql)
    if shape.kind not in _KINDS:
        return None
    tree = shape.tree
    returned = (item["ResTarget"]["val"] for item in tree.get("returningClause", {}).get("exprs", ()))
    if "withClause" in tree or not all("ColumnRef" in item for item in returned):
        return None
    try:
        if shape.kind == "InsertStmt":
            return _insert(tree)
        if shape.kind == "CopyStmt" and isinstance(copy_data, str):
            return _copy(tree, copy_data)
        return _update(tree) if shape.kind == "UpdateStmt" else None
    except (KeyError, ValueError):
        return None


def inserted_rows(step: Step) -> list[Row] | None:
    """The rows of a literal write to `fact` that does nothing but add them."""
    intent = intent_of(step.sql, step.copy_data)
    if not isinstance(intent, Insert) or intent.may_skip or "sys_time" in intent.columns:
        return None
    return intent.rows if shape_of(step.sql).relation == "fact" else None


def corrected_rows(step: Step, rows: Sequence[Row]) -> list[Row] | None:
    """For UPDATE fact SET value = constant: those of `rows` that it names."""
    intent = intent_of(step.sql, step.copy_data)
    if (
        isinstance(intent, Update)
        and intent.changes.keys() == {"value"}
        and shape_of(step.sql).relation == "fact"
    ):
        return list(filter(intent.test, rows)) or None
    return None


def _insert(tree: Any) -> Insert:
    select, conflict = tree["selectStmt"]["SelectStmt"], tree.get("onConflictClause")
    (form,) = select.keys() - {"limitOption", "op"}
    if form == "targetList":
        lines = [[constant(item["ResTarget"]["val"]) for item in select[form]]]
    else:
        lines = [[constant(item) for item in values["List"]["items"]] for values in select["valuesLists"]]
    targets = [column["ResTarget"] for column in tree.get("cols", ())]
    if (conflict and conflict["action"] != "ONCONFLICT_NOTHING") or any("indirection" in t for t in targets):
        raise NotPlainError
    return _rows([target["name"] for target in targets], lines, may_skip=bool(conflict))


def _copy(tree: Any, data: str) -> Insert:
    options = {item["DefElem"]["defname"]: item["DefElem"].get("arg") for item in tree.get("options", ())}
    if "whereClause" in tree or options.keys() - {"format", "freeze"} or "\\" in data.replace("\\N", ""):
        raise NotPlainError
    records = data.removesuffix("\n").split("\n")
    lines: list[list[str | None]]
    if options.get("format", {}).get("String", {}).get("sval") == "csv":
        if '""' in data.replace(',""', ""):
            raise NotPlainError
        found = (_CSV_FIELD.finditer(record) for record in records)
        lines = [[field[2] or field[1] for field in fields] for fields in found]
    else:
        lines = [[None if text == "\\N" else text for text in record.split("\t")] for record in records]
    return _rows([column["String"]["sval"] for column in tree.get("attlist", ())], lines, may_skip=False)


def _rows(named: Sequence[str], lines: list[list[str | None]], *, may_skip: bool) -> Insert:
    columns = named or COLUMNS
    rows = [_row(dict(zip(columns, line, strict=True))) for line in lines]
    if any(None in row.slot for row in rows):
        raise NotPlainError
    return Insert(rows, columns, may_skip)


def _update(tree: Any) -> Update:
    targets = [item["ResTarget"] for item in tree["targetList"]]
    given = {target["name"]: constant(target["val"]) for target in targets if "indirection" not in target}
    if len(given) < len(targets) or not given.keys() <= _CORRECTABLE or "fromClause" in tree:
        raise NotPlainError
    if not tree["relation"].get("inh"):  # ONLY
        raise NotPlainError
    row = _row(given)
    return Update(test_of(tree.get("whereClause")), {name: getattr(row, name) for name in given})


def _row(given: dict[str, str | None]) -> Row:
    fields: dict[str, Any] = {**_DEFAULTS, **given, "sys_time": None}
    if len(fields) > len(COLUMNS):
        raise NotPlainError
    fields["sources"] = source_names(fields["sources"])
    return row_from_text(list(fields.values()))
