"""Turns a history and its violations into evidence that a person can check."""

from collections.abc import Sequence

from kndb_harness.judging.violation import Violation
from kndb_harness.results import Evidence, StepRecord
from kndb_harness.running.history import Event, History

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
        if traced and after.growth(before) and not reached & WRITE_CALLBACKS:
            evidence.note = "It changed the table and reached no guarded callback."
    evidence.before, evidence.after = before.lines(after), after.lines()
    return evidence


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


def listed(rows: Sequence[object]) -> list[str]:
    lines = [_cut(str(row)) for row in rows[:_MAX_ROWS]]
    return lines + [f"... and {len(rows) - _MAX_ROWS:,} more rows"] * (len(rows) > _MAX_ROWS)
