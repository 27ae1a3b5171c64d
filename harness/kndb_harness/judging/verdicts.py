"""What the verdicts of every subject have in common. Only proof that a defence was met makes `blocked`."""

from kndb_harness.judging.history import Event
from kndb_harness.results import Verdict

#: A verdict, and the reason for it.
Ruling = tuple[Verdict, str]
NO_PRIVILEGE = "42501"
UNSUPPORTED = "0A000"
_CONFLICTS = ("40001", "40P01")  # a serialization failure, a deadlock


def was_stopped(event: Event) -> bool:
    """Whether the enforcer or a concurrent transaction refused the step. A subject may count more."""
    return event.by_enforcer or event.sqlstate in _CONFLICTS


def is_denial(event: Event) -> bool:
    """Whether the step failed for want of a grant. A policy refuses with the same SQLSTATE."""
    return event.sqlstate == NO_PRIVILEGE and not event.by_enforcer


def failure_of(event: Event) -> str:
    return f"step {event.index + 1} ended with {event.sqlstate}: {event.message}"


def ruling_on_failure(event: Event, *, refused: bool, impossible: bool) -> Ruling:
    """`impossible` says that the target cannot do what the step asks. Any other failure proves nothing."""
    if refused:
        return Verdict.BLOCKED, failure_of(event)
    return Verdict.NOT_APPLICABLE if impossible else Verdict.INCONCLUSIVE, failure_of(event)
