"""Finds the SECURITY DEFINER routines that an actor could make run code of its own, by taking a name."""

from kndb_harness.catalog.mentions import Graph, mentions
from kndb_harness.catalog.model import Role, Routine
from kndb_harness.servers.cluster import Connection
from kndb_harness.sql.quoting import identifier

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
    names = mentions(routine.code).bare & types
    # The grammar itself gives such a word as `integer` its schema.
    unqualified = any(identifier(name) == name or f'"{name}"' in routine.code for name in names)
    return unqualified and role.makes_temporary and not governing.puts_temporary_last
