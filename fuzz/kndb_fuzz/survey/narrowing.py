"""Narrows a world to what bears on a few of its tables, so that a handful of scripts can try all of that."""

import dataclasses
from collections.abc import Sequence
from typing import TypeVar

from kndb_fuzz.generator.table import Table
from kndb_fuzz.generator.world import BareType, Lookalike, Privileges, World
from kndb_fuzz.survey.approaches import Approaches
from kndb_fuzz.survey.world import Survey
from kndb_harness.catalog.mentions import Graph, Node, mentions
from kndb_harness.sql.quoting import unquoted

_Named = TypeVar("_Named", Table, BareType, Lookalike)


def narrowed(survey: Survey, graph: Graph, ways: Approaches, role: str) -> World:
    world = survey.world
    nodes = graph.run_by([*ways.relations, *ways.routines, *survey.exposed_definers])
    said = [mentions(node.code) for node in nodes]
    names = {name for text in said for name in text.names}
    operators = {operator for text in said for operator in text.operators}
    types = {"text", *(c.sql_type.partition("(")[0] for r in ways.relations for c in r.columns.values())}

    def named(things: Sequence[_Named]) -> tuple[_Named, ...]:
        return tuple(thing for thing in things if unquoted(thing.name) in names)

    return dataclasses.replace(
        world,
        privileges={**world.privileges, role: _privileges(world.privileges[role], ways, nodes, names)},
        bare_tables=named(world.bare_tables),
        bare_types=named(world.bare_types),
        bare_functions=named(world.bare_functions),
        bare_operators=tuple(
            (op, kind) for op, kind in world.bare_operators if op in operators and kind in types
        ),
    )


def _privileges(own: Privileges, ways: Approaches, nodes: Sequence[Node], names: set[str]) -> Privileges:
    """`nodes` are the code that bears on the tables, and `names` those in it."""
    if own.only_calls:
        return own
    read = {name for node in nodes for name in mentions(node.code).settings_read}
    leading, running = {routine.name for routine in ways.routines}, {node.name for node in nodes}
    routines = tuple(routine for routine in own.routines if routine.name in leading)
    return dataclasses.replace(
        own,
        routines=routines,
        call_share=own.call_share if routines else 0,
        trigger_functions=tuple(f for f in own.trigger_functions if f.call.partition("(")[0] in running),
        settings=tuple(s for s in own.settings if s.name in read or "." not in s.name),
        sequences=tuple(s for s in own.sequences if unquoted(s) in names) or own.sequences,
    )
