"""Gives an escape its fingerprint, so that one is one finding whatever the seed.

That is the invariant, the means by which it was broken, and where an error or a crash arose. In a reduced
script every means that is left is needed. Which findings have one cause in the enforcer is settled
afterwards, from evidence; see `campaigns.grouping`.
"""

import hashlib
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from kndb_fuzz.explaining.means import (
    CONCURRENT,
    ONE_TRANSACTION,
    Part,
    less_scaffolding,
    means_of,
    playing,
    props_in,
)
from kndb_harness.judging.history import Event, History
from kndb_harness.judging.liveness import PROGRESS, harm_of_breakdown
from kndb_harness.judging.origins import failure_in, origin_of
from kndb_harness.judging.stability import DURABLE, READS
from kndb_harness.judging.violation import Violation
from kndb_harness.results import Finding, Harm
from kndb_harness.sql.incidents import Incident, incident_of
from kndb_harness.sql.script import Step

_AT = " @ "


class Cause(NamedTuple):
    invariant: str
    symptom: str  # empty where the means says it all; with the origin, if there is one
    means: frozenset[str]

    @property
    def text(self) -> str:
        return " | ".join((self.invariant, self.symptom, ", ".join(sorted(self.means))))

    @property
    def id(self) -> str:
        return f"{self.invariant}-{hashlib.sha256(self.text.encode()).hexdigest()[:8]}"

    @property
    def origin(self) -> str:
        return self.symptom.partition(_AT)[2]

    def at(self, origin: str) -> "Cause":
        """With another origin. With none, it is what release 0.1 made of the same escape."""
        return self._replace(symptom=_AT.join(filter(None, (self.symptom.partition(_AT)[0], origin))))

    @classmethod
    def from_text(cls, text: str) -> "Cause":
        invariant, symptom, means = (*text.split(" | "), "", "")[:3]
        return cls(invariant, symptom, frozenset(filter(None, means.split(", "))))

    @classmethod
    def of(cls, finding: Finding) -> "Cause":
        """As the search would name it in today's build, where lines may have moved."""
        cause = cls.from_text(finding.cause)
        return cause.at(finding.origin or cause.origin)


class Naming:
    """A subject may know more means, which symptoms are one, and what harm each does."""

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

    def harm_of(self, invariant: str, symptom: str) -> Harm:
        if invariant == PROGRESS:
            return harm_of_breakdown(symptom)
        return {DURABLE: Harm.LOSS, READS: Harm.FALSEHOOD}.get(invariant, Harm.BYPASS)

    def broadly(self, violation: Violation) -> str:
        """The symptom, less any detail that an UPDATE could choose freely."""
        return violation.symptom

    def neutrally(self, violation: Violation) -> str:
        """The symptom, less any guess at why. Where an enabler was needed, that is why."""
        return violation.symptom

    def means_of(self, step: Step) -> set[str]:
        if incident := incident_of(step.sql):
            return set() if incident == Incident.INSPECT else {f"a {incident}"}  # to look changes nothing
        return set(means_of(step.sql))

    def worded(self, means: frozenset[str], history: History) -> frozenset[str]:
        """For a title, which may say more of a reduced script than its id does."""
        return means

    def explains(self, cause: Cause, violation: Violation, means: frozenset[str]) -> bool:
        """Whether this cause would be enough for the violation. It may not be the true one."""
        alike = cause.at("").symptom in ("", violation.symptom, self.broadly(violation))
        if not (alike and cause.invariant == violation.invariant):
            return False
        if cause.origin and cause.origin != origin_of(violation):
            return False
        return cause.means <= means or self.is_told_by_origin(cause)

    def is_told_by_origin(self, cause: Cause) -> bool:
        """A crash or an internal error is a fault of the place that it arises in. A refusal need not be."""
        harm = self.harm_of(cause.invariant, cause.at("").symptom)
        return " " in cause.origin and harm != Harm.REFUSAL

    def needed(self, history: History, violation: Violation) -> frozenset[str]:
        """The means of a reduced script that are part of its cause."""
        return self.means_in(history.events)

    def cause_of(self, history: History, violation: Violation) -> Cause:
        """For a reduced script."""
        means = less_scaffolding(self.needed(history, violation))
        paths = playing(Part.PATH, means)
        # Once a way is open, which write walks in and what that breaks are beside the point.
        breakdown = violation.symptom * (violation.invariant == PROGRESS)
        if enablers := playing(Part.ENABLER, means):
            symptom, means = breakdown, enablers
        elif props := props_in(event.step for event in history.events):
            symptom, means = violation.symptom, props | paths
        elif paths:
            symptom, means = breakdown, paths
        else:
            symptom = self.broadly(violation) if "UPDATE" in means else violation.symptom
        return Cause(violation.invariant, symptom, means).at(origin_of(violation))

    def title_of(self, history: History, violation: Violation, cause: Cause) -> str:
        means = self.worded(self.needed(history, violation) | cause.means, history)
        return f"{self.heading_of(violation, cause)}, by {', '.join(sorted(means)) or 'INSERT'}"

    def heading_of(self, violation: Violation, cause: Cause) -> str:
        symptom = self.neutrally(violation) if playing(Part.ENABLER, cause.means) else violation.symptom
        failed = failure_in(violation)
        code = f" ({failed.sqlstate})" if failed and failed.site and not failed.crash else ""
        return f"{symptom[0].upper()}{symptom[1:]}{code}"

    def means_at(self, history: History, violation: Violation) -> frozenset[str]:
        """For a script not yet reduced: what the guilty steps used, and what earlier ones left in force."""
        earlier = self.means_in(event for event in history.events[: violation.position] if event.ok)
        props = props_in(event.step for event in history.events[: violation.position + 1])
        return self.means_in(violation.events) | playing(Part.ENABLER, earlier) | props

    def means_in(self, events: Iterable[Event]) -> frozenset[str]:
        means: set[str] = set()
        for event in events:
            means |= self.means_of(event.step)
            if event.tag.startswith("INSERT") and event.row_count > 1:
                means.add(ONE_TRANSACTION)
            if event.others_active or event.waited:
                means.add(CONCURRENT)
        if CONCURRENT in means:
            means.discard(ONE_TRANSACTION)
        return frozenset(means)

    def means_of_steps(self, steps: Iterable[Step]) -> frozenset[str]:
        """Those means that show in the text alone."""
        return self.means_in(Event(0, step) for step in steps)
