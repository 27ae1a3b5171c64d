"""What a contract adds to the naming of causes: the object that a step went through."""

import re
from collections.abc import Collection, Iterable, Mapping, Sequence

from kndb_fuzz.explaining.causes import Naming
from kndb_fuzz.explaining.means import CONCURRENT
from kndb_harness.catalog.mentions import mentions
from kndb_harness.judging.history import Event, History
from kndb_harness.judging.liveness import PROGRESS
from kndb_harness.judging.stability import DURABLE, READS
from kndb_harness.judging.violation import Violation
from kndb_harness.sql.script import Step
from kndb_harness.sql.shape import WRITES, shape_of

CASCADE = "a cascade from"
_OWN_NAME = re.compile(r"[a-z]{1,2}\d+")  # as the generator names what it makes


class ContractNaming(Naming):
    def __init__(
        self,
        promises: Sequence[str],
        ways: Mapping[str, str],
        routines: Mapping[str, str],
        taken: Collection[str],
    ) -> None:
        """`ways` says what a write to each relation is, and `routines` gives each one's whole name.

        `taken` are the names that the schema's code uses without a schema.
        """
        super().__init__((PROGRESS, *promises, DURABLE, READS))
        self._ways, self._routines, self._taken = ways, routines, taken

    def chief_violations(self, violations: Sequence[Violation]) -> list[Violation]:
        """One for each commit and promise, as each promise is a test of its own."""
        chiefs: dict[tuple[int, str], Violation] = {}
        for violation in sorted(
            violations, key=lambda v: (v.position, self.gravity.index(v.invariant), v.symptom)
        ):
            chiefs.setdefault((violation.position, violation.invariant), violation)
        return list(chiefs.values())

    def means_of(self, step: Step) -> set[str]:
        shape = shape_of(step.sql)
        means = {
            means.lower().replace("set ", "SET ", 1) if means.startswith("SET ") else means
            for means in super().means_of(step)
        }
        for statement in (shape, *map(shape_of, shape.bodies)):
            targets = (
                statement.relations
                if statement.kind == "TruncateStmt"
                else [statement.relation] * (statement.kind in WRITES)
            )
            ways = filter(None, (self._ways.get(name.removeprefix("public.")) for name in targets))
            adds = statement.kind in ("InsertStmt", "CopyStmt") and "OnConflict" not in statement.kinds
            means |= {way for way in ways if not (adds and way.startswith(CASCADE))}
        if shape.kind == "CreateTrigStmt":
            if shape.tree["funcname"][-1]["String"]["sval"] in self._routines:
                return {"the schema's trigger function"}
            return {"a trigger on the table"} if shape.relation in self._ways else means
        if shape.kind == "CreateTableAsStmt" and shape.tree["into"]["rel"]["relname"] in self._taken:
            means.add("a shadowing table")
        elif shape.kind == "ViewStmt" and shape.tree["view"]["relname"] in self._taken:
            return {"a shadowing view"}
        elif shape.kind == "CreateDomainStmt":
            if shape.tree["domainname"][-1]["String"]["sval"] in self._taken:
                means.add("a shadowing type")
        elif shape.kind == "CreateFunctionStmt" and not _OWN_NAME.match(
            name := shape.tree["funcname"][-1]["String"]["sval"]
        ):
            means.add("a shadowing function" if name in self._taken else "another body for a function")
        elif shape.kind in ("SelectStmt", "CallStmt"):
            called = mentions(re.sub(r"'(?:[^']|'')*'", "''", step.sql)).calls
            means = (means - {"CALL"}) | {
                f"a call of {self._routines[name]}" for name in called & self._routines.keys()
            }
            means |= {"a sequence"} if called & {"setval", "nextval"} else set()
            means |= (
                {"SQL as an argument"}
                if re.search(r"'[^']*\b(INSERT|UPDATE|DELETE|MERGE) ", step.sql)
                else set()
            )
        return {re.sub(r"[,|]", "_", text) for text in means}

    def needed(self, history: History, violation: Violation) -> frozenset[str]:
        """Not the plain writes that only set the scene."""
        everything = self.means_in(history.events)
        return everything & (self.means_at(history, violation) | {CONCURRENT, "a fixed snapshot"})

    def means_in(self, events: Iterable[Event]) -> frozenset[str]:
        means = super().means_in(events)
        # The table is there only to carry the function, whatever its name and however it is written to.
        return means - {"a shadowing table"} if "the schema's trigger function" in means else means
