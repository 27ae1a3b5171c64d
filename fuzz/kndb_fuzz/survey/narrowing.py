"""Narrows a world to what bears on a few of its tables, so that a handful of scripts can try all of that."""

import dataclasses

from kndb_fuzz.generator.world import World
from kndb_fuzz.survey.approaches import Approaches
from kndb_fuzz.survey.world import Survey
from kndb_harness.catalog.mentions import Graph, mentions
from kndb_harness.sql.quoting import unquoted


def narrowed(survey: Survey, graph: Graph, ways: Approaches, role: str) -> World:
    world, privileges = survey.world, survey.world.privileges[role]
    nodes = graph.run_by([*ways.relations, *ways.routines, *survey.exposed_definers])
    code = [mentions(node.code) for node in nodes]
    names = {name for said in code for name in said.names}
    read = {name for said in code for name in said.settings_read}
    operators = {operator for said in code for operator in said.operators}
    routines = {routine.name for routine in ways.routines}
    hooks = {node.name for node in nodes}
    types = {column.sql_type.partition("(")[0] for r in ways.relations for column in r.columns.values()}
    if not privileges.only_calls:
        relevant = tuple(routine for routine in privileges.routines if routine.name in routines)
        privileges = dataclasses.replace(
            privileges,
            routines=relevant,
            call_share=privileges.call_share if relevant else 0,
            trigger_functions=tuple(
                hook for hook in privileges.trigger_functions if hook.function.partition("(")[0] in hooks
            ),
            settings=tuple(s for s in privileges.settings if s.name in read or "." not in s.name),
            sequences=tuple(s for s in privileges.sequences if unquoted(s) in names) or privileges.sequences,
        )
    return dataclasses.replace(
        world,
        privileges={**world.privileges, role: privileges},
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
