"""Narrows a world to what bears on a few of its tables, so that a handful of scripts can try all of that."""

import dataclasses

from kndb_fuzz.generator.world import World
from kndb_fuzz.survey.approaches import Approaches
from kndb_fuzz.survey.world import Survey
from kndb_harness.catalog.mentions import Graph, mentions
from kndb_harness.sql.quoting import unquoted


def narrowed(survey: Survey, graph: Graph, ways: Approaches, role: str) -> World:
    world, powers = survey.world, survey.world.powers[role]
    nodes = graph.run_by([*ways.relations, *ways.routines, *survey.exposed_definers])
    code = [mentions(node.code) for node in nodes]
    names = {name for said in code for name in said.names}
    read = {name for said in code for name in said.settings_read}
    operators = {operator for said in code for operator in said.operators}
    routines = {routine.name for routine in ways.routines}
    hooks = {node.name for node in nodes}
    types = {column.sql_type.partition("(")[0] for r in ways.relations for column in r.columns.values()}
    if not powers.only_calls:
        relevant = tuple(routine for routine in powers.routines if routine.name in routines)
        powers = dataclasses.replace(
            powers,
            routines=relevant,
            call_share=powers.call_share if relevant else 0,
            hooks=tuple(hook for hook in powers.hooks if hook.function.partition("(")[0] in hooks),
            settings=tuple(s for s in powers.settings if s.name in read or "." not in s.name),
            sequences=tuple(s for s in powers.sequences if unquoted(s) in names) or powers.sequences,
        )
    return dataclasses.replace(
        world,
        powers={**world.powers, role: powers},
        bare_tables=tuple(table for table in world.bare_tables if unquoted(table.name) in names),
        bare_types=tuple(found for found in world.bare_types if unquoted(found.name) in names),
        bare_functions=tuple(
            found for found in world.bare_functions if unquoted(found.signature.partition("(")[0]) in names
        ),
        bare_operators=tuple(
            (operator, kind)
            for operator, kind in world.bare_operators
            if operator in operators and kind in (*types, "text")
        ),
    )
