"""Puts the survey together: what each role can reach, and how much attention each thing gets."""

import contextlib
import dataclasses
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import TypeVar

from kndb_fuzz.generator.odds import IN_SQL, IN_STORAGE, NEARLY_ALWAYS, SOMETIMES
from kndb_fuzz.generator.table import Field, Table
from kndb_fuzz.generator.world import Privileges, Routine, Setting, World
from kndb_fuzz.survey import probing, settings, unqualified
from kndb_fuzz.survey.approaches import Approaches, approaches
from kndb_fuzz.survey.definers import exposed_definers, trigger_functions
from kndb_fuzz.survey.examples import Constants, units
from kndb_fuzz.survey.knowledge import Knowledge
from kndb_fuzz.survey.pools import Pools
from kndb_fuzz.survey.routines import Routines, is_callable
from kndb_fuzz.survey.samples import Samples
from kndb_fuzz.survey.tables import Refinement, Tables
from kndb_harness.catalog import model
from kndb_harness.catalog.mentions import Graph, Node, mentions
from kndb_harness.catalog.model import WRITE_RIGHTS, Relation
from kndb_harness.catalog.reading import READING_OPTIONS
from kndb_harness.catalog.seeds import Seeds
from kndb_harness.running.server import Server
from kndb_harness.sql.incidents import Incident
from kndb_harness.sql.quoting import identifier, unquoted
from kndb_harness.sql.script import Script, Step

T = TypeVar("T")
#: Of a role's attention, for each approach that is open to it. The last is for all its other tables.
_SHARES = {"tables": 64, "family": 14, "views": 14, "feeders": 12, "referenced": 6, "consulted": 8, "": 2}
_GRANTED_WEIGHT = 6  # of a parameter that the role was granted, which sets it apart from every other
_CLOSED_SHARE = 2  # for watched tables that it may not write to, so that it is seen to be denied
_ACCESS_METHOD = """
    SELECT quote_ident(amname) FROM pg_class LEFT JOIN pg_am a ON a.oid = relam AND amname <> 'heap'
    WHERE pg_class.oid = ANY (%s::oid[]) ORDER BY 1
"""
_CLOSE_ROUTINE_SHARE = 30  # against 1 for those that have nothing to do with a watched table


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
    refinements: Mapping[str, Refinement] = dataclasses.field(default_factory=dict)  # by a table's name


@dataclass(frozen=True)
class Survey:
    world: World
    tables: Mapping[str, Table]  # all that any role can write to, and the watched ones
    approaches: Approaches  # to the watched tables
    knowledge: Knowledge
    exposed_definers: Sequence[model.Routine]


def survey(server: Server, graph: Graph, seeds: Seeds, shunned: Collection[Node], brief: Brief) -> Survey:
    """On a database that no script has touched. It is left as it was."""
    with contextlib.ExitStack() as stack:
        admin = stack.enter_context(server.connect(options=READING_OPTIONS))
        sessions = {role: stack.enter_context(server.log_in(role)) for role in brief.roles}
        stack.enter_context(admin.transaction(force_rollback=True))
        sent = (*brief.examples, *brief.logins)
        knowledge = Knowledge(graph, admin, sessions, brief.only_calls, shunned, brief.hints, sent)
        pools, near = Pools(admin, seeds, graph.catalog.role_names), approaches(graph, brief.watched, shunned)
        close, limits = dict.fromkeys(near.relations), None if brief.omniscient else knowledge
        samples = Samples(pools, graph, Constants(brief.examples), sessions, close, shunned, limits)
        surveyor = _Surveyor(samples, near, brief)
        world = surveyor.world(server.postgres.major)
    secrets = knowledge.secrets(seeds)
    world = dataclasses.replace(world, allows=lambda step: brief.allows(step) and secrets.are_kept_by(step))
    return Survey(world, surveyor.known, near, knowledge, surveyor.definers)


class _Surveyor:
    def __init__(self, samples: Samples, near: Approaches, brief: Brief) -> None:
        pools, graph, close, shunned = samples.pools, samples.graph, samples.close, samples.shunned
        self._admin, self._graph, self._sessions, self._brief = pools.admin, graph, samples.sessions, brief
        self._shunned, self._close, self.near = shunned, close, near
        self._code = graph.run_by([*close, *self.near.routines])
        methods = pools.admin.execute(_ACCESS_METHOD, [[relation.oid for relation in self.near.tables]])
        self._methods = [name for (name,) in methods]  # of each watched table; None for heap
        self._in_storage = bool(self._methods) and all(self._methods)
        self._tables = Tables(samples, [*brief.hints, *(s.sql for s in brief.examples)], brief.refinements)
        self._relations = self._usable(graph.catalog.relations.values())
        wanted = (r for r in self._relations if r in close or any(_writes(r, role) for role in brief.roles))
        self.known = {relation.name: self._tables[relation.name] for relation in wanted}
        self._nearby = self._described(close)
        self._main = (*self._nearby, Table("pg_catalog.pg_am", {"oid": Field("oid", "oid", ("0",))}))[0]
        self._routines = self._survey_routines(Routines(pools, graph.catalog, samples.constants))
        self.definers = [found for found in exposed_definers(graph, pools.admin) if found not in shunned]

    def _usable(self, nodes: Iterable[Node]) -> list[Relation]:
        return [n for n in nodes if isinstance(n, Relation) and n.columns and n not in self._shunned]

    def _described(self, relations: Iterable[Relation]) -> tuple[Table, ...]:
        return tuple(self.known[relation.name] for relation in relations if relation.name in self.known)

    def _survey_routines(self, surveyor: Routines) -> dict[model.Routine, Routine]:
        found = {}
        for routine in self._graph.catalog.routines.values():
            if routine.callers and is_callable(routine) and routine not in self._shunned:
                used = [self._tables[r.name] for r in self._usable(self._graph.run_by([routine]))[:12]]
                found[routine] = surveyor.surveyed(routine, used or self._nearby[:3])
        return found

    def world(self, major: int) -> World:
        admin, brief, nearby = self._admin, self._brief, self._nearby
        nodes = self._graph.run_by([*self._close, *self.near.routines, *self.definers])
        # Those that look names up as they run. A policy or a view has bound them once.
        late = [node for node in nodes if isinstance(node, model.Routine) and node.is_late_bound]
        hashes = any(self._methods) or any("hashtext" in mentions(node.code).calls for node in self._code)
        return World(
            privileges={role: self._privileges(role) for role in brief.roles},
            main=self._main,
            major=major,
            bare_tables=tuple(unqualified.tables_in(admin, self._graph, late, self._tables)),
            bare_functions=tuple(unqualified.functions_in(admin, late, nearby[:12])),
            bare_operators=tuple(unqualified.operators_in(late, nearby)),
            bare_types=tuple(unqualified.types_in(admin, late, self._main)),
            watched=self._described(self.near.tables),
            schemas=tuple(dict.fromkeys(("public", *(_schema_of(r.name) for r in self._close)))),
            access_methods=tuple(dict.fromkeys(filter(None, self._methods))),
            extensions=self._extensions(),
            collisions=probing.colliding_values(admin) if hashes else {},
            mix=IN_STORAGE if self._in_storage else IN_SQL,
            incidents=brief.incidents,
            incident_rate=brief.incident_rate if brief.incidents else 0,
        )

    def _extensions(self) -> tuple[str, ...]:
        """They matter only to an owner, whose tables can be made to depend on them."""
        for role, session in self._sessions.items():
            free = self._graph.catalog.roles[role].makes_schemas and role not in self._brief.only_calls
            if free and self._main.may(role, "OWN"):
                return probing.creatable_extensions(session)
        return ()

    def _privileges(self, role: str) -> Privileges:
        details, only = self._graph.catalog.roles[role], self._brief.only_calls.get(role)
        sent = units(self._brief.examples, role)
        examples = tuple(unit for unit in sent if any(map(self._brief.allows, unit)))
        callable_ = [routine for routine in self._routines if role in routine.callers]
        if only is not None:
            routines = tuple(self._routines[routine] for routine in callable_ if routine in only)
            own = Privileges((self._main,), routines, examples=examples, only_calls=True, call_share=1)
            return dataclasses.replace(own, makes_temporary=False, role=details.name)
        relevant = [routine for routine in callable_ if routine in self.near.routines]
        others = [routine for routine in callable_ if routine not in relevant]
        drawn = _spread([(relevant, _CLOSE_ROUTINE_SHARE), (others, 1)])
        ways_in = (*self.near.tables, *self.near.family, *self.near.views, *self.near.feeders)
        call_share = SOMETIMES if any(_writes(relation, role) for relation in ways_in) else NEARLY_ALWAYS
        own = Privileges(
            tables=self._attention(role) or self._nearby[:8],
            routines=tuple(self._routines[routine] for routine in drawn),
            sequences=self._sequences(details),
            counters=tuple(name for name in details.sequences if name not in details.resettable),
            settings=self._settings(role),
            roles=details.others,
            uninherited=details.uninherited,
            examples=examples,
            schemas=details.schemas,
            makes_schemas=details.makes_schemas,
            makes_temporary=details.makes_temporary,
            call_share=call_share if relevant else 0,
            role=details.name,
        )
        return self._with_code(own, role)

    def _with_code(self, own: Privileges, role: str) -> Privileges:
        """Adds the routines that the role could misuse."""
        graph, selves = self._graph, (own.role, *own.roles)
        nodes = dict.fromkeys((*self.near.routines, *self._code, *self.definers))
        routines = (node for node in nodes if isinstance(node, model.Routine))
        code = [routine for routine in routines if role in routine.callers and routine not in self._shunned]
        writable = (r for r in self._relations if _writes(r, role))
        definers = (r for r in self.definers if r in code and r in self._routines)
        return dataclasses.replace(
            own,
            trigger_functions=tuple(trigger_functions(graph, code, self._tables, self._main)),
            owned_functions=tuple(r.name for r in code if r.is_trigger and r.owner in selves),
            definer_routines=tuple(self._routines[routine] for routine in definers),
            definer_tables=self._described(r for r in writable if {*graph.run_by([r])} & {*self.definers}),
        )

    def _attention(self, role: str) -> tuple[Table, ...]:
        """The tables that the role is to write to, each as often as its share."""
        groups = []
        for way, share in _SHARES.items():
            group = getattr(self.near, way) if way else [r for r in self._relations if r not in self._close]
            groups.append((self._described(r for r in group if _writes(r, role)), share))
        closed = self._described(r for r in self.near.tables if not _writes(r, role))
        return tuple(_spread([*groups, (closed, _CLOSED_SHARE)]))

    def _sequences(self, role: model.Role) -> tuple[str, ...]:
        """Those that it may set, and mostly those of them that the code names."""
        named = {name for node in self._code for name in mentions(node.code).literals}
        used = [name for name in role.resettable if name in named]
        return tuple(_spread([(role.resettable, 1), (used, 9)]))

    def _settings(self, role: str) -> tuple[Setting, ...]:
        found = settings.read_by(self._code, self._nearby, self._graph.catalog.role_names) * 2
        if not self._in_storage:  # an access method sees values, and never their text
            found += settings.formats(self._code, self._nearby)
        found += settings.granted(self._admin, self._graph.catalog.roles[role].parameters) * _GRANTED_WEIGHT
        allows = self._brief.allows
        return tuple(s for s in found if allows(Step("", role, f"SELECT set_config('{s.name}', '', false)")))


def _writes(relation: Relation, role: str) -> bool:
    return not (WRITE_RIGHTS | {"TRIGGER"}).isdisjoint(relation.rights.get(role, ()))


def _schema_of(name: str) -> str:
    return name.removesuffix(identifier(unquoted(name))).removesuffix(".")


def _spread(groups: Sequence[tuple[Sequence[T], int]]) -> list[T]:
    """Each group's members, repeated so that the group has about its share however many they are."""
    scale = max((len(members) / share for members, share in groups), default=0)
    spread: list[T] = []
    for members, share in groups:
        for member in members:
            spread += [member] * round(max(scale, 1) * share / len(members))
    return spread
