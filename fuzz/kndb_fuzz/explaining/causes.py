"""Gives an escape its fingerprint, so that one is one finding whatever the seed.

That is the invariant, the techniques by which it was broken, and where an error or a crash arose. In a
reduced script every technique that is left is needed. Which findings have one cause in the enforcer is
settled afterwards, from evidence; see `campaigns.grouping`.
"""

import hashlib
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from kndb_fuzz.explaining.techniques import (
    CONCURRENT,
    ONE_TRANSACTION,
    UPDATE,
    Category,
    Technique,
    Techniques,
    from_labels,
    in_category,
    own_objects_in,
    techniques_of,
    without_prerequisites,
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
    symptom: str  # empty where the techniques say it all; with the origin, if there is one
    techniques: Techniques

    @property
    def text(self) -> str:
        return " | ".join((self.invariant, self.symptom, ", ".join(sorted(self.techniques))))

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
        invariant, symptom, techniques = (*text.split(" | "), "", "")[:3]
        return cls(invariant, symptom, from_labels(filter(None, techniques.split(", "))))

    @classmethod
    def of(cls, finding: Finding) -> "Cause":
        """As the search would name it in today's build, where lines may have moved."""
        cause = cls.from_text(finding.cause)
        return cause.at(finding.origin or cause.origin)


class Naming:
    """A subject may know more techniques, which symptoms are one, and what harm each does."""

    def __init__(self, gravity: Sequence[str]) -> None:
        """When one commit breaks several invariants, the earliest in `gravity` stands for the rest."""
        self.gravity = gravity

    def chief_violations(self, violations: Sequence[Violation]) -> list[Violation]:
        """The gravest violation of each occasion, in the order of the script."""
        chiefs: dict[object, Violation] = {}
        ranked = sorted(violations, key=lambda v: (v.position, self.gravity.index(v.invariant), v.symptom))
        for violation in ranked:
            chiefs.setdefault(self.occasion_of(violation), violation)
        return list(chiefs.values())

    def occasion_of(self, violation: Violation) -> object:
        """What the violations that count as one have in common: by default, their commit."""
        return violation.position

    def harm_of(self, invariant: str, symptom: str) -> Harm:
        if invariant == PROGRESS:
            return harm_of_breakdown(symptom)
        return {DURABLE: Harm.LOSS, READS: Harm.FALSEHOOD}.get(invariant, Harm.BYPASS)

    def broad_symptom(self, violation: Violation) -> str:
        """The symptom, less any detail that an UPDATE could choose freely."""
        return violation.symptom

    def neutral_symptom(self, violation: Violation) -> str:
        """The symptom, less any guess at why. Where an enabler was needed, that is why."""
        return violation.symptom

    def techniques_of(self, step: Step) -> set[Technique]:
        """An inspection is none, as it changes nothing."""
        if incident := incident_of(step.sql):
            return set() if incident == Incident.INSPECT else {Technique(f"a {incident}")}
        return set(techniques_of(step.sql))

    def techniques_for_title(self, techniques: Techniques, history: History) -> Techniques:
        """The techniques to name in a title, which may say more than the id does."""
        return techniques

    def explains(self, cause: Cause, violation: Violation, techniques: Techniques) -> bool:
        """Whether this cause would be enough for the violation. It may not be the true one."""
        alike = cause.at("").symptom in ("", violation.symptom, self.broad_symptom(violation))
        if not (alike and cause.invariant == violation.invariant):
            return False
        if cause.origin and cause.origin != origin_of(violation):
            return False
        return cause.techniques <= techniques or self.is_told_by_origin(cause)

    def is_told_by_origin(self, cause: Cause) -> bool:
        """A crash or an internal error is a fault of the place that it arises in. A refusal need not be."""
        harm = self.harm_of(cause.invariant, cause.at("").symptom)
        return " " in cause.origin and harm != Harm.REFUSAL

    def needed(self, history: History, violation: Violation) -> Techniques:
        """The techniques of a reduced script that are part of its cause."""
        return self.techniques_in(history.events)

    def cause_of(self, history: History, violation: Violation) -> Cause:
        """The fingerprint of a violation in a reduced script."""
        techniques = without_prerequisites(self.needed(history, violation))
        paths = in_category(Category.WRITE_PATH, techniques)
        # After an enabler any write would do, so the write and its symptom are left out of the cause.
        breakdown = violation.symptom if violation.invariant == PROGRESS else ""
        if enablers := in_category(Category.ENABLER, techniques):
            symptom, techniques = breakdown, enablers
        elif own_objects := own_objects_in(event.step for event in history.events):
            symptom, techniques = violation.symptom, own_objects | paths
        elif paths:
            symptom, techniques = breakdown, paths
        else:
            symptom = self.broad_symptom(violation) if UPDATE in techniques else violation.symptom
        return Cause(violation.invariant, symptom, techniques).at(origin_of(violation))

    def title_of(self, history: History, violation: Violation, cause: Cause) -> str:
        techniques = self.techniques_for_title(self.needed(history, violation) | cause.techniques, history)
        return f"{self.heading_of(violation, cause)}, by {', '.join(sorted(techniques)) or 'INSERT'}"

    def heading_of(self, violation: Violation, cause: Cause) -> str:
        is_enabled = in_category(Category.ENABLER, cause.techniques)
        symptom = self.neutral_symptom(violation) if is_enabled else violation.symptom
        failed = failure_in(violation)
        code = f" ({failed.sqlstate})" if failed and failed.site and not failed.crash else ""
        return f"{symptom[0].upper()}{symptom[1:]}{code}"

    def techniques_at(self, history: History, violation: Violation) -> Techniques:
        """For a script not yet reduced: what the guilty steps used, and what earlier ones left in force."""
        earlier = self.techniques_in(event for event in history.events[: violation.position] if event.ok)
        own_objects = own_objects_in(event.step for event in history.events[: violation.position + 1])
        return self.techniques_in(violation.events) | in_category(Category.ENABLER, earlier) | own_objects

    def techniques_in(self, events: Iterable[Event]) -> Techniques:
        techniques: set[Technique] = set()
        for event in events:
            techniques |= self.techniques_of(event.step)
            if event.tag.startswith("INSERT") and event.row_count > 1:
                techniques.add(ONE_TRANSACTION)
            if event.others_active or event.waited:
                techniques.add(CONCURRENT)
        if CONCURRENT in techniques:
            techniques.discard(ONE_TRANSACTION)
        return frozenset(techniques)

    def techniques_of_steps(self, steps: Iterable[Step]) -> Techniques:
        """The techniques that show in the SQL alone, without running it."""
        return self.techniques_in(Event(0, step) for step in steps)
