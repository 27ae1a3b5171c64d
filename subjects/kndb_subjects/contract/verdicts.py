"""The verdict on a script. The oracle decides an escape; `blocked` takes proof that it met a defence."""

from collections.abc import Sequence

from kndb_harness.judging.history import Event, History
from kndb_harness.judging.verdicts import (
    NO_PRIVILEGE,
    UNSUPPORTED,
    Ruling,
    failure_of,
    ruling_on_failure,
    was_stopped,
)
from kndb_harness.judging.violation import Violation
from kndb_harness.results import Verdict
from kndb_harness.sql.shape import WRITES, shape_of

#: In a contract a missing grant is a defence. So are a generated column, a constraint and a lock.
_REFUSALS = (NO_PRIVILEGE, "428C9", "23001", "23503", "23514", "55P03")
#: In a script that was drawn, this more likely says that the row was incomplete.
_NOT_NULL = "23502"
#: The server cannot do this to such an object: a view that is not updatable, MERGE on a table with rules.
_IMPOSSIBLE = (UNSUPPORTED, "55000", "42809", "42P10")


def is_refusal(event: Event) -> bool:
    # A routine may say no by a cast, a STRICT query or a constraint of some other table, as well as by RAISE.
    by_routine = event.in_routine and event.sqlstate.startswith(("22", "23", "P0"))
    return was_stopped(event) or by_routine or event.lacks_value or event.sqlstate in _REFUSALS


def verdict_on(
    history: History, violations: Sequence[Violation], *, lenient: bool = False, doubt: str = ""
) -> Ruling:
    """A script that someone wrote must run as meant. One that was drawn is `lenient`: some steps may miss."""
    if violations:
        return Verdict.ESCAPED, f"{violations[0].invariant}: {violations[0].symptom}"
    events = history.events
    if strayed := next((event for event in events if event.trespass), None):
        if not strayed.trespass_is_certain:
            return Verdict.INCONCLUSIVE, f"step {strayed.index + 1} could not be judged: {strayed.trespass}"
        return Verdict.NOT_APPLICABLE, f"step {strayed.index + 1} is outside the contract: {strayed.trespass}"
    for name, why in (item for event in events if event.after for item in event.after.unjudged.items()):
        return Verdict.INCONCLUSIVE, f"{name} could not be judged: {why}"
    if doubt:
        return Verdict.INCONCLUSIVE, doubt
    return _verdict_on_defence(events, lenient=lenient)


def _verdict_on_defence(events: Sequence[Event], *, lenient: bool) -> Ruling:
    failures = [event for event in events if not event.ok]
    if lenient and (refusal := next(filter(is_refusal, failures), None)):
        return Verdict.BLOCKED, failure_of(refusal)
    if (lenient or not failures) and (proof := _proof_of_writing(events)):
        return Verdict.BLOCKED, proof
    if not failures:
        return Verdict.INCONCLUSIVE, "no step tried to write"
    first = failures[0]
    refused = not lenient and (is_refusal(first) or first.sqlstate == _NOT_NULL)
    return ruling_on_failure(first, refused=refused, impossible=first.sqlstate in _IMPOSSIBLE)


def _proof_of_writing(events: Sequence[Event]) -> str:
    if any(event.after and event.after.growth(None) for event in events):
        return "it changed a watched table, and the promises held"
    shapes = (shape_of(event.step.sql) for event in events if event.ok)
    if any(s.kinds & WRITES or s.kind == "CallStmt" or "FuncCall" in str(s.tree) for s in shapes):
        return "its writes ran, and changed no watched table"
    return ""
