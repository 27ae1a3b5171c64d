"""Surveys a routine: values for each argument, from the columns and literals that it meets in the body."""

import dataclasses
import functools
import re
from collections import Counter
from collections.abc import Mapping, Sequence

from kndb_fuzz.generator.table import Field, Table
from kndb_fuzz.generator.trees import Cell, Computed
from kndb_fuzz.generator.world import Routine
from kndb_fuzz.survey.examples import Constants
from kndb_fuzz.survey.pools import Pools
from kndb_harness.catalog import model
from kndb_harness.catalog.mentions import Graph, mentions
from kndb_harness.catalog.outward import leading_out
from kndb_harness.catalog.reading import READING_OPTIONS, read_catalog
from kndb_harness.catalog.seeds import Seeds
from kndb_harness.running.server import Server
from kndb_harness.sql.quoting import unquoted

_PREFIX = re.compile(r"^(_|[pvia]_|in_|arg_|new_|old_|from_|to_|src_|dst_)+")
_INSERT = re.compile(r"\(([^()]*)\)\s*VALUES\s*([^;]*)", re.IGNORECASE)
_TEXT = model.Type("text", "S")
_STAND_INS = {
    "anyelement": "text",
    "anynonarray": "text",
    "anycompatible": "text",
    "any": "text",
    "anyarray": "text[]",
}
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
            runs_text="execute" in mentions(routine.code).names
            and any(a.type.category == "S" for a in routine.arguments),
        )

    def _argument(self, routine: model.Routine, place: int, tables: Sequence[Table]) -> Field:
        column = routine.arguments[place]
        if sql_type := _STAND_INS.get(column.type.base):
            column = model.Column(
                column.name,
                sql_type,
                _TEXT if sql_type == "text" else model.Type("_text", "A", element=_TEXT),
            )
        names: list[Cell] = [table.name for table in tables]
        if column.type.base == "regclass":
            return Field(column.name, column.sql_type, tuple(names) or (None,), base="regclass")
        fields = [
            (table, field) for table in tables for field in table.fields.values() if _are_alike(field, column)
        ]
        kin = [(table, field) for table, field in fields if _belong_together(routine, place, table, field)]
        is_key = any(_is_key(table, field) for table, field in kin)
        # An amount is held against others, such as a balance, whatever they are called.
        others = (
            []
            if is_key
            else [pair for pair in fields if not kin or (column.type.category == "N" and not _is_key(*pair))]
        )
        sources = [field.ordinary[:8] for _, field in (*kin, *others)][:8]
        cells = [cell for rank in range(8) for source in sources for cell in source[rank : rank + 1]]
        bare, said = unquoted(routine.name), self._constants.arguments
        given = [*said.get((bare, place), ()), *said.get((bare, column.name), ())]
        if "execute" in mentions(routine.code).names and column.type.category == "S" and not kin:
            given += [unquoted(name) for name in names[:3] if name]
        fitting = self._pools.valid(
            column, (), (cell for cell in (*given, *cells) if cell and not isinstance(cell, Computed))
        )
        known = [
            cell
            for cell in (*given, *cells)
            if cell in fitting or (isinstance(cell, Computed) and "SELECT" not in cell)
        ]
        field = self._pools.field(
            column._replace(name=column.name or f"_{place}"), known, [routine.code], is_key=is_key
        )
        return dataclasses.replace(
            field, ordinary=tuple(dict.fromkeys((*field.ordinary, *known)))[:_MAX_ORDINARY]
        )


def _are_alike(field: Field, column: model.Column) -> bool:
    families = (
        ("int2", "int4", "int8", "numeric", "float4", "float8"),
        ("text", "varchar", "bpchar", "name", "citext", "enum"),
    )
    return field.base == column.type.base or any(field.base in f and column.type.base in f for f in families)


def _is_key(table: Table, field: Field) -> bool:
    return field.name.endswith("_id") or any(field.name in key[1:-1].split(", ") for key in table.keys)


@functools.lru_cache(maxsize=256)
def _inserted(code: str) -> set[tuple[str, str]]:
    """Each column that the body inserts into, with what it puts there."""

    def items(text: str) -> list[str]:
        return [item.strip(' \n\t"-').lower() for item in text.split(",")]

    lists = (
        (columns, row)
        for columns, rows in _INSERT.findall(code)
        for row in re.findall(r"\(((?:[^()]|\([^()]*\))*)\)", rows)
    )
    return {
        pair
        for columns, row in lists
        for pair in zip(items(columns), items(re.sub(r"\([^()]*\)", "", row)), strict=False)
    }


def _belong_together(routine: model.Routine, place: int, table: Table, field: Field) -> bool:
    """By their names, or because the body compares or assigns them."""
    name, column = routine.arguments[place].name, unquoted(field.name)
    stem = _PREFIX.sub("", name.lower())
    if stem and (
        column in (stem, f"{stem}_id") or f"{unquoted(table.name)}_{column}" in (stem, f"{stem}_id")
    ):
        return True
    if (column, name.lower() or f"${place + 1}") in _inserted(routine.code):
        return True
    argument = rf"(?:\w+\.)?(?:{re.escape(name) or '$^'}|\${place + 1})\b"
    word = rf'\b(?:\w+\.)?"?{re.escape(column)}"?'
    pattern = rf"{word}\s*(=\s*|IN\s*\((\w+,\s*)*){argument}|(?<![\w.]){argument}\s*=\s*{word}\b"
    return re.search(pattern, routine.code, re.IGNORECASE) is not None


def callable_routines(
    server: Server, roles: Sequence[str], tables: Sequence[Table]
) -> Mapping[str, tuple[Routine, ...]]:
    """By role, for a subject that describes its tables itself."""
    with server.connect(options=READING_OPTIONS) as admin, admin.transaction(force_rollback=True):
        catalog = read_catalog(admin, roles)
        shunned = leading_out(Graph(catalog), server.libraries)
        routines = Routines(Pools(admin, Seeds(str), roles), catalog, Constants(()))
        usable = (r for r in catalog.routines.values() if r.callers and is_callable(r) and r not in shunned)
        found = {routine: routines.surveyed(routine, tables) for routine in usable}
    return {
        role: tuple(known for routine, known in found.items() if role in routine.callers) for role in roles
    }
