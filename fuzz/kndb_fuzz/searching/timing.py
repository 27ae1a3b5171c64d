"""Runs a script again under other timing, for a violation that depends on how the server's processes race.

The runner sends one step at a time, so processes race only once one of them has woken another. Usually the
waker goes on first. With a delay, it lets the other go first.
"""

from collections.abc import Iterable, Iterator
from itertools import cycle, islice

from kndb_fuzz.searching.sightings import kind_of
from kndb_harness.judging.history import History
from kndb_harness.judging.violation import Violation
from kndb_harness.running.runner import Runner
from kndb_harness.running.server import Server
from kndb_harness.servers.preload import handing_over
from kndb_harness.sql.script import Script

#: In milliseconds. A longer delay is surer on a busy machine, and a shorter one is cheaper to reduce with.
DELAYS = (0, 5, 20, 80)


def delays_for(history: History) -> tuple[int, ...]:
    """The delays worth trying. They change nothing unless a step waited for another."""
    return DELAYS if any(event.waited for event in history.events) else (0,)


def run_delayed(runner: Runner[Server], script: Script, delay: int, *, quick: bool = False) -> History:
    with handing_over(runner.server.cluster.folder, delay):
        return runner.run(script, quick=quick)


def replays(runner: Runner[Server], script: Script, count: int) -> Iterator[History]:
    """So many runs, each on a new database, with each delay in turn."""
    for delay in islice(cycle(DELAYS), count):
        yield run_delayed(runner, script, delay)


def recurrence(goal: Violation, among: Iterable[Violation], step: int | None = None) -> Violation | None:
    """The first that is of the goal's kind, and is about the step with this index if one is given."""
    for found in among:
        if kind_of(found) == kind_of(goal) and (step is None or found.events[0].index == step):
            return found
    return None
