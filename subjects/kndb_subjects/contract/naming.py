"""The techniques that a contract adds: the object of the schema that a step went through or shadowed."""

import re
from collections.abc import Iterable, Iterator, Sequence

from kndb_fuzz.explaining.causes import Naming
from kndb_fuzz.explaining.techniques import (
    CALL,
    CONCURRENT,
    FIXED_SNAPSHOT,
    SET,
    WRITE_TO,
    Technique,
    Techniques,
)
from kndb_fuzz.survey.world import Survey
from kndb_harness.catalog.mentions import mentions
from kndb_harness.catalog.model import Catalog
from kndb_harness.judging.history import Event, History
from kndb_harness.judging.liveness import PROGRESS
from kndb_harness.judging.stability import DURABLE, READS
from kndb_harness.judging.violation import Violation
from kndb_harness.sql.script import Step
from kndb_harness.sql.shape import WRITES, Shape, shape_of
from kndb_subjects.contract import usage
from kndb_subjects.contract.reach import short

CASCADE = Technique("a cascade from")
SHADOWING = Technique("a shadowing")
OTHER_BODY = Technique("another body for a function")
BORROWED_TRIGGER = Technique("the schema's trigger function")
TRIGGER_ON_TABLE = Technique("a trigger on the table")
_OWN_NAME = re.compile(r"[a-z]{1,2}\d+")  # as the generator names what it makes


class ContractNaming(Naming):
    def __init__(self, promises: Sequence[str], survey: Survey, catalog: Catalog) -> None:
        super().__init__((PROGRESS, *promises, DURABLE, READS))
        near = survey.approaches
        self._routines = usage.schema_routines(catalog, near)
        self._unqualified = set[str]().union(*usage.unqualified_names(survey.world).values())
        #: What a write to each relation is. One to a promise's own table is nothing more.
        self._writes: dict[str, Technique | None] = {short(table.name): None for table in near.tables}
        for relations, technique in (
            (near.views, Technique("the view")),
            (near.referenced, CASCADE),
            (near.feeders + near.consulted, WRITE_TO),
        ):
            self._writes |= {short(r.name): _of(technique, r.name.removeprefix("public.")) for r in relations}
        for relation in near.family:
            self._writes[short(relation.name)] = Technique(
                "a partition" if relation.parents else "a parent table"
            )

    def occasion_of(self, violation: Violation) -> object:
        """Each promise is a test of its own, even if one commit breaks several."""
        return violation.position, violation.invariant

    def techniques_of(self, step: Step) -> set[Technique]:
        shape = shape_of(step.sql)
        if shape.kind == "VariableSetStmt":
            return {_of(SET, shape.tree.get("name", "all").lower())}
        if shape.kind == "CreateTrigStmt" and usage.bare_name(shape.tree["funcname"]) in self._routines:
            return {BORROWED_TRIGGER}
        if shape.kind == "CreateTrigStmt" and shape.relation in self._writes:
            return {TRIGGER_ON_TABLE}
        taking = self._name_taken(shape)
        if taking and shape.kind == "ViewStmt":
            return taking
        found = super().techniques_of(step) | taking
        for statement in (shape, *map(shape_of, shape.bodies)):
            found.update(self._indirect_writes(statement))
        if shape.kind in ("SelectStmt", "CallStmt"):
            return (found - {CALL}).union(self._calls(step.sql))
        return found

    def needed(self, history: History, violation: Violation) -> Techniques:
        """Leaves out the plain writes that only give the tables rows."""
        everything = self.techniques_in(history.events)
        return everything & (self.techniques_at(history, violation) | {CONCURRENT, FIXED_SNAPSHOT})

    def techniques_in(self, events: Iterable[Event]) -> Techniques:
        found = super().techniques_in(events)
        # The table is there only to carry the function, whatever its name and however it is written to.
        return found - {SHADOWING.of("table")} if BORROWED_TRIGGER in found else found

    def _name_taken(self, shape: Shape) -> set[Technique]:
        sort, name = usage.created_by(shape)
        # Stored ids count a table as shadowing only if CREATE TABLE AS made it.
        if sort is None or shape.kind == "CreateStmt" or (sort == "function" and _OWN_NAME.match(name)):
            return set()
        if name in self._unqualified:
            return {SHADOWING.of(sort)}
        return {OTHER_BODY} if sort == "function" else set()

    def _indirect_writes(self, statement: Shape) -> Iterator[Technique]:
        if statement.kind not in WRITES:
            return
        only_adds = statement.kind in ("InsertStmt", "CopyStmt") and "OnConflict" not in statement.kinds
        for name in statement.relations if statement.kind == "TruncateStmt" else [statement.relation]:
            technique = self._writes.get(name.removeprefix("public."))
            if technique and not (only_adds and technique.general is CASCADE):
                yield technique

    def _calls(self, sql: str) -> Iterator[Technique]:
        called = mentions(re.sub(r"'(?:[^']|'')*'", "''", sql)).calls
        for name in called & self._routines.keys():
            yield _of(Technique("a call of"), self._routines[name])
        if called & {"setval", "nextval"}:
            yield Technique("a sequence")
        if usage.WRITE_IN_A_STRING.search(sql):
            yield Technique("SQL as an argument")


def _of(technique: Technique, name: str) -> Technique:
    """A name must not hold the characters that divide the text of a cause."""
    return technique.of(re.sub(r"[,|]", "_", name))
