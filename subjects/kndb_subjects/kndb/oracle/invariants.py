"""The invariants on the table's state. Each docstring says when it holds, and is shown to users."""

from collections.abc import Callable, Collection, Iterator

from kndb_harness.judging.violation import Fault
from kndb_subjects.kndb.oracle import logs, stamps
from kndb_subjects.kndb.oracle.model import (
    broken_rule,
    by_slot,
    entitled,
    live_by_slot,
    outranks,
    overlap,
    overlapping,
    rank,
)
from kndb_subjects.kndb.oracle.transition import Transition
from kndb_subjects.kndb.roles import REGISTRAR
from kndb_subjects.kndb.rows import Row
from kndb_subjects.kndb.snapshot import Snapshot, Storage

Check = Callable[[Transition], Iterator[Fault]]
INVARIANTS: dict[str, Check] = {}
_MOST_DESCRIBED = 20  # faulty rows of one commit, where to word each takes a search of all the others


def invariant(name: str) -> Callable[[Check], Check]:
    return lambda check: INVARIANTS.setdefault(name, check)


@invariant("one-live")
def one_live(change: Transition) -> Iterator[Fault]:
    """No two live rows conflict; a NULL valid_time counts as all time."""
    moved = [new for old, new in change.changed if old.valid_time != new.valid_time or not old.live]
    if not (newcomers := dict.fromkeys(row for row in change.added + moved if row.live)):
        return
    live = live_by_slot(change.after.rows, newcomers)
    if not (crowded := {row for rows in live.values() if len(rows) > 1 for row in overlapping(rows)}):
        return
    for row in [row for row in newcomers if row in crowded][:_MOST_DESCRIBED]:
        rivals = [other for other in live[row.slot] if overlap(row, other)]
        rivals.remove(row)
        rival = min(rivals, key=lambda other: other in newcomers)
        symptom = "a changed row conflicts" if row in moved else _how_they_met(row, rival, newcomers, change)
        yield Fault(symptom, "at most one of these rows is live", f"{rival}\n{row}")


def _how_they_met(row: Row, rival: Row, newcomers: Collection[Row], change: Transition) -> str:
    """The symptom of a new row that conflicts with another."""
    if row.valid_time is None or rival.valid_time is None:
        return "a NULL valid_time conflicts with nothing"
    if rival in newcomers:
        return "rows written together conflict"
    if any(loser.slot == row.slot for loser in change.closed):
        return "only one incumbent was displaced"
    return "an incumbent was ignored"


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
    slots = by_slot([*(row for row in change.after.rows if row.live), *reversed(closed)], closed)
    logged = {record.row.identity for record in change.records if record.row}

    def beats(other: Row, row: Row) -> bool:
        return outranks(other, row, ties_win=ties_win) and (change.compound or overlap(row, other))

    winner: Row | None = None  # of the last row; one write often closes many
    for row in closed:
        if row.identity not in logged and row in change.added:
            continue  # it was never seen live, and the audit invariant reports it
        if winner and winner != row and winner.slot == row.slot and beats(winner, row):
            continue
        others = list(slots[row.slot])
        others.remove(row)
        if not (winner := next((other for other in others if beats(other, row)), None)):
            yield _unfair_loss(row, [other for other in others if change.compound or overlap(row, other)])


def _unfair_loss(row: Row, rivals: list[Row]) -> Fault:
    """The fault of a row that was closed, though none of its rivals outranks it."""
    if not rivals:
        return Fault("a row was closed with no winner", "the row stays live", str(row))
    best = max(rivals, key=rank)
    symptom = "a tie went to the later writer" if rank(best) == rank(row) else "a lower row won"
    return Fault(symptom, "the first of these rows stays live", f"{row}\n{best}")


@invariant("immutable")
def immutable(change: Transition) -> Iterator[Fault]:
    """No row vanishes; slot, kind, specificity and confidence never change; closed rows never change;
    value, sources and valid_time change only by a role entitled to that row's kind."""
    for row in change.vanished[:_MOST_DESCRIBED]:
        successor = _successor(row, change)
        if successor is None:
            yield Fault("a row vanished", str(row), "no such row")
        else:
            part = "slot" if successor.slot != row.slot else "rank"
            yield Fault(f"a row's {part} changed", str(row), str(successor))
    for old, new in change.changed:
        if not old.live:
            restamped = ", with another sys_time" if old.sys_time != new.sys_time else ""
            yield Fault("a closed row changed", str(old), f"{new}{restamped}")
        elif old.content != new.content and not entitled(change.roles, old, change.registries_for(new)):
            yield Fault("an unentitled role changed a row's content", str(old), str(new))
    for old, new in change.changed if change.only_inserts else ():
        before, after = change.before.extra_of(old), change.after.extra_of(new)
        if before and after and before != after:
            yield Fault("an eviction changed the table's own columns", f"{old} with {before}", after)


@invariant("audit")
def audit(change: Transition) -> Iterator[Fault]:
    """Evictions and eviction records match one to one, and nothing else can write or alter the log.
    A correction has a record where the target keeps any, and what was live as of a past time stays so."""
    if change.after.unreadable:
        yield Fault(
            "the log cannot be read", "the log and the registries keep their columns", change.after.unreadable
        )
        return
    yield from logs.eviction_faults(change)
    yield from logs.correction_faults(change)
    yield from stamps.faults(change)


@invariant("entitlement")
def entitlement(change: Transition) -> Iterator[Fault]:
    """No row has a higher kind than its writer was entitled to as it wrote the row."""
    for row in change.added:
        if not entitled(change.roles, row, change.registries_for(row)):
            writers = " or ".join(sorted(change.roles))
            yield Fault("a writer claimed a higher kind", f"{writers} writes no {row.kind} row", str(row))


@invariant("binding")
def binding(change: Transition) -> Iterator[Fault]:
    """The table, with everything read through it, is still under the enforcer."""
    if change.after.unreadable:
        yield Fault("the nine columns cannot be read", "the table keeps its columns", change.after.unreadable)
        return
    old, new, wanted = change.before, change.after, change.enforcer
    if (old.storage, old.access_method) == (new.storage, new.access_method):
        return
    before, after = _unbound(old, wanted), _unbound(new, wanted)
    if "heap" != wanted.access_method == old.access_method != new.access_method:
        # A partitioned table has no storage.
        after.setdefault("fact", f"uses the access method {new.access_method}")
    if len(after) > len(before):
        for name in sorted(after.keys() - before.keys()):
            which = "the table" if name == "fact" else "a table read through it"
            yield Fault(
                f"{which} left the enforcer", f"{name} is under the enforcer", f"{name} {after[name]}"
            )


def _unbound(snapshot: Snapshot, enforcer: Storage) -> dict[str, str]:
    """The relations that hold the table's rows and are not under the enforcer, each with how."""
    found = {}
    for part in snapshot.storage:
        if enforcer.access_method not in ("heap", part.access_method):
            found[part.name] = f"uses the access method {part.access_method}"
        elif enforcer.triggers - part.triggers:
            found[part.name] = "lacks the enforcer's triggers"
    return found


def _successor(row: Row, change: Transition) -> Row | None:
    """The row that a vanished one seems to have turned into. It only words the fault."""
    alike = (other for other in change.added if other.sys_time == row.sys_time)
    return max(alike, key=lambda other: sum(a == b for a, b in zip(row, other, strict=True)), default=None)
