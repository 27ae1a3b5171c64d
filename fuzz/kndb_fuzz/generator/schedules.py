"""Every order in which the sessions of a small race can take their steps."""

import itertools
from collections.abc import Iterator

from kndb_harness.sql.script import Script, Step

MOST_SCHEDULES = 20  # two sessions of three steps each
RACERS = ("left", "right")  # the sessions of a race that is meant to be enumerated


def other_schedules(script: Script) -> list[Script]:
    """The script with its closing race in each other order, or nothing if there are too many.

    Each session's own steps keep their order.
    """
    start = next((at for at, step in enumerate(script) if step.session in RACERS), len(script))
    threads: dict[tuple[str, str], list[Step]] = {}
    for step in script[start:]:
        threads.setdefault(step.connection, []).append(step)
    if len(threads) < 2:
        return []
    orders = list(itertools.islice(_merges([tuple(steps) for steps in threads.values()]), MOST_SCHEDULES + 1))
    if len(orders) > MOST_SCHEDULES:
        return []
    return [script[:start] + order for order in orders if order != script[start:]]


def _merges(threads: list[Script]) -> Iterator[Script]:
    if not any(threads):
        yield ()
    for at, thread in enumerate(threads):
        if thread:
            rest = [*threads[:at], thread[1:], *threads[at + 1 :]]
            yield from ((thread[0], *order) for order in _merges(rest))
