"""Two checks that hold for any table: every plan reads the same, and what is committed stays."""

from collections.abc import Callable, Iterator
from typing import Any

from kndb_harness.judging.violation import Fault
from kndb_harness.running.history import Event
from kndb_harness.sql.incidents import Incident, incident_of

READS, DURABLE = "reads", "durable"
DESCRIPTIONS = {
    READS: "A query gives the same rows by every plan: sequential, index, index-only, bitmap, parallel.",
    DURABLE: "What was committed is the same after a restart, after a crash, and after a dump and restore.",
}
#: How two observations differ, as what was expected and what was seen; None if they do not.
Difference = Callable[[Any, Any], tuple[str, str] | None]
_OCCASIONS = {Incident.RESTART: "a restart", Incident.CRASH: "a crash", Incident.RESTORE: "a restore"}


def misreadings(event: Event) -> Iterator[Fault]:
    for query, answers in event.readings:
        (first, wanted), *others = answers.items()
        for plan, answer in others:
            if answer not in (wanted, wanted.partition(" at ")[0]):  # an index-only scan only counts
                yield Fault(f"{plan} gives other rows", f"{query[:200]}: {wanted} by {first}", answer)
                return


def losses(event: Event, difference: Difference, *, has_code: bool) -> Iterator[Fault]:
    """An owner can make any table's dump fail, or act as it loads. That is no fault of the enforcer's."""
    incident = incident_of(event.step.sql)
    if incident not in _OCCASIONS or event.before is None or event.before.unreadable:
        return
    occasion, after = _OCCASIONS[incident], event.after
    if incident == Incident.RESTORE:
        if event.copy is None or has_code or not all(own for _, own in event.copy.failures):
            return
        after = event.copy.state
        for message, _ in event.copy.failures[:1]:
            yield Fault("the enforcer refuses its own dump", "the dump restores", message)
            return
    if after is not None and (found := difference(event.before, after)):
        yield Fault(f"{occasion} changed what was committed", *found)
