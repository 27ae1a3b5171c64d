"""Turns a history and its violations into evidence that a person can check."""

from collections.abc import Sequence

from kndb_harness.judging.history import Event, History
from kndb_harness.judging.origins import failure_in, site_of
from kndb_harness.judging.violation import Violation
from kndb_harness.results import Evidence, StepRecord

_MAX_ROWS = 20
_MAX_TEXT = 2000
_MAX_PAIRED = 100
Cells = tuple[str, ...]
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
        evidence.site = str(site_of(first) or "")
        if (failed := failure_in(first)) and (crash := failed.crash):
            evidence.signal, evidence.log = crash.signal, list(crash.log)
            evidence.backtrace = [str(frame) for frame in crash.frames]
        if after is not before and not (before.unreadable or after.unreadable):
            evidence.differences, evidence.records = after.differences(before), after.records(before)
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
        str(event.site or ""),
    )


def _cut(text: str) -> str:
    return text if len(text) <= _MAX_TEXT else f"{text[:_MAX_TEXT]}... ({len(text):,} characters in all)"


def listed(rows: Sequence[object]) -> list[str]:
    lines = [_cut(str(row)) for row in rows[:_MAX_ROWS]]
    if len(rows) > _MAX_ROWS:
        lines.append(f"... and {len(rows) - _MAX_ROWS:,} more rows")
    return lines


def differing(columns: Sequence[str], old: Sequence[str], new: Sequence[str]) -> str:
    """Two versions of a row, by the columns in which they differ."""
    cells = zip(columns, old, new, strict=False)
    return "; ".join(f"{name}: {was} -> {now}" for name, was, now in cells if was != now)


def likeliest_pairs(old: Sequence[Cells], new: Sequence[Cells]) -> list[tuple[Cells, Cells]]:
    """Each row that went, with the one that came and is most like it, if half of their cells agree."""
    left, pairs = list(new[:_MAX_PAIRED]), []
    for row in old[:_MAX_PAIRED]:
        alike = [sum(a == b for a, b in zip(row, other, strict=False)) for other in left]
        if alike and 2 * max(alike) >= len(row):
            pairs.append((row, left.pop(alike.index(max(alike)))))
    return pairs
