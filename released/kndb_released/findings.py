"""Causes, statistics and reproducers, by KNDB's naming."""

from collections.abc import Iterable
from pathlib import Path
from typing import Self

from kndb_fuzz.campaigns import output
from kndb_fuzz.explaining import causes, techniques
from kndb_fuzz.reducing.reducer import Trial
from kndb_fuzz.searching import reproducer
from kndb_harness.judging.history import History
from kndb_harness.judging.violation import Violation
from kndb_harness.results import Finding, Stats
from kndb_harness.sql.script import Script
from kndb_subjects.kndb import naming
from kndb_subjects.kndb.guide import Guide
from kndb_subjects.kndb.naming import NAMING
from kndb_subjects.kndb.subject import Subject
from kndb_subjects.kndb.targets import DEFAULT_TARGET, Target

_ANY_TARGET = Subject(Target(DEFAULT_TARGET))

attacker_in = naming.attacker_in
chief_violations, title_of = NAMING.chief_violations, NAMING.title_of
means_at, means_in, means_of_steps = NAMING.techniques_at, NAMING.techniques_in, NAMING.techniques_of_steps
props_in = techniques.own_objects_in


class Cause(causes.Cause):
    def __new__(cls, invariant: str, symptom: str, means: Iterable[str]) -> Self:
        return super().__new__(cls, invariant, symptom, techniques.from_labels(means))

    @property
    def means(self) -> frozenset[str]:
        return self.techniques

    def explains(self, violation: Violation, means: frozenset[str]) -> bool:
        return NAMING.explains(self, violation, techniques.from_labels(means))


def weight(means: frozenset[str]) -> int:
    return techniques.weight(techniques.from_labels(means))


def cause_of(history: History, violation: Violation) -> Cause:
    return Cause(*NAMING.cause_of(history, violation))


def count(history: History, stats: Stats) -> None:
    Guide().count(history, stats)


def finding_of(
    script: Script,
    history: History,
    violation: Violation,
    cause: causes.Cause,
    *,
    target: str,
    flaky: bool,
    traced: bool,
) -> Finding:
    labelled = Subject(Target(target, sql_file=Path()))  # only its label is used, which may be any text
    trial = Trial(script, history, [violation])
    return reproducer.finding_of(
        trial, violation, cause, subject=labelled, guide=Guide(), flaky=flaky, traced=traced
    )


def isolation_spec(script: Script) -> str | None:
    return reproducer.isolation_spec(script, _ANY_TARGET)


def save_finding(finding: Finding, folder: Path) -> None:
    output.save_finding(finding, folder, _ANY_TARGET)
