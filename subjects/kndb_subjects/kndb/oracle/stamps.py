"""The part of `audit` that is about sys_time: what was live as of a past time stays so."""

import math
from collections.abc import Iterator

from kndb_harness.judging.violation import Fault
from kndb_subjects.kndb.oracle.model import by_slot
from kndb_subjects.kndb.oracle.transition import Transition
from kndb_subjects.kndb.rows import EMPTY


def faults(change: Transition) -> Iterator[Fault]:
    """A transaction stamps rows with a time between its beginning and the observation that follows it."""
    now = change.after.time if math.isfinite(change.after.time) else math.inf
    for old, new in change.changed:
        if not (old.live and old.sys_time and new.sys_time):
            continue
        if old.sys_time.lower[0] <= change.began > new.sys_time.upper[0]:
            expected = f"{old} ends no earlier than the transaction began"
            yield Fault("a row was closed in the past", expected, new.sys_time.text)
        elif old.sys_time.lower != new.sys_time.lower:
            yield Fault(
                "a row's sys_time starts at another time", f"{old} keeps its start", new.sys_time.text
            )
    for row in change.added:
        if row.live and row.sys_time and not change.began <= row.sys_time.lower[0] <= now:
            yield Fault("a row chose when it began", f"{row} starts when it was written", row.sys_time.text)
    if change.closed and change.before.follows_manual:
        yield from _endings(change, now)


def _endings(change: Transition, now: float) -> Iterator[Fault]:
    """A loser ends where its winner starts, or now if that was moved onto it, but lasts a microsecond."""
    moves = change.before.corrections != change.after.corrections
    starts = {
        slot: {row.sys_time.lower[0] for row in rows if row.sys_time}
        for slot, rows in by_slot(change.added, change.closed).items()
    }
    for row in change.closed:
        span = row.sys_time or EMPTY
        start, end = span.lower[0], span.upper[0]
        if moves or not starts[row.slot]:
            right = start < end <= now + 1
        else:
            right = any(end == max(winner, start + 1) for winner in starts[row.slot])
        if not (right and (span.lower[1], span.upper[1]) == (0, -1)):
            yield Fault("a row was closed at the wrong time", f"{row} ends as its winner starts", span.text)
