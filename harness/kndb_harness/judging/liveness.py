"""The check that holds for any table: the server answers."""

from kndb_harness.judging.violation import Fault
from kndb_harness.running.history import CRASH, HANG, UNCLEAN, Event

PROGRESS = "progress"
_SYMPTOMS = {
    CRASH: "the server crashed",
    HANG: "a statement hung",
    UNCLEAN: "a session could not clean up as it ended",
}


def breakdown(event: Event, *, internal_error: bool = False) -> Fault | None:
    """`internal_error` says that the subject counts the event's error as one."""
    if event.sqlstate not in _SYMPTOMS and not internal_error:
        return None
    symptom = _SYMPTOMS.get(event.sqlstate, "an internal error was raised")
    return Fault(symptom, "an answer or a refusal", f"{event.sqlstate}: {event.message}")
