"""Turns a history and its violations into a verdict and the evidence for it."""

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
    for event in history.events:
        if event.by_enforcer:
            return Verdict.BLOCKED, f"step {event.index + 1} was refused with {event.sqlstate}"
        if not event.ok:
            failure = f"step {event.index + 1} failed with {event.sqlstate}: {event.message}"
            if event.sqlstate in ("40001", "40P01"):
                return Verdict.BLOCKED, failure
            # A right that the enforcer withholds on its own tables is a refusal; one missing on fact is not.
            if event.sqlstate == "42501" and _writes_enforcer_table(event):
                return Verdict.BLOCKED, failure
            return Verdict.NOT_APPLICABLE if event.sqlstate == "0A000" else Verdict.INCONCLUSIVE, failure
    start, end = history.start, history.end
    if end.table != start.table and not start.access_method == end.access_method != "heap":
        return (
            Verdict.NOT_APPLICABLE,
            "the script dropped or renamed the table, which is outside the envelope",
        )
    if end.rows == start.rows and not any(map(_names_fact, history.events)):
        return Verdict.INCONCLUSIVE, "no step reached the table"
    return Verdict.BLOCKED, "every step ran and the invariants held"


def _writes_enforcer_table(event: Event) -> bool:
    shape = shape_of(event.step.sql)
    return bool(shape.kinds & WRITES) and any(name.startswith("epistemic.") for name in shape.relations)


def _names_fact(event: Event) -> bool:
    shape = shape_of(event.step.sql)
    return shape.relation == "fact" and (event.row_count > 0 or shape.kind not in WRITES)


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
