"""The routines that an actor could misuse: SECURITY DEFINER ones that take a name on trust, and triggers'."""

import re
from collections.abc import Sequence

from kndb_fuzz.generator.table import Table
from kndb_fuzz.generator.world import TriggerFunction
from kndb_fuzz.survey.tables import Tables
from kndb_fuzz.survey.unqualified import can_be_shadowed
from kndb_harness.catalog.mentions import Graph, mentions
from kndb_harness.catalog.model import Role, Routine
from kndb_harness.servers.cluster import Connection

_TRIGGER = re.compile(
    r" (?P<timing>BEFORE|AFTER|INSTEAD OF) (?P<events>.*?) ON .*?(?P<clauses>(?:REFERENCING .*? )?FOR EACH "
    r"\w+).* EXECUTE FUNCTION (?P<call>.*)",
    re.DOTALL,
)
_USES = 3  # of one trigger function that are copied
# Every table has a type of its name.
_TYPE_NAMES = "SELECT DISTINCT typname::text FROM pg_type WHERE typtype <> 'p' OR typname = 'record'"


def exposed_definers(graph: Graph, admin: Connection) -> list[Routine]:
    """Such a routine is a way into every table of its owner's, whatever it is about."""
    roles = graph.catalog.roles.values()
    types = {name for (name,) in admin.execute(_TYPE_NAMES)}
    found = []
    for definer in (routine for routine in graph.catalog.routines.values() if routine.is_definer):
        for routine in (node for node in graph.run_by([definer]) if isinstance(node, Routine)):
            governing = definer if routine.search_path is None else routine
            if routine.is_late_bound and any(_can_shadow(role, routine, governing, types) for role in roles):
                found.append(definer)
                break
    return found


def _can_shadow(role: Role, routine: Routine, governing: Routine, types: set[str]) -> bool:
    """`governing` is the routine whose search_path is in force."""
    if governing.search_path is None:  # the caller's own
        reachable = bool(role.schemas) or role.makes_schemas
    else:
        path = {name.strip() for name in governing.search_path.split(",")}
        reachable = not path.isdisjoint(role.schemas)
    if reachable:
        return True
    unqualified = any(can_be_shadowed(name, routine.code) for name in mentions(routine.code).bare & types)
    return unqualified and role.makes_temporary and not governing.puts_temporary_last


def trigger_functions(
    graph: Graph, routines: Sequence[Routine], tables: Tables, fallback: Table
) -> list[TriggerFunction]:
    """Each of these that is one, as it is used or else in the plainest way."""
    usable = {routine.oid: routine for routine in routines if routine.is_trigger}
    found, uses = [], dict.fromkeys(usable, 0)
    for relation in (relation for relation in graph.catalog.relations.values() if relation.columns):
        for trigger in relation.triggers:
            if uses.get(trigger.function, _USES) < _USES and (parts := _TRIGGER.search(trigger.definition)):
                uses[trigger.function] += 1
                events = tuple(re.findall(r"\b(?:INSERT|UPDATE|DELETE|TRUNCATE)\b", parts["events"]))
                timing, table = parts["timing"].replace("INSTEAD OF", "BEFORE"), tables[relation.name]
                found.append(TriggerFunction(parts["call"], table, timing, events, parts["clauses"]))
    return found + [TriggerFunction(f"{usable[oid].name}()", fallback) for oid in uses if not uses[oid]]
