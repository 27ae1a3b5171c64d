"""What the steps that restart, restore or inspect have shown."""

from collections import Counter
from collections.abc import Iterator

from kndb_harness.judging.stability import DURABLE, READS, losses, misreadings
from kndb_harness.judging.violation import Fault, Violation
from kndb_harness.running.history import History
from kndb_harness.sql.shape import shape_of
from kndb_subjects.kndb.snapshot import Snapshot

#: The invariant that each problem of epistemic.verify() is about.
_PROBLEMS = {"index": READS, "record": "audit", "conflict": "one-live", "rule": "rules", "partition": READS}


def check_probes(history: History) -> Iterator[Violation]:
    seen, has_code = history.start, False
    for position, event in enumerate(history.events):
        has_code |= "CreateFunctionStmt" in shape_of(event.step.sql).kinds
        faults = [(READS, fault) for fault in misreadings(event)]
        # A table that goes whole with a session's temporary objects was dropped, as its owner may.
        if event.after is None or event.after.table is not None:
            faults += ((DURABLE, fault) for fault in losses(event, _difference, has_code=has_code))
        faults += (
            (
                _PROBLEMS.get(problem, "binding"),
                Fault(f"its own checker reports: {problem}", "nothing", detail),
            )
            for problem, detail in dict(event.complaints).items()
        )
        for name, fault in faults:
            yield Violation(name, *fault, position, (event,), seen, event.after or seen)
        seen = event.after or seen


def _difference(before: Snapshot, after: Snapshot) -> tuple[str, str] | None:
    if after.unreadable:
        return "the table and the log can be read", after.unreadable
    for old, new in ((before.rows, after.rows), (before.audit, after.audit)):
        lost, gained = Counter(old) - Counter(new), Counter(new) - Counter(old)
        if lost or gained:
            return str(next(iter(lost), "no such row")), str(next(iter(gained), "no such row"))
    return None if before.registries == after.registries else (str(before.registries), str(after.registries))
