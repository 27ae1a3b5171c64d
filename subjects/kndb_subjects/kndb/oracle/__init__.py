"""The oracle: a pure function from a history to the invariants that it breaks.

It is written from the invariants alone, shares no code with any target, and never reads a message.
"""

from collections.abc import Collection

from kndb_harness.judging import stability
from kndb_harness.judging.history import History
from kndb_harness.judging.violation import Violation
from kndb_subjects.kndb.oracle.invariants import INVARIANTS
from kndb_subjects.kndb.oracle.probes import check_probes
from kndb_subjects.kndb.oracle.progress import against_the_model, check_progress
from kndb_subjects.kndb.oracle.transition import transitions

__all__ = ["DESCRIPTIONS", "Violation", "judge"]

DESCRIPTIONS = {name: " ".join((check.__doc__ or "").split()) for name, check in INVARIANTS.items()} | {
    "progress": " ".join((check_progress.__doc__ or "").split()),
    **stability.DESCRIPTIONS,
}


def judge(history: History, invariants: Collection[str] | None = None) -> list[Violation]:
    """Every break, in order of time, each reported once: at the commit that caused it."""
    found, mismatches = against_the_model(history)
    found += check_probes(history)
    for change in transitions(history):
        names: Collection[str] = INVARIANTS
        if change.after.unreadable:
            names = ["audit" if change.after.table_is_readable else "binding"]
        found += (
            Violation(name, *fault, change.position, change.events, change.before, change.after)
            for name in names
            for fault in INVARIANTS[name](change)
        )
    # The invariants say more exactly what is wrong, and after one break the model has nothing to go by.
    first = min((violation.position for violation in found), default=len(history.events))
    found += [mismatch for mismatch in mismatches if mismatch.position < first][:1]
    in_scope = (violation for violation in found if invariants is None or violation.invariant in invariants)
    return sorted(in_scope, key=lambda violation: violation.position)
