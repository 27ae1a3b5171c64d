"""What the steps that restart, copy or inspect have shown."""

import itertools
import json
from collections.abc import Iterator, Sequence

from kndb_harness.judging.history import Event, History
from kndb_harness.judging.stability import DURABLE, READS, loss, misreadings
from kndb_harness.judging.violation import Fault, Violation
from kndb_harness.sql.incidents import Incident, incident_of
from kndb_harness.sql.script import SUPERUSER
from kndb_subjects.kndb.oracle.model import broken_rule, live_by_slot, overlap
from kndb_subjects.kndb.queries import MISFIT
from kndb_subjects.kndb.roles import REGISTRAR
from kndb_subjects.kndb.rows import Row, row_from_text
from kndb_subjects.kndb.snapshot import Snapshot

#: The invariant that each problem of epistemic.verify() is about.
_PROBLEMS = {"index": READS, "record": "audit", "conflict": "one-live", "rule": "rules", "partition": READS}


def check_probes(history: History) -> Iterator[Violation]:
    seen = history.start
    for position, event in enumerate(history.events):
        faults = [(READS, fault) for fault in misreadings(event)]
        for copy in event.copies:
            if (fault := loss(copy)) and not (
                copy.kind == Incident.SUBSCRIBE and _may_differ(history.start, history.events[: position + 1])
            ):
                faults.append((DURABLE, fault))
        if event.snapshot_rows and (fault := _split_snapshot(history.start, history.events[: position + 1])):
            faults.append(("one-live", fault))
        faults += (
            (
                _PROBLEMS.get(problem, "binding"),
                Fault(problem, "the command is refused", detail)
                if problem.startswith(MISFIT)
                else Fault(f"its own checker reports: {problem}", "nothing", detail),
            )
            for problem, detail in dict(event.complaints).items()
        )
        for name, fault in faults:
            yield Violation(name, *fault, position, (event,), seen, event.after or seen)
        seen = event.after or seen


def _states(start: Snapshot, events: Sequence[Event]) -> list[Snapshot]:
    return [start, *(event.after for event in events if event.after)]


def _may_differ(start: Snapshot, events: Sequence[Event]) -> bool:
    """A subscriber checks each live row by the registries and the tie-break that it was given at first."""
    began = next(at for at, event in enumerate(events) if incident_of(event.step.sql) == Incident.SUBSCRIBE)
    acts = [(at, event.step.role) for at, event in enumerate(events) if not incident_of(event.step.sql)]
    if any(role == SUPERUSER or (role == REGISTRAR and at > began) for at, role in acts):
        return True
    states = _states(_states(start, events[:began])[-1], events[began:])
    return any(
        state.registries != states[0].registries
        or any(row.live and broken_rule(row, [state.registries]) in ("R2", "R5") for row in state.rows)
        for state in states
    )


def _split_snapshot(start: Snapshot, events: Sequence[Event]) -> Fault | None:
    """A conflict that a transaction sees, though it has written nothing and no committed state had one."""
    try:
        pair = _conflict([row_from_text(json.loads(text or "")) for (text,) in events[-1].snapshot_rows])
    except ValueError:  # a column has another type, which `binding` reports
        return None
    if not pair or any(event.step.role == SUPERUSER for event in events):
        return None
    for state in _states(start, events):
        is_ours = state.table == start.table or state.access_method == start.access_method != "heap"
        if not is_ours or state.unreadable or _conflict(state.rows):
            return None
    return Fault(
        "an old snapshot has two conflicting live rows", "at most one is live", f"{pair[0]}\n{pair[1]}"
    )


def _conflict(rows: Sequence[Row]) -> tuple[Row, Row] | None:
    slots = live_by_slot(rows, rows)
    pairs = (pair for live in slots.values() for pair in itertools.combinations(live, 2))
    return next((pair for pair in pairs if overlap(*pair)), None)
