"""The check that holds for any table: the server answers."""

from kndb_harness.judging.history import CRASH, HANG, UNCLEAN, Event
from kndb_harness.judging.violation import Fault
from kndb_harness.results import Harm

PROGRESS = "progress"
_SYMPTOMS = {
    CRASH: "the server crashed",
    HANG: "a statement hung",
    UNCLEAN: "a session could not clean up as it ended",
}
_INTERNAL = "an internal error was raised"
_ALARM = "the server warned of a bug in C code"
_HARMS = {
    **dict.fromkeys((_SYMPTOMS[CRASH], _SYMPTOMS[HANG]), Harm.CRASH),
    **dict.fromkeys((_SYMPTOMS[UNCLEAN], _INTERNAL, _ALARM), Harm.ERROR),
}


def harm_of_breakdown(symptom: str) -> Harm:
    """Any symptom of `progress` that a subject adds is a refusal or a wait."""
    return _HARMS.get(symptom, Harm.REFUSAL)


def breakdown(event: Event, *, internal_error: bool = False, plain_locks: bool = False) -> Fault | None:
    """`internal_error` says that the subject counts the event's error as one.

    SQL too can release a lock that it does not hold: an advisory one, or that of an ON CONFLICT whose index
    expression has run another. `plain_locks` says that the script does neither.
    """
    if event.sqlstate not in _SYMPTOMS and not internal_error:
        alarm = next((text for text in event.alarms if plain_locks or not text.startswith("lock.c")), None)
        return Fault(_ALARM, "no such warning", alarm) if alarm else None
    symptom = _SYMPTOMS.get(event.sqlstate, _INTERNAL)
    return Fault(symptom, "an answer or a refusal", f"{event.sqlstate}: {event.message}")
