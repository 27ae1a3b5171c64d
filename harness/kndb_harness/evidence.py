"""Turns a history and its violations into a verdict and the evidence for it."""

import re
from collections.abc import Sequence

from kndb_harness.history import Event, History, Snapshot
from kndb_harness.oracle import Violation
from kndb_harness.results import Evidence, StepRecord, Verdict
from kndb_harness.shape import WRITES, shape_of

_MAX_ROWS = 20
_MAX_TEXT = 2000
#: The callbacks in which the access method settles writes.
WRITE_CALLBACKS = frozenset(
    {"tuple_insert", "multi_insert", "tuple_update", "tuple_delete", "tuple_insert_speculative"}
)


def evidence_of(history: History, violations: Sequence[Violation], *, traced: bool = False) -> Evidence:
    """Without a violation, the rows are those before the last step that could commit, and at the end."""
    snapshots = [history.start, *(event.after for event in history.events if event.after)]
    evidence = Evidence(steps=[_record(event) for event in sorted(history.events, key=lambda e: e.index)])
    before, after = snapshots[-2:] if len(snapshots) > 1 else snapshots * 2
    if violations:
        first = violations[0]
        before, after = first.before, first.after
        evidence.expected, evidence.observed = first.expected, first.observed
        reached = {callback for event in first.events for callback in event.callbacks}
        if traced and before.rows != after.rows and not reached & WRITE_CALLBACKS:
            evidence.note = "It changed the table and reached no guarded callback."
    evidence.before, evidence.after = _lines(before), _lines(after)
    return evidence


def replay_verdict(history: History, violations: Sequence[Violation]) -> tuple[Verdict, str]:
    """For a script that does not say which step is the attack: blocked only if it met the enforcer."""
    if violations:
        return Verdict.ESCAPED, violations[0].symptom
    if failed := next((event for event in history.events if not event.ok), None):
        return _verdict_on_failure(
            failed
        ), f"step {failed.index + 1} ended with {failed.sqlstate}: {failed.message}"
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


def _verdict_on_failure(event: Event) -> Verdict:
    shape = shape_of(event.step.sql)
    # A right that the enforcer withholds on its own tables is a refusal; one missing on fact is not.
    withheld = event.sqlstate == "42501" and any(name.startswith("epistemic.") for name in shape.relations)
    if event.by_enforcer or withheld or event.sqlstate in ("40001", "40P01"):
        return Verdict.BLOCKED
    # What is undefined here is the access method, or one of the optional functions.
    optional = {"42704": r"(USING|METHOD)\s+epistemic\b", "42883": r"epistemic\.(set_tie_break|entitle)\b"}
    lacking = event.sqlstate in optional and re.search(
        optional[event.sqlstate], event.step.sql, re.IGNORECASE
    )
    return Verdict.NOT_APPLICABLE if lacking or event.sqlstate == "0A000" else Verdict.INCONCLUSIVE


def _record(event: Event) -> StepRecord:
    step = event.step
    data = (
        f"{len(step.copy_data)} bytes of binary data" if isinstance(step.copy_data, bytes) else step.copy_data
    )
    return StepRecord(
        step.session,
        step.role,
        _cut(step.sql),
        event.sqlstate,
        data and _cut(data),
        _cut(event.message),
        event.waited,
        list(event.callbacks),
    )


def _cut(text: str) -> str:
    return text if len(text) <= _MAX_TEXT else f"{text[:_MAX_TEXT]}... ({len(text):,} characters in all)"


def _lines(snapshot: Snapshot) -> list[str]:
    if snapshot.unreadable:
        return [f"unreadable: {snapshot.unreadable}"]
    lines = [_cut(str(row)) for row in snapshot.rows[:_MAX_ROWS]]
    lines += [f"... and {len(snapshot.rows) - _MAX_ROWS:,} more rows"] * (len(snapshot.rows) > _MAX_ROWS)
    return lines + [f"eviction records: {len(snapshot.audit)}"] * bool(snapshot.audit)
