"""The cells of the matrix that a finding of the search bears on."""

import dataclasses
from collections.abc import Iterator, Sequence

from kndb_fuzz.generator.world import World
from kndb_fuzz.survey.approaches import approaches
from kndb_harness.sql.script import Script
from kndb_subjects.contract.guide import ContractGuide
from kndb_subjects.contract.matrix import cell_name
from kndb_subjects.contract.routes import ROUTES, routes_taken
from kndb_subjects.contract.routes.races import at_level, race_level
from kndb_subjects.contract.usage import Usage


def scripts_for_cells(
    script: Script, promise: str, guide: ContractGuide, roles: Sequence[str]
) -> Iterator[tuple[str, Script]]:
    """Each cell's name, with the script as that cell's actor would send it, at its isolation level."""
    bound = next((bound for bound in guide.promises if bound.name == promise), None)
    if bound is None:
        return
    ways = approaches(guide.graph, [relation.name for relation in bound.subjects], guide.shunned)
    usage = Usage(script, guide.naming.techniques_of_steps(script), ways, guide.world, guide.graph.catalog)
    taken, is_race = routes_taken(usage), race_level(script) is not None
    for role, sent in _by_each_actor(script, roles, guide.world):
        for route in ROUTES:
            if is_race and route.isolation is not None:
                yield cell_name(route, promise, role), at_level(sent, route.isolation)
        for route in taken:
            yield cell_name(route, promise, role), sent


def _by_each_actor(script: Script, roles: Sequence[str], world: World) -> Iterator[tuple[str, Script]]:
    """The script for each actor in it. If there is only one, for every other that may send it too."""
    senders = [role for role in roles if any(step.role == role for step in script)]
    for role in roles:
        if role in senders:
            yield role, script
        elif len(senders) == 1:
            sent = tuple(dataclasses.replace(s, role=role) if s.role in senders else s for s in script)
            if all(map(world.allows, sent)):
                yield role, sent
