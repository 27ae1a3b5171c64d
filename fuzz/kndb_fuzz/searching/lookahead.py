"""Draws and parses the next scripts early, in time that would be spent waiting."""

import collections
from collections.abc import Iterator

from kndb_harness.sql.script import Script
from kndb_harness.sql.shape import shape_of


class Lookahead(Iterator[Script]):
    """The same scripts in the same order, however many of them are prepared."""

    def __init__(self, scripts: Iterator[Script], depth: int) -> None:
        self._scripts, self._depth = scripts, depth
        self._ready: collections.deque[Script] = collections.deque()

    def __next__(self) -> Script:
        return self._ready.popleft() if self._ready else next(self._scripts)

    def prepare(self) -> bool:
        """One more. False if there are no more, or enough are ready."""
        if len(self._ready) >= self._depth or (script := next(self._scripts, None)) is None:
            return False
        for step in script:
            shape_of(step.sql)
        self._ready.append(script)
        return True
