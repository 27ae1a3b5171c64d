"""A contract's hints for the search, and the count of what its scripts have reached."""

from collections.abc import Collection, Iterator

from kndb_fuzz.explaining import feedback
from kndb_fuzz.explaining.causes import Cause
from kndb_fuzz.generator.table import Field
from kndb_fuzz.generator.trees import Computed
from kndb_fuzz.reducing.guide import Guide
from kndb_fuzz.survey.world import Brief, survey
from kndb_harness.catalog.model import Column, Relation
from kndb_harness.judging.history import History
from kndb_harness.judging.stability import DURABLE, READS
from kndb_harness.judging.violation import Violation
from kndb_harness.results import Stats
from kndb_harness.sql.incidents import Incident
from kndb_harness.sql.quoting import quoted, unquoted
from kndb_harness.sql.script import MAIN, Script, Step
from kndb_subjects.contract.cover import denials, is_sealed, writable_by_actors
from kndb_subjects.contract.literal_writes import literal_writes
from kndb_subjects.contract.naming import CASCADE, ContractNaming
from kndb_subjects.contract.reach import Reach, short
from kndb_subjects.contract.remedies import STANDING, remedy
from kndb_subjects.contract.server import ContractServer

#: Of the scripts that are made anew: while there are promises to search for, and when there are none.
_INCIDENT_RATE, _INCIDENT_RATE_ALONE = 0.04, 0.9


class ContractGuide(Guide):
    def __init__(self, server: ContractServer, invariants: Collection[str] | None = None) -> None:
        contract, self.promises = server.contract, server.binding.promises
        self.graph, self.shunned, self._seeds = server.graph, server.shunned, server.seeds
        self.filled, self.unrivalled = server.filled, server.unrivalled
        self.left_out = server.loader.left_out | {node.name: why for node, why in server.shunned.items()}
        watched = list(dict.fromkeys(relation.name for bound in self.promises for relation in bound.subjects))
        hints = [f"{p.query}; {p.where}; {p.match}" for p in contract.promises]
        hints += (
            f"{p.column} IN ({', '.join(quoted(end) for pair in p.allowed for end in pair)})"
            for p in contract.promises
            if p.allowed
        )
        roles = [actor.name for actor in contract.actors]
        self._standing = server.standing
        wanted = {name for name in server.standing if invariants is None or name in invariants}
        incidents = [i for i in server.incidents if (READS if i == Incident.INSPECT else DURABLE) in wanted]
        rate = _INCIDENT_RATE_ALONE if wanted == set(invariants or ()) else _INCIDENT_RATE
        brief = Brief(
            *(watched, roles, server.only_calls, server.limits.allows, server.examples, hints),
            logins=tuple(Step(MAIN, role, sql) for role, sql in contract.cast.logins),
            incidents=incidents,
            incident_rate=rate * bool(incidents),
        )
        self.survey = survey(server, self.graph, self._seeds, self.shunned, brief)
        self.writable = writable_by_actors(server, self.survey.exposed_definers)
        #: The promises whose tables no actor has a way to change.
        self.sealed = {b.name for b in self.promises if is_sealed(b, self.writable, self.graph.catalog)}
        #: For each of those, how many plain writes were seen to be denied.
        self.denials = {b.name: denials(b, server) for b in self.promises if b.name in self.sealed}
        in_scope = {b.name for b in self.promises if invariants is None or b.name in invariants}
        self.has_no_way_in = bool(in_scope) and in_scope <= self.sealed
        self.reach = Reach(self.graph, self.survey, self.promises, self.shunned, self.sealed)
        super().__init__(self.survey.world, self._naming(), watched)

    def _naming(self) -> ContractNaming:
        near, world = self.survey.approaches, self.survey.world
        ways = {short(relation.name): "" for relation in near.tables}
        for relations, words in (
            (near.views, "the view"),
            (near.referenced, CASCADE),
            (near.feeders + near.consulted, "a write to"),
        ):
            ways |= {
                short(relation.name): f"{words} {relation.name.removeprefix('public.')}"
                for relation in relations
            }
        ways |= {
            short(relation.name): "a partition" if relation.parents else "a parent table"
            for relation in near.family
        }
        routines = {
            unquoted(r.name): r.name.removeprefix("public.")
            for r in self.graph.catalog.routines.values()
            if not r.extension or r in near.routines
        }
        taken = {unquoted(table.name) for table in world.bare_tables} | {
            found.signature.partition("(")[0] for found in world.bare_functions
        }
        taken.update(unquoted(found.name) for found in world.bare_types)
        return ContractNaming([bound.name for bound in self.promises], ways, routines, taken)

    def count(self, history: History, stats: Stats) -> None:
        feedback.count(history, stats, self.reach.tally(history, stats))

    def kin(self, violation: Violation) -> Collection[str]:
        return (violation.invariant,)

    def is_like(self, goal: Violation, other: Violation) -> bool:
        return goal.invariant == other.invariant

    def literal_writes(self, script: Script, history: History) -> Iterator[Script]:
        text = " ".join(f"{step.sql} {step.copy_data!r}" for step in script)

        def write(table: Relation, column: Column, cell: str | None) -> str | None:
            field = Field(column.name, column.sql_type, (), base=column.type.base)
            if cell is not None and self.survey.knowledge.is_hidden(cell):
                return None
            if cell is not None and (name := self._seeds.name_of(cell)):
                return Computed(f"{name}::{column.sql_type}")
            if cell and column.type.category == "D" and not self._seeds.is_stable(column, cell):
                return "now()" if column.not_null and not column.default else None
            return (
                field.literal(cell)
                if cell is None or cell in text or self._seeds.is_stable(column, cell)
                else None
            )

        return literal_writes(script, history, write)

    def remedy(self, cause: Cause, history: History) -> str:
        if cause.invariant in self._standing:
            return STANDING[cause.invariant]
        means = self.naming.means_in(history.events) | cause.means
        # A NULL that a write replaced may have come from a default, and so be in no statement.
        changes = (text for event in history.events if event.after for text in event.after.differences(None))
        return remedy(cause.invariant, means, " ".join((*(e.step.sql for e in history.events), *changes)))
