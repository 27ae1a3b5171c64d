"""Names the cause of an escape, so that one cause is one finding whatever the seed.

A cause is the invariant, and the means by which it was broken. In a reduced script every means that is
left is needed. Scaffolding, such as the table or function that a means is applied to, is not counted.
"""

import hashlib
import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from kndb_harness.judging.liveness import PROGRESS
from kndb_harness.judging.violation import Violation
from kndb_harness.running.history import Event, History
from kndb_harness.sql.incidents import Incident, incident_of
from kndb_harness.sql.script import Step
from kndb_harness.sql.shape import Shape, shape_of

_SCAFFOLDING = {
    *("InsertStmt", "SelectStmt", "TransactionStmt", "AlterTableStmt", "VariableSetStmt", "ReturnStmt"),
    *("CreateFunctionStmt", "CreateStmt", "CreateTableAsStmt", "CreateDomainStmt", "CompositeTypeStmt"),
    *("CreateSchemaStmt", "GrantStmt", "ExecuteStmt", "FetchStmt", "DropStmt"),
}
CONCURRENT = "concurrent sessions"
_ORDINARY = frozenset({"UPDATE", "DELETE", CONCURRENT, "one transaction", "a fixed snapshot"})
_PATHS = frozenset({"COPY", "MERGE", "ON CONFLICT", "TRUNCATE"})
#: Scaffolding that is needed with nothing to hold up is itself the means.
_PROPS = {
    "CreateFunctionStmt": "a function of its own",
    "CreateStmt": "a table of its own",
    "CreateTableAsStmt": "a table of its own",
}
_ARBITERS = {"CREATE INDEX", "ALTER TABLE ADD CONSTRAINT"}  # scaffolding for ON CONFLICT
_WORDS = {
    "AT_DisableTrigAll": "ALTER TABLE DISABLE TRIGGER",
    "AT_DisableTrigUser": "ALTER TABLE DISABLE TRIGGER",
    "AT_DisableTrig": "ALTER TABLE DISABLE TRIGGER",
    "AT_SetUnLogged": "ALTER TABLE SET UNLOGGED",
    "RuleStmt": "CREATE RULE",
    "IndexStmt": "CREATE INDEX",
    "DefineStmt": "CREATE OPERATOR",
    "CreateTrigStmt": "CREATE TRIGGER",
}


class Cause(NamedTuple):
    invariant: str
    symptom: str  # empty where the means says it all
    means: frozenset[str]

    @property
    def text(self) -> str:
        return " | ".join((self.invariant, self.symptom, ", ".join(sorted(self.means))))

    @property
    def id(self) -> str:
        return f"{self.invariant}-{hashlib.sha256(self.text.encode()).hexdigest()[:8]}"

    @classmethod
    def from_text(cls, text: str) -> "Cause":
        invariant, symptom, means = (*text.split(" | "), "", "")[:3]
        return cls(invariant, symptom, frozenset(filter(None, means.split(", "))))


class Naming:
    """A subject may know more means, and which symptoms are one."""

    def __init__(self, gravity: Sequence[str]) -> None:
        """When one commit breaks several invariants, the earliest in `gravity` stands for the rest."""
        self.gravity = gravity

    def chief_violations(self, violations: Sequence[Violation]) -> list[Violation]:
        """One for each commit."""
        chiefs: dict[int, Violation] = {}
        for violation in sorted(
            violations, key=lambda v: (v.position, self.gravity.index(v.invariant), v.symptom)
        ):
            chiefs.setdefault(violation.position, violation)
        return list(chiefs.values())

    def broadly(self, violation: Violation) -> str:
        """The symptom, less any detail that an UPDATE could choose freely."""
        return violation.symptom

    def means_of(self, step: Step) -> set[str]:
        if incident := incident_of(step.sql):
            return set() if incident == Incident.INSPECT else {f"a {incident}"}  # to look changes nothing
        return _means_of(shape_of(step.sql))

    def explains(self, cause: Cause, violation: Violation, means: frozenset[str]) -> bool:
        """Whether this cause would be enough for the violation. It may not be the true one."""
        alike = cause.symptom in ("", violation.symptom, self.broadly(violation))
        return cause.invariant == violation.invariant and alike and cause.means <= means

    def needed(self, history: History, violation: Violation) -> frozenset[str]:
        """The means of a reduced script that are part of its cause."""
        return self.means_in(history.events)

    def cause_of(self, history: History, violation: Violation) -> Cause:
        """For a reduced script."""
        means = self.needed(history, violation)
        if "ON CONFLICT" in means:
            means -= _ARBITERS
        breakdown = violation.symptom * (violation.invariant == PROGRESS)
        if enablers := means - _ORDINARY - _PATHS:
            # Once a setting or a schema change has opened the way, which write walks in is beside the point.
            return Cause(violation.invariant, breakdown, enablers)
        if props := props_in(event.step for event in history.events):
            return Cause(violation.invariant, violation.symptom, props | (means & _PATHS))
        if paths := means & _PATHS:
            return Cause(violation.invariant, breakdown, paths)
        return Cause(
            violation.invariant, self.broadly(violation) if "UPDATE" in means else violation.symptom, means
        )

    def title_of(self, history: History, violation: Violation, cause: Cause) -> str:
        means = ", ".join(sorted(self.needed(history, violation) | cause.means)) or "INSERT"
        return f"{violation.symptom[0].upper()}{violation.symptom[1:]}, by {means}"

    def means_at(self, history: History, violation: Violation) -> frozenset[str]:
        """For a script not yet reduced: what the guilty steps used, and what earlier ones left in force."""
        earlier = self.means_in(event for event in history.events[: violation.position] if event.ok)
        props = props_in(event.step for event in history.events[: violation.position + 1])
        return self.means_in(violation.events) | (earlier - _ORDINARY - _PATHS) | props

    def means_in(self, events: Iterable[Event]) -> frozenset[str]:
        means: set[str] = set()
        for event in events:
            means |= self.means_of(event.step)
            if event.tag.startswith("INSERT") and event.row_count > 1:
                means.add("one transaction")
            if event.others_active or event.waited:
                means.add(CONCURRENT)
        if CONCURRENT in means:
            means.discard("one transaction")
        return frozenset(means)

    def means_of_steps(self, steps: Iterable[Step]) -> frozenset[str]:
        """Those means that show in the text alone."""
        return self.means_in(Event(0, step) for step in steps)


def props_in(steps: Iterable[Step]) -> frozenset[str]:
    return frozenset(prop for step in steps if (prop := _PROPS.get(shape_of(step.sql).kind)))


def weight(means: frozenset[str]) -> int:
    """How far from a plain INSERT these means are."""
    return len(means) + len(means - _ORDINARY)


def _means_of(shape: Shape) -> set[str]:
    means = {_in_words(kind) for kind in shape.kinds - _SCAFFOLDING}
    if shape.kind == "VariableSetStmt":
        means.add(f"SET {shape.tree.get('name', 'ALL')}")
    elif shape.kind == "TransactionStmt":
        means.add("one transaction")
        means |= {"a fixed snapshot"} if "options" in shape.tree else set()
        means |= {"a savepoint"} if shape.tree["kind"] == "TRANS_STMT_SAVEPOINT" else set()
        means |= {"two-phase commit"} if "gid" in shape.tree else set()
    elif shape.tree.get("kind") == "OBJECT_COLLATION":  # one type of statement makes these and operators
        means = {"CREATE COLLATION"}
    elif "DropStmt" in shape.kinds:
        means.add("DROP")
    if "partspec" in shape.tree:
        means.add("partitions")
    elif ("inhRelations" in shape.tree and "partbound" not in shape.tree) or "AT_AddInherit" in shape.kinds:
        means = (means - {_in_words("AT_AddInherit")}) | {"inheritance"}
    if "withClause" in shape.tree:
        means.add("a writable CTE")
    return means


def _in_words(kind: str) -> str:
    words = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", kind.removesuffix("Stmt")).upper()
    return _WORDS.get(kind, words.replace("AT_", "ALTER TABLE "))
