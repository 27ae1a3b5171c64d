"""Where a violation that is an error or a crash arose. Two that arose in different places are not one."""

from kndb_harness.judging.history import CRASH, HANG, Event
from kndb_harness.judging.liveness import PROGRESS
from kndb_harness.judging.violation import Violation
from kndb_harness.sites import Site


def failure_in(violation: Violation) -> Event | None:
    """The step whose failure is the violation, if it is one."""
    events = violation.events if violation.invariant == PROGRESS else ()
    return next((event for event in events if not event.ok and event.sqlstate != HANG), None)


def site_of(violation: Violation) -> Site | None:
    if (event := failure_in(violation)) and event.crash:
        return event.crash.culprit or next(iter(event.crash.frames), None)
    return event.site if event else None


def origin_of(violation: Violation) -> str:
    """Such as "XX000 at heapam.c:4120" or "SIGSEGV in close_row". Empty for any other violation.

    A crash goes by its function, as the line at which bad memory is first touched can vary.
    """
    if (event := failure_in(violation)) is None:
        return ""
    site = site_of(violation)
    if event.sqlstate == CRASH and event.crash:
        return " in ".join(filter(None, (event.crash.signal, site and site.function)))
    return f"{event.sqlstate} at {site.file}:{site.line}".replace("|", "_") if site else ""
