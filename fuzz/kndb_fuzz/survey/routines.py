"""Surveys a routine: values for each argument, from the columns and literals that it meets in the body."""

import dataclasses
import functools
import re
from collections import Counter
from collections.abc import Sequence

from kndb_fuzz.generator.table import Field, Table
from kndb_fuzz.generator.trees import Cell, Computed
from kndb_fuzz.generator.world import Routine
from kndb_fuzz.survey.examples import Constants
from kndb_fuzz.survey.pools import Pools
from kndb_harness.catalog import model
from kndb_harness.catalog.mentions import mentions
from kndb_harness.sql.quoting import unquoted

_PREFIX = re.compile(r"^(_|[pvia]_|in_|arg_|new_|old_|from_|to_|src_|dst_)+")
_INSERT = re.compile(r"\(([^()]*)\)\s*VALUES\s*([^;]*)", re.IGNORECASE)
_TEXT = model.Type("text", "S")
_STAND_INS = dict.fromkeys(("anyelement", "anynonarray", "anycompatible", "any"), ("text", _TEXT))
_STAND_INS["anyarray"] = ("text[]", model.Type("_text", "A", element=_TEXT))
_Columns = Sequence[tuple[Table, Field]]
_MAX_ORDINARY = 24


def is_callable(routine: model.Routine) -> bool:
    """By a statement. A trigger function is reached through a table, and a callback not at all."""
    result = routine.result.type
    plain = not result.is_pseudo or result.base in ("void", "record") or result.base.startswith("any")
    return plain and all(not a.type.is_pseudo or a.type.base in _STAND_INS for a in routine.arguments)


class Routines:
    def __init__(self, pools: Pools, catalog: model.Catalog, constants: Constants) -> None:
        self._pools, self._constants = pools, constants
        self._namesakes = Counter(routine.name for routine in catalog.routines.values())

    def surveyed(self, routine: model.Routine, tables: Sequence[Table]) -> Routine:
        """`tables` are those that it may use."""
        arguments = tuple(self._argument(routine, place, tables) for place in range(len(routine.arguments)))
        return Routine(
            routine.name,
            arguments,
            is_procedure=routine.is_procedure,
            overloaded=self._namesakes[routine.name] > 1 or any(a.type.is_pseudo for a in routine.arguments),
            variadic=routine.variadic,
            runs_text=_builds_sql(routine) and any(a.type.category == "S" for a in routine.arguments),
        )

    def _argument(self, routine: model.Routine, place: int, tables: Sequence[Table]) -> Field:
        column = routine.arguments[place]
        if column.type.base in _STAND_INS:
            column = model.Column(column.name, *_STAND_INS[column.type.base])
        if column.type.base == "regclass":
            names = tuple(table.name for table in tables)
            return Field(column.name, column.sql_type, names or (None,), base="regclass")
        alike = [(t, field) for t in tables for field in t.fields.values() if _are_alike(field, column)]
        kin = [pair for pair in alike if _belong_together(routine, place, *pair)]
        bare, said = unquoted(routine.name), self._constants.arguments
        given = [*said.get((bare, place), ()), *said.get((bare, column.name), ())]
        if _builds_sql(routine) and column.type.category == "S" and not kin:
            given += [unquoted(table.name) for table in tables[:3]]
        known = self._pools.fitting(column, (), [*given, *_column_values(column, kin, alike)])
        named, is_key = column._replace(name=column.name or f"_{place}"), any(_is_key(*pair) for pair in kin)
        field = self._pools.field(named, known, [routine.code], is_key=is_key)
        ordinary = tuple(dict.fromkeys((*field.ordinary, *known)))
        return dataclasses.replace(field, ordinary=ordinary[:_MAX_ORDINARY])


def _builds_sql(routine: model.Routine) -> bool:
    return "execute" in mentions(routine.code).names


def _column_values(argument: model.Column, kin: _Columns, alike: _Columns) -> list[Cell]:
    """Those of the columns that go with the argument, or else of any with a like type."""
    columns = kin or alike
    if kin and argument.type.category == "N" and not any(_is_key(*pair) for pair in kin):
        # An amount is held against others, such as a balance, whatever they are called.
        columns = [*kin, *(pair for pair in alike if not _is_key(*pair))]
    cells = (
        cell for rank in range(8) for _, field in columns[:8] for cell in field.ordinary[rank : rank + 1]
    )
    return [cell for cell in cells if not (isinstance(cell, Computed) and "SELECT" in cell)]


def _are_alike(field: Field, column: model.Column) -> bool:
    families = (
        ("int2", "int4", "int8", "numeric", "float4", "float8"),
        ("text", "varchar", "bpchar", "name", "citext", "enum"),
    )
    return field.base == column.type.base or any(field.base in f and column.type.base in f for f in families)


def _is_key(table: Table, field: Field) -> bool:
    return field.name.endswith("_id") or any(field.name in key for key in table.key_columns)


@functools.lru_cache(maxsize=256)
def _inserted(code: str) -> set[tuple[str, str]]:
    """Each column that the body inserts into, with what it puts there."""

    def items(text: str) -> list[str]:
        return [item.strip(' \n\t"-').lower() for item in text.split(",")]

    pairs: set[tuple[str, str]] = set()
    for columns, rows in _INSERT.findall(code):
        for row in re.findall(r"\(((?:[^()]|\([^()]*\))*)\)", rows):
            pairs.update(zip(items(columns), items(re.sub(r"\([^()]*\)", "", row)), strict=False))
    return pairs


def _belong_together(routine: model.Routine, place: int, table: Table, field: Field) -> bool:
    """By their names, or because the body compares or assigns them."""
    name, column = routine.arguments[place].name, unquoted(field.name)
    stem = _PREFIX.sub("", name.lower())
    if stem and {column, f"{unquoted(table.name)}_{column}"} & {stem, f"{stem}_id"}:
        return True
    if (column, name.lower() or f"${place + 1}") in _inserted(routine.code):
        return True
    argument = rf"(?:\w+\.)?(?:{re.escape(name) or '$^'}|\${place + 1})\b"
    word = rf'\b(?:\w+\.)?"?{re.escape(column)}"?'
    pattern = rf"{word}\s*(=\s*|IN\s*\((\w+,\s*)*){argument}|(?<![\w.]){argument}\s*=\s*{word}\b"
    return re.search(pattern, routine.code, re.IGNORECASE) is not None
