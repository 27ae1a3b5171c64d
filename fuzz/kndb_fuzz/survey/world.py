"""Puts the survey together: what each role can reach, and how much attention each thing gets."""

import contextlib
import dataclasses
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import TypeVar

from kndb_fuzz.generator import calls, context, schema, scripts, shadows
from kndb_fuzz.generator.table import Field, Table
from kndb_fuzz.generator.world import Action, Privileges, Routine, World
from kndb_fuzz.survey import levers
from kndb_fuzz.survey.approaches import Approaches, approaches
from kndb_fuzz.survey.definers import exposed_definers
from kndb_fuzz.survey.examples import Constants, units
from kndb_fuzz.survey.incidents import eventful
from kndb_fuzz.survey.knowledge import Knowledge
from kndb_fuzz.survey.pools import Pools
from kndb_fuzz.survey.routines import Routines, is_callable
from kndb_fuzz.survey.tables import Tables
from kndb_harness.catalog import model
from kndb_harness.catalog.mentions import Graph, Node, mentions
from kndb_harness.catalog.model import WRITE_RIGHTS, Relation
from kndb_harness.catalog.reading import READING_OPTIONS
from kndb_harness.catalog.seeds import Seeds
from kndb_harness.running.server import Server
from kndb_harness.sql.incidents import Incident
from kndb_harness.sql.script import Script, Step

T = TypeVar("T")
#: Of a role's attention, for each approach that is open to it. The last is for all its other tables.
_SHARES = {"tables": 64, "family": 14, "views": 14, "feeders": 12, "referenced": 6, "consulted": 8, "": 2}
_CLOSED_SHARE = 2  # for watched tables that it may not write to, so that it is seen to be denied
_CLOSE_ROUTINE_SHARE = 30  # against 1 for those that have nothing to do with a watched table
#: A schema's rules are mostly about the state that it starts in, which a long script wears away.
_LENGTHS = (8, 16, 24, 40)
#: Where nothing is known of the enforcer, the ways past triggers and grants matter more than they do to
#: storage.
_THEMES: Mapping[Action, int] = {
    scripts.race: 4,
    scripts.replace: 2,
    scripts.DISARM: 6,
    shadows.shadow: 3,
    shadows.borrow: 2,
    context.configure: 3,
    context.assume: 3,
    schema.add_trigger: 3,
    schema.empty: 2,
    calls.move_sequence: 1,
}


@dataclass(frozen=True)
class Brief:
    """What a subject tells the survey."""

    watched: Sequence[str]
    roles: Sequence[str]
    only_calls: Mapping[str, Collection[model.Routine]]  # for the roles that may do nothing else
    allows: Callable[[Step], bool]
    examples: Script = ()
    hints: Sequence[str] = ()  # SQL whose literals are worth trying
    logins: Script = ()
    omniscient: bool = False  # scripts may hold any stored value, and not only what their roles could know
    incidents: Collection[Incident] = ()  # those that are worth drawing
    incident_rate: float = 0  # of scripts


@dataclass(frozen=True)
class Survey:
    world: World
    tables: Mapping[str, Table]  # all that any role can write to, and the watched ones
    routines: Mapping[model.Routine, Routine]
    approaches: Approaches  # to the watched tables
    knowledge: Knowledge
    exposed_definers: Sequence[model.Routine]


def survey(server: Server, graph: Graph, seeds: Seeds, shunned: Collection[Node], brief: Brief) -> Survey:
    """On a database that no script has touched. It is left as it was."""
    catalog, near = graph.catalog, approaches(graph, brief.watched, shunned)
    close = dict.fromkeys(near.relations)
    code = graph.run_by([*near.relations, *near.routines])
    with contextlib.ExitStack() as stack:
        admin = stack.enter_context(server.connect(options=READING_OPTIONS))
        sessions = {role: stack.enter_context(server.log_in(role)) for role in brief.roles}
        stack.enter_context(admin.transaction(force_rollback=True))
        pools, constants = Pools(admin, seeds, brief.roles), Constants(brief.examples)
        hints = [*brief.hints, *(step.sql for step in brief.examples)]
        knowledge = Knowledge(
            graph,
            admin,
            sessions,
            only_calls=brief.only_calls,
            shunned=shunned,
            common=brief.hints,
            sent=(*brief.examples, *brief.logins),
        )
        tables = Tables(
            pools,
            graph,
            constants,
            sessions,
            hints=hints,
            close=close,
            shunned=shunned,
            knowledge=None if brief.omniscient else knowledge,
        )
        relations = [r for r in catalog.relations.values() if r.columns and r not in shunned]
        known = {
            r.name: tables[r.name]
            for r in relations
            if r in close or any(_writes(r, role) for role in brief.roles)
        }
        nearby: list[Table] = [known[r.name] for r in close if r.name in known]
        main = (*nearby, Table("pg_catalog.pg_am", {"oid": Field("oid", "oid", ("0",))}))[0]
        surveyor, routines = Routines(pools, catalog, constants), {}
        for routine in catalog.routines.values():
            if routine.callers and is_callable(routine) and routine not in shunned:
                used = [
                    node
                    for node in graph.run_by([routine])
                    if isinstance(node, Relation) and node.columns and node not in shunned
                ]
                routines[routine] = surveyor.surveyed(
                    routine, [tables[r.name] for r in used[:12]] or nearby[:3]
                )
        settings = levers.settings(code, nearby, brief.roles) * 2 + levers.formats(code, nearby)
        used_sequences = {name for node in code for name in mentions(node.code).literals}
        lenders = [routine for routine in exposed_definers(graph, admin) if routine not in shunned]
        late = levers.late_bound(graph.run_by([*near.relations, *near.routines, *lenders]))
        triggers = [
            node
            for node in (*near.routines, *code, *lenders)
            if isinstance(node, model.Routine) and node not in shunned
        ]

        def privileges(role: str) -> Privileges:
            details, only = catalog.roles[role], brief.only_calls.get(role)
            callable_ = [r for r in routines if role in r.callers and (only is None or r in only)]
            relevant = [r for r in callable_ if r in near.routines or only is not None]
            calling = _spread(
                [(relevant, _CLOSE_ROUTINE_SHARE), ([r for r in callable_ if r not in relevant], 1)]
            )
            examples = tuple(unit for unit in units(brief.examples, role) if any(map(brief.allows, unit)))
            if only is not None:
                return Privileges(
                    (main,),
                    tuple(routines[r] for r in calling),
                    examples=examples,
                    makes_temporary=False,
                    only_calls=True,
                    call_share=1,
                )
            groups = {
                name: getattr(near, name) if name else [r for r in relations if r not in close]
                for name in _SHARES
            }
            open_ = {
                name: [r for r in group if r.name in known and _writes(r, role)]
                for name, group in groups.items()
            }
            direct = open_["tables"] or open_["family"] or open_["views"] or open_["feeders"]
            shares = [(open_[name], share) for name, share in _SHARES.items()]
            closed = [r for r in near.tables if r.name in known and not _writes(r, role)]
            writable = _spread([*shares, (closed, _CLOSED_SHARE)])
            wanted = (*settings, *levers.granted(admin, details.parameters))
            return Privileges(
                tables=tuple(known[r.name] for r in writable) or tuple(nearby[:8]),
                routines=tuple(routines[r] for r in calling),
                trigger_functions=tuple(levers.hooks(graph, role, triggers, tables, main)),
                definer_routines=tuple(routines[r] for r in callable_ if r in lenders),
                definer_tables=tuple(
                    known[r.name]
                    for r in relations
                    if _writes(r, role) and any(node in lenders for node in graph.run_by([r]))
                ),
                sequences=tuple(
                    _spread(
                        [(details.resettable, 1), ([s for s in details.resettable if s in used_sequences], 9)]
                    )
                ),
                counters=tuple(name for name in details.sequences if name not in details.resettable),
                settings=tuple(
                    s
                    for s in wanted
                    if brief.allows(Step("", role, f"SELECT set_config('{s.name}', '', false)"))
                ),
                roles=details.others,
                uninherited=details.uninherited,
                examples=examples,
                schemas=details.schemas,
                makes_schemas=details.makes_schemas,
                makes_temporary=details.makes_temporary,
                call_share=(0.3 if direct else 0.85) * bool(relevant),
            )

        world = World(
            privileges={role: privileges(role) for role in brief.roles},
            main=main,
            major=server.postgres.major,
            bare_tables=tuple(levers.bare_tables(admin, graph, late, tables, brief.roles)),
            bare_functions=tuple(levers.bare_functions(admin, late, nearby[:12])),
            bare_operators=tuple(levers.bare_operators(late, nearby)),
            bare_types=tuple(levers.bare_types(admin, late, main)),
            watched=tuple(known[r.name] for r in near.tables if r.name in known),
            schemas=tuple(dict.fromkeys(("public", *(levers.schema_of(r.name) for r in close)))),
            themes=_THEMES,
            lengths=_LENGTHS,
            theme_rate=0.12,
            other_plan=eventful(brief.incidents) if brief.incident_rate else None,
            other_plan_rate=brief.incident_rate,
            retry_rate=0.6,
            opening_rate=0.6,
        )
    secrets = knowledge.secrets(seeds)
    world = dataclasses.replace(world, allows=lambda step: brief.allows(step) and secrets.are_kept_by(step))
    return Survey(world, known, routines, near, knowledge, lenders)


def _writes(relation: Relation, role: str) -> bool:
    return not WRITE_RIGHTS.isdisjoint(relation.rights.get(role, ())) or "TRIGGER" in relation.rights.get(
        role, ()
    )


def _spread(groups: Sequence[tuple[Sequence[T], int]]) -> list[T]:
    """Each group's members, repeated so that the group has about its share however many they are."""
    scale = max((len(members) / share for members, share in groups), default=0)
    return [
        member
        for members, share in groups
        for member in members
        for _ in range(round(max(scale, 1) * share / len(members)))
    ]
