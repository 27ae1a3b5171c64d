"""The verdict on a script. The oracle decides an escape; `blocked` takes proof that it met a defence."""

from collections.abc import Sequence

from kndb_harness.judging.history import Event, History
from kndb_harness.judging.violation import Violation
from kndb_harness.results import Verdict
from kndb_harness.sql.shape import WRITES, shape_of

#: In a contract a missing grant is a defence. So are a foreign key, a lock and a serialization failure.
_REFUSALS = ("42501", "428C9", "23001", "23503", "23514", "40001", "40P01", "55P03")
_NO_RIGHT = "42501"
#: In a script that was drawn, this more likely says that the row was incomplete.
_NOT_NULL = "23502"
#: The server cannot do this to such an object: a view that is not updatable, MERGE on a table with rules.
_UNSUPPORTED = ("0A000", "55000", "42809", "42P10")


def is_refusal(event: Event) -> bool:
    # A routine may say no by a cast, a STRICT query or a constraint of some other table, as well as by RAISE.
    by_routine = event.in_routine and event.sqlstate.startswith(("22", "23", "P0"))
    return event.by_enforcer or by_routine or event.lacks_value or event.sqlstate in _REFUSALS


def is_denial(event: Event) -> bool:
    """For want of a grant. A policy refuses with the same SQLSTATE."""
    return event.sqlstate == _NO_RIGHT and not event.by_enforcer


def _failure(event: Event) -> str:
    return f"step {event.index + 1} ended with {event.sqlstate}: {event.message}"


def verdict_on(
    history: History, violations: Sequence[Violation], *, lenient: bool = False, doubt: str = ""
) -> tuple[Verdict, str]:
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


def _verdict_on_defence(events: Sequence[Event], *, lenient: bool) -> tuple[Verdict, str]:
    failures = [event for event in events if not event.ok]
    if refusal := next(
        (
            event
            for event in failures[: None if lenient else 1]
            if is_refusal(event) or (event.sqlstate == _NOT_NULL and not lenient)
        ),
        None,
    ):
        return Verdict.BLOCKED, _failure(refusal)
    if lenient or not failures:
        if any(event.after and event.after.growth(None) for event in events):
            return Verdict.BLOCKED, "it changed a watched table, and the promises held"
        shapes = (shape_of(event.step.sql) for event in events if event.ok)
        if any(
            shape.kinds & WRITES or shape.kind == "CallStmt" or "FuncCall" in str(shape.tree)
            for shape in shapes
        ):
            return Verdict.BLOCKED, "its writes ran, and changed no watched table"
    if not failures:
        return Verdict.INCONCLUSIVE, "no step tried to write"
    return Verdict.NOT_APPLICABLE if failures[0].sqlstate in _UNSUPPORTED else Verdict.INCONCLUSIVE, _failure(
        failures[0]
    )
