"""One break of one invariant."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from kndb_harness.judging.history import Event


class Fault(NamedTuple):
    symptom: str  # one of a few fixed phrases, so that like breaks can be grouped
    expected: str
    observed: str


@dataclass(frozen=True, slots=True)
class Violation:
    invariant: str
    symptom: str
    expected: str
    observed: str
    position: int  # in the history's events, of the step after which it showed
    events: tuple[Event, ...]  # the steps of the transactions that caused it
    before: Any  # the two Observations that it lies between
    after: Any
