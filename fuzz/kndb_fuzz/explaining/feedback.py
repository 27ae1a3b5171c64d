"""What a history contributes to the statistics, and which behaviours it showed."""

import functools
import zlib
from collections.abc import Collection, Iterator

from kndb_harness.judging.history import Event, History
from kndb_harness.results import Stats
from kndb_harness.sql.script import Script
from kndb_harness.sql.shape import WRITES, shape_of

#: The fields of `Stats` that are about a whole run. Each of the others is a count, or counts by name.
_NOT_ADDED = ("seconds", "features", "never_reached", "excluded_kinds")


def count(history: History, stats: Stats, reached_target: int) -> None:
    stats.cases += 1
    stats.statements += len(history.events)
    stats.reached_target += reached_target
    for event in history.events:
        for kind in shape_of(event.step.sql).kinds:
            stats.statement_kinds[kind] = stats.statement_kinds.get(kind, 0) + 1
            if event.ok:
                stats.succeeded_kinds[kind] = stats.succeeded_kinds.get(kind, 0) + 1
        for callback in event.callbacks:
            stats.callbacks[callback] = stats.callbacks.get(callback, 0) + 1
        for _, excuse in event.inspections:
            stats.inspections += 1
            if excuse:
                stats.unread[excuse] = stats.unread.get(excuse, 0) + 1


def add(total: Stats, part: Stats) -> None:
    for name in vars(part).keys() - _NOT_ADDED:
        ours, theirs = getattr(total, name), getattr(part, name)
        if isinstance(theirs, dict):
            ours |= {key: ours.get(key, 0) + number for key, number in theirs.items()}
        else:
            setattr(total, name, ours + theirs)


def reached(history: History, tables: Collection[str]) -> int:
    """Statements that committed a change to a watched table, or that the enforcer refused."""
    total, seen = sum(event.by_enforcer for event in history.events), history.start
    uncommitted: dict[object, int] = {}
    saved: dict[object, int] = {}  # how many there were at each savepoint
    committed = 0
    for event in history.events:
        connection, shape = event.step.connection, shape_of(event.step.sql)
        pending, name = uncommitted.get(connection, 0), shape.tree.get("savepoint_name")
        if name and event.tag == "SAVEPOINT":
            saved[connection, name] = pending
        elif event.tag == "ROLLBACK":
            pending = saved.get((connection, name), 0)
        elif event.ok and event.row_count > 0 and shape.kind in WRITES and shape.relation in tables:
            pending += 1
        uncommitted[connection] = pending
        if not event.in_transaction:
            writes = uncommitted.pop(connection)
            committed += writes if event.ok else 0
        if event.after:
            # A wrapper reports no row count, but if the table changed then something wrote.
            if event.after.growth(seen) is not None:
                total += max(committed, 1)
            committed, seen = 0, event.after
    return total


def excerpt(script: Script, history: History, novel: Collection[int]) -> Script:
    """The part of a script worth keeping for the new behaviour at the steps `novel`.

    That is the last such step that is more than a plain write, its surroundings, and the definitions and
    settings before it. Plain writes come cheaply from the strategies, and replaying them finds nothing.
    """
    events = {event.index: event for event in history.events}

    def is_plain(event: Event) -> bool:
        return shape_of(event.step.sql).kind in WRITES and not (event.in_transaction or event.others_active)

    def is_quiet(index: int) -> bool:
        return index not in events or not (events[index].in_transaction or events[index].others_active)

    if (first := max((index for index in novel if not is_plain(events[index])), default=None)) is None:
        return ()
    last = first
    while not is_quiet(last):
        last += 1
    while not is_quiet(first - 1):
        first -= 1
    earlier = [events[index] for index in range(first) if index in events and events[index].ok]
    seeds = [event for event in earlier if is_plain(event)][-1:]
    passing = (*WRITES, "TransactionStmt", "SelectStmt")
    context = [event for event in earlier if shape_of(event.step.sql).kind not in passing]
    return (*(event.step for event in (*context[-6:], *seeds)), *script[first : last + 1])


def behaviours(history: History) -> Iterator[tuple[Event, int]]:
    """For each step, a hash of its shape, role, callbacks and outcome."""
    before = history.start
    for event in history.events:
        effect = ""
        if event.after:
            grew = event.after.growth(before)
            effect = f"{grew is not None} {[max(-1, min(n, 2)) for n in grew or ()]}"
            before = event.after
        # A statement that failed on a name, a right or an aborted transaction showed nothing of the target.
        if event.by_enforcer or not event.sqlstate.startswith(("42", "25")):
            shape = shape_of(event.step.sql)
            outcome = (event.sqlstate, effect, event.waited, event.others_active)
            yield event, _hashed(shape.kind, shape.kinds, event.step.role, event.callbacks, outcome)


@functools.lru_cache(maxsize=1 << 14)
def _hashed(kind: str, kinds: frozenset[str], *rest: object) -> int:
    return zlib.crc32(repr((kind, sorted(kinds), *rest)).encode())
