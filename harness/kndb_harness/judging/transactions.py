"""Groups a history's events into transactions, and those by the observation that first showed their work."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from kndb_harness.judging.history import Event
from kndb_harness.sql.shape import shape_of


class Transaction(NamedTuple):
    events: list[Event]  # the last one committed it, prepared it or rolled it back
    chained_to: Sequence[Event]  # the COMMIT AND CHAIN that began it, if one did
    prepared: Sequence[Event]  # for a COMMIT PREPARED, the events of the transaction that it commits


class Interval(NamedTuple):
    """What happened between two observations."""

    positions: range  # in the history; the last event has the second observation
    transactions: list[Transaction]  # that ended in it, in order


def has_ended(event: Event) -> bool:
    """Whether the event ended its transaction. COMMIT AND CHAIN does, and starts another at once."""
    return not event.in_transaction or event.tag == "COMMIT"


def intervals(events: Iterable[Event]) -> Iterator[Interval]:
    running: defaultdict[object, list[Event]] = defaultdict(list)  # by connection
    chained: dict[object, list[Event]] = {}  # likewise
    prepared: dict[str, list[Event]] = {}  # by name
    start, ended = 0, list[Transaction]()
    for position, event in enumerate(events):
        connection = event.step.connection
        running[connection].append(event)
        if has_ended(event):
            finishes = prepared.pop(_name_in(event), []) if event.tag == "COMMIT PREPARED" else ()
            ended.append(Transaction(running.pop(connection), chained.pop(connection, ()), finishes))
            if event.tag == "PREPARE TRANSACTION":
                prepared[_name_in(event)] = ended[-1].events
            elif event.in_transaction:
                chained[connection] = [event]
        if event.after is not None:
            yield Interval(range(start, position + 1), ended)
            start, ended = position + 1, []


def _name_in(event: Event) -> str:
    return str(shape_of(event.step.sql).tree.get("gid", ""))
