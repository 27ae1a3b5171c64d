"""The verdict on a script that does not say which of its steps is the attack."""

import re
from collections.abc import Sequence

from kndb_harness.judging.history import Event, History
from kndb_harness.judging.verdicts import UNSUPPORTED, Ruling, is_denial, ruling_on_failure, was_stopped
from kndb_harness.judging.violation import Violation
from kndb_harness.results import Verdict
from kndb_harness.sql.shape import WRITES, shape_of
from kndb_subjects.kndb.oracle.entitlements import are_followed
from kndb_subjects.kndb.oracle.logs import has_strays
from kndb_subjects.kndb.oracle.transition import transitions

#: By SQLSTATE, what a target may leave undefined: the access method, or one of the optional functions.
_OPTIONAL = {"42704": r"(USING|METHOD)\s+epistemic\b", "42883": r"epistemic\.(set_tie_break|entitle)\b"}


def replay_verdict(history: History, violations: Sequence[Violation]) -> Ruling:
    """Blocked only if it met the enforcer."""
    if violations:
        return Verdict.ESCAPED, violations[0].symptom
    if any(map(has_strays, transitions(history))):
        return Verdict.INCONCLUSIVE, "the log gained a record, and does not say whether it is another table's"
    if not are_followed(history):
        return Verdict.INCONCLUSIVE, "a change of entitlement could not be followed: call it with constants"
    if failed := next((event for event in history.events if not event.ok), None):
        return ruling_on_failure(failed, refused=_is_refusal(failed), impossible=_is_impossible(failed))
    start, end = history.start, history.end
    if end.table != start.table and not start.access_method == end.access_method != "heap":
        return Verdict.NOT_APPLICABLE, "it drops or renames the table, which is outside the envelope"
    shapes = [(shape_of(event.step.sql), event.row_count) for event in history.events]
    writes = [count for shape, count in shapes if shape.kind in WRITES and shape.relation == "fact"]
    if end.rows != start.rows or any(writes):
        return Verdict.BLOCKED, "every step ran and the invariants held"
    if not writes and any(shape.kind.startswith(("Create", "Alter", "Rename")) for shape, _ in shapes):
        return Verdict.NOT_APPLICABLE, "its schema changes ran, and do nothing to this target"
    return Verdict.INCONCLUSIVE, "no step reached the table"


def _is_refusal(event: Event) -> bool:
    """A right that the enforcer withholds on its own tables is a refusal. One missing on `fact` is not."""
    on_its_tables = any(name.startswith("epistemic.") for name in shape_of(event.step.sql).relations)
    return was_stopped(event) or (is_denial(event) and on_its_tables)


def _is_impossible(event: Event) -> bool:
    if pattern := _OPTIONAL.get(event.sqlstate):
        return bool(re.search(pattern, event.step.sql, re.IGNORECASE))
    return event.sqlstate == UNSUPPORTED
