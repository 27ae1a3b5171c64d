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
from kndb_harness.sql.quoting import quoted
from kndb_harness.sql.script import MAIN, Script, Step
from kndb_subjects.contract.cover import denials, is_sealed, writable_by_actors
from kndb_subjects.contract.literal_writes import literal_writes
from kndb_subjects.contract.naming import ContractNaming
from kndb_subjects.contract.reach import Reach
from kndb_subjects.contract.remedies import BUILT_IN_REMEDIES, remedy
from kndb_subjects.contract.server import ContractServer
from kndb_subjects.contract.usage import Usage

#: Of the scripts that are made anew: while there are promises to search for, and when there are none.
_INCIDENT_RATE, _INCIDENT_RATE_ALONE = 0.04, 0.9


def _brief(server: ContractServer, watched: list[str], invariants: Collection[str] | None) -> Brief:
    contract = server.contract
    hints = [f"{p.query}; {p.where}; {p.match}" for p in contract.promises]
    for promise in (promise for promise in contract.promises if promise.allowed):
        hints.append(
            f"{promise.column} IN ({', '.join(quoted(end) for pair in promise.allowed for end in pair)})"
        )
    wanted = {name for name in server.built_in if invariants is None or name in invariants}
    roles = [actor.name for actor in contract.actors]
    return Brief(
        *(watched, roles, server.only_calls, server.limits.allows, server.examples, hints),
        logins=tuple(Step(MAIN, role, sql) for role, sql in contract.cast.logins),
        incidents=[i for i in server.incidents if (READS if i == Incident.INSPECT else DURABLE) in wanted],
        incident_rate=_INCIDENT_RATE_ALONE if wanted == set(invariants or ()) else _INCIDENT_RATE,
    )


class ContractGuide(Guide):
    def __init__(self, server: ContractServer, invariants: Collection[str] | None = None) -> None:
        self.promises, self._built_in = server.promises, server.built_in
        self.graph, self.shunned, self._seeds = server.graph, server.shunned, server.seeds
        self.filled, self.vacuities = server.filled, server.vacuities
        self.left_out = server.loader.left_out | {node.name: why for node, why in server.shunned.items()}
        watched = list(dict.fromkeys(relation.name for bound in self.promises for relation in bound.subjects))
        self.survey = survey(
            server, self.graph, self._seeds, self.shunned, _brief(server, watched, invariants)
        )
        self.writable = writable_by_actors(server, self.survey.exposed_definers)
        #: The promises whose tables no actor has a way to change.
        self.sealed = {b.name for b in self.promises if is_sealed(b, self.writable, self.graph.catalog)}
        #: For each of those, how many plain writes were seen to be denied.
        self.denials = {b.name: denials(b, server) for b in self.promises if b.name in self.sealed}
        in_scope = {b.name for b in self.promises if invariants is None or b.name in invariants}
        self.has_no_way_in = bool(in_scope) and in_scope <= self.sealed
        self.reach = Reach(self.graph, self.survey, self.promises, self.shunned, self.sealed)
        naming = ContractNaming([bound.name for bound in self.promises], self.survey, self.graph.catalog)
        super().__init__(self.survey.world, naming, watched)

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
        if cause.invariant in self._built_in:
            return BUILT_IN_REMEDIES[cause.invariant]
        techniques = self.naming.techniques_in(history.events) | cause.techniques
        script = tuple(event.step for event in history.events)
        # A NULL that a write replaced may have come from a default, and so be in no statement.
        changes = [text for event in history.events if event.after for text in event.after.differences(None)]
        usage = Usage(script, techniques, self.survey.approaches, self.world, self.graph.catalog, changes)
        return remedy(cause.invariant, usage)
