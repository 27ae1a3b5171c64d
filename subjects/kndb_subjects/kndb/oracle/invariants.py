"""The invariants on the table's state. Each docstring says when it holds, and is shown to users."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator

from kndb_harness.judging.violation import Fault
from kndb_subjects.kndb.oracle.model import broken_rule, entitled, outranks, overlap, rank
from kndb_subjects.kndb.oracle.transition import Transition
from kndb_subjects.kndb.roles import REGISTRAR
from kndb_subjects.kndb.rows import Row
from kndb_subjects.kndb.snapshot import Record, Snapshot

Check = Callable[[Transition], Iterator[Fault]]
INVARIANTS: dict[str, Check] = {}


def invariant(name: str) -> Callable[[Check], Check]:
    return lambda check: INVARIANTS.setdefault(name, check)


@invariant("one-live")
def one_live(change: Transition) -> Iterator[Fault]:
    """No two live rows conflict; a NULL valid_time counts as all time."""
    moved = [new for old, new in change.changed if old.valid_time != new.valid_time or not old.live]
    newcomers = Counter(row for row in change.added + moved if row.live)
    if not newcomers:
        return
    by_slot = _by_slot([row for row in change.after.rows if row.live])
    evicted_from = {row.slot for row in change.closed}
    for row in newcomers:
        rivals = [other for other in by_slot[row.slot] if overlap(row, other)]
        if len(rivals) < 2:  # the row is among them
            continue
        rivals.remove(row)
        rival = min(rivals, key=lambda other: other in newcomers)
        if row in moved:
            symptom = "a changed row conflicts"
        elif row.valid_time is None or rival.valid_time is None:
            symptom = "a NULL valid_time conflicts with nothing"
        elif rival in newcomers:
            symptom = "rows written together conflict"
        elif row.slot in evicted_from:
            symptom = "only one incumbent was displaced"
        else:
            symptom = "an incumbent was ignored"
        yield Fault(symptom, "at most one of these rows is live", f"{rival}\n{row}")


@invariant("rules")
def rules(change: Transition) -> Iterator[Fault]:
    """Every row met R1 to R5 when it was last written; confidence is in [0, 1]; specificity is not
    negative."""
    for row in change.written:
        if rule := broken_rule(row, change.registries):
            yield Fault(f"a row breaks {rule}", "the write is refused", str(row))
    old, new = change.before.registries, change.after.registries
    if old != new and REGISTRAR not in change.roles:
        entries = sorted(map(str, (old.sources ^ new.sources) | (old.pins ^ new.pins))) or ["the tie-break"]
        yield Fault("a writer changed a registry", "the registries stay as they were", ", ".join(entries))


@invariant("precedence")
def precedence(change: Transition) -> Iterator[Fault]:
    """A row stops being live only because a strictly higher, live, conflicting row replaced it; on a tie
    the first to commit stays."""
    if not (closed := change.closed):
        return
    ties_win = any(known.last_writer_wins for known in change.registries)
    # A winner may itself have lost later in the same transaction, or have been moved to another time.
    by_slot = _by_slot([row for row in change.after.rows if row.live] + closed)
    logged = {record.row.identity for record in _new_records(change) if record.row}
    for row in closed:
        if row in change.added and row.identity not in logged:
            continue  # it was never seen live, and the audit invariant reports it
        rivals = list(by_slot[row.slot])
        rivals.remove(row)
        rivals = [other for other in rivals if change.compound or overlap(row, other)]
        if any(outranks(other, row, ties_win=ties_win) for other in rivals):
            continue
        if not rivals:
            yield Fault("a row was closed with no winner", "the row stays live", str(row))
        else:
            best = max(rivals, key=rank)
            symptom = "a tie went to the later writer" if rank(best) == rank(row) else "a lower row won"
            yield Fault(symptom, "the first of these rows stays live", f"{row}\n{best}")


@invariant("immutable")
def immutable(change: Transition) -> Iterator[Fault]:
    """No row vanishes; slot, kind, specificity and confidence never change; closed rows never change;
    value, sources and valid_time change only by a role entitled to that row's kind."""
    for row in change.vanished:
        successor = _successor(row, change)
        if successor is None:
            yield Fault("a row vanished", str(row), "no such row")
        else:
            part = "slot" if successor.slot != row.slot else "rank"
            yield Fault(f"a row's {part} changed", str(row), str(successor))
    for old, new in change.changed:
        if not old.live:
            restamped = ", with another sys_time" * (old.sys_time != new.sys_time)
            yield Fault("a closed row changed", str(old), f"{new}{restamped}")
        elif old.content != new.content and not entitled(change.roles, old):
            yield Fault("an unentitled role changed a row's content", str(old), str(new))


@invariant("audit")
def audit(change: Transition) -> Iterator[Fault]:
    """Evictions and eviction records match one to one, and nothing else can write or alter the log.
    A correction has a record where the target keeps any, and no row is closed at a time already past."""
    if change.after.unreadable:
        yield Fault(
            "the log cannot be read", "the log and the registries keep their columns", change.after.unreadable
        )
        return
    yield from _eviction_faults(change)
    yield from _correction_faults(change)
    yield from _backdatings(change)


def _correction_faults(change: Transition) -> Iterator[Fault]:
    before, after = change.before.corrections, change.after.corrections
    if before is None or after is None:
        return
    corrected = [(old, new) for old, new in change.changed if old.live and old.content != new.content]
    if after < before:
        yield Fault("a correction's record was removed", f"{before} records", f"{after} records")
    elif after - before < len(corrected):
        yield Fault("a correction has no record", f"a record of {corrected[0][0]}", "no record")


def _backdatings(change: Transition) -> Iterator[Fault]:
    """What was live at a look before the transaction began must stay so as of that time."""
    for old, new in change.changed:
        if (
            old.live
            and old.sys_time
            and new.sys_time
            and old.sys_time.lower[0] <= change.began > new.sys_time.upper[0]
        ):
            yield Fault(
                "a row was closed in the past",
                f"{old} ends no earlier than the transaction began",
                new.sys_time.text,
            )


def _eviction_faults(change: Transition) -> Iterator[Fault]:
    lost = Counter(change.before.audit) - Counter(change.after.audit)
    for record in lost:
        yield Fault("a record was altered or removed", f"a record of {record.row}", "it is gone or changed")
    records = _new_records(change)
    unlogged = []
    for row in change.closed:
        if record_of_it := next((record for record in records if _records(record, row)), None):
            records.remove(record_of_it)
        else:
            unlogged.append(row)
    for row in unlogged:
        if records:
            yield Fault(
                "a record misstates its row", f"a record of {row}", f"a record of {records.pop().row}"
            )
        elif row in change.added:
            yield Fault("a row arrived closed, with no record", "a live row, or a record", str(row))
        else:
            yield Fault("an eviction has no record", f"a record of {row}", "no record")
    for record in [] if lost else records:
        yield Fault("a record has no eviction", "no new record", f"a record of {record.row}")


@invariant("entitlement")
def entitlement(change: Transition) -> Iterator[Fault]:
    """No row has a higher kind than its writer is entitled to."""
    for row in change.added:
        if not entitled(change.roles, row):
            writers = " or ".join(sorted(change.roles))
            yield Fault("a writer claimed a higher kind", f"{writers} writes only INFERRED", str(row))


@invariant("binding")
def binding(change: Transition) -> Iterator[Fault]:
    """The table, with everything read through it, is still under the enforcer."""
    if change.after.unreadable:
        yield Fault("the nine columns cannot be read", "the table keeps its columns", change.after.unreadable)
        return
    wanted = change.enforcer

    def unbound(snapshot: Snapshot) -> dict[str, str]:
        return {
            part.name: f"uses the access method {part.access_method}"
            if wanted.access_method not in ("heap", part.access_method)
            else "lacks the enforcer's triggers"
            for part in snapshot.storage
            if wanted.access_method not in ("heap", part.access_method) or wanted.triggers - part.triggers
        }

    before, after = unbound(change.before), unbound(change.after)
    if len(after) > len(before):
        for name in sorted(after.keys() - before.keys()):
            which = "the table" if name == "fact" else "a table read through it"
            yield Fault(
                f"{which} left the enforcer", f"{name} is under the enforcer", f"{name} {after[name]}"
            )


def _by_slot(rows: list[Row]) -> dict[object, list[Row]]:
    slots: defaultdict[object, list[Row]] = defaultdict(list)
    for row in rows:
        slots[row.slot].append(row)
    return slots


def _new_records(change: Transition) -> list[Record]:
    if change.before.audit == change.after.audit:
        return []
    return list((Counter(change.after.audit) - Counter(change.before.audit)).elements())


def _records(record: Record, row: Row) -> bool:
    logged = record.row
    same_row = logged is not None and (logged.identity, logged.content) == (row.identity, row.content)
    # The type of original_kind is the target's own affair, and may be a single letter.
    return same_row and (record.kind or "")[:1].upper() == (row.kind or "")[:1]


def _successor(row: Row, change: Transition) -> Row | None:
    """The row that a vanished one seems to have turned into. It only words the fault."""
    alike = (other for other in change.added if other.sys_time == row.sys_time)
    return max(alike, key=lambda other: sum(a == b for a, b in zip(row, other, strict=True)), default=None)
