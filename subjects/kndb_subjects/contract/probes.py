"""Judges `reads` and `durable` for a contract, from what the incidents of a history have shown."""

from collections.abc import Iterator

from kndb_harness.judging.history import Copy, History
from kndb_harness.judging.stability import DURABLE, READS, loss, misreadings
from kndb_harness.judging.violation import Fault, Violation
from kndb_harness.sql.incidents import RESTORES
from kndb_harness.sql.shape import NO_DDL, shape_of
from kndb_subjects.contract.state import State


def check_probes(history: History) -> Iterator[Violation]:
    """Nothing is judged past a trespass."""
    for position, event in enumerate(history.events):
        if event.trespass:
            return
        faults = [(READS, fault) for fault in misreadings(event)]
        for copy in event.copies:
            earlier = (shape_of(other.step.sql) for other in history.events[:position] if other.ok)
            if fault := _loss(copy, as_set_up=all(shape.kinds <= NO_DDL for shape in earlier)):
                faults.append((DURABLE, fault))
        for name, fault in faults:
            yield Violation(name, *fault, position, (event,), State(), State())


def _loss(copy: Copy, *, as_set_up: bool) -> Fault | None:
    """A restore's errors count only where they cost a watched row, and no actor's DDL can be behind them."""
    if copy.kind not in RESTORES or not copy.failures:
        return loss(copy)
    fault = loss(copy._replace(failures=())) if as_set_up else None
    return fault and fault._replace(observed=f"{fault.observed}, after {copy.failures[0].message}")
