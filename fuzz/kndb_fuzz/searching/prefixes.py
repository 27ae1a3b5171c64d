"""The beginnings of a script that are worth going on from."""

from collections.abc import Iterator, Mapping, Set

from kndb_harness.running.history import History
from kndb_harness.sql.script import Script

_MOST_OF_A_SCRIPT = 3


def prefixes(
    script: Script, history: History, novel: Mapping[int, Set[int]], end: int
) -> Iterator[tuple[Script, frozenset[int]]]:
    """For the steps that showed the most that is `novel`, all that led up to each, and what it showed.

    Nothing from the step `end` on is kept. The features of the other steps come with no script.
    """
    events = {event.index: event for event in history.events}
    quiet = {index for index, event in events.items() if not (event.in_transaction or event.others_active)}
    # A statement that failed by itself left nothing behind, and would only cost time.
    idle = {index for index in quiet if not events[index].ok and (not index or index - 1 in quiet)}
    best = sorted(novel, key=lambda index: -len(novel[index]))[:_MOST_OF_A_SCRIPT]
    for index, features in novel.items():
        # Open transactions are seen out, or nothing that follows would be committed and judged.
        last = min((later for later in quiet if later >= index), default=len(script) - 1)
        steps = (step for n, step in enumerate(script[: last + 1]) if n == index or n not in idle)
        yield tuple(steps) if index in best and last < end else (), frozenset(features)
