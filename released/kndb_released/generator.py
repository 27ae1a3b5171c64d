"""The generator's parts, in KNDB's world."""

from collections.abc import Sequence
from typing import Any

from hypothesis import strategies as st

from kndb_fuzz.generator import actions, copydata, grammar, layouts, scripts
from kndb_fuzz.generator import case as general
from kndb_fuzz.generator.trees import tree_of
from kndb_fuzz.generator.writes import set_list
from kndb_harness.sql.quoting import identifier, unquoted
from kndb_subjects.kndb.values import FACT
from kndb_subjects.kndb.world import WORLD

Actor, episode, carried_write = general.Client, scripts.any_action, actions.wrapped_write
partitioned_layout = layouts.lay_out_whole


class Case(general.Case):
    habit = general.Case.once

    def __init__(self, draw: st.DrawFn, roles: Sequence[str], *, first_name: int = 0) -> None:
        super().__init__(draw, WORLD, roles, first_name=first_name)


def typed(column: str, cell: str | None) -> str:
    return FACT.fields[column].typed(cell)


def assignments(case: general.Case, *, plain: bool = False) -> Any:
    return tree_of(f"UPDATE t SET {set_list(case, plain=plain)}").targetList


def familiar(s: grammar.Sentence) -> str:
    return identifier(unquoted(s.case.pick(s.case.world.bare_tables).name))


def as_binary(columns: Sequence[str], rows: copydata.Rows) -> bytes:
    return copydata.as_binary({name: FACT.fields[name].wire or str.encode for name in columns}, rows)
