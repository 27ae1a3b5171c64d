"""The cells of the matrix that a finding of the search bears on."""

import dataclasses
from collections.abc import Iterator, Sequence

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
    senders = [role for role in roles if any(step.role == role for step in script)]
    for role in roles if len(senders) == 1 else senders:
        sent = script if role in senders else _sent_by(script, senders[0], role)
        if not all(map(guide.survey.world.allows, sent)) and role not in senders:
            continue
        if race_level(script) is not None:
            for route in (route for route in ROUTES if route.isolation is not None):
                yield cell_name(route, promise, role), at_level(sent, route.isolation or "")
        for route in routes_taken(usage):
            yield cell_name(route, promise, role), sent


def _sent_by(script: Script, sender: str, role: str) -> Script:
    return tuple(dataclasses.replace(step, role=role) if step.role == sender else step for step in script)
