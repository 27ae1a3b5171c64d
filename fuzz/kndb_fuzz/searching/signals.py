"""Runs a script, and gives the features that each of its steps showed."""

import zlib
from collections import defaultdict
from collections.abc import Collection, Hashable, Iterator

from kndb_fuzz.searching import feedback, states
from kndb_fuzz.searching.guide import Guide
from kndb_harness.running.history import History
from kndb_harness.running.runner import Runner
from kndb_harness.servers.server import Server
from kndb_harness.sql.script import Script, Step

#: `excerpts` is `behaviours`, but keeps only the steps around a new one. The others keep all that led to it.
SIGNALS = ("excerpts", "behaviours", "edges", "comparisons", "statements", "data", "locks", "schedule")
DEFAULT_SIGNALS = frozenset({"excerpts"})

#: By the index of a step.
Features = defaultdict[int, set[int]]


def _feature(signal: str, state: Hashable) -> int:
    return SIGNALS.index(signal) << 32 | zlib.crc32(repr(state).encode())


class Sensor:
    def __init__(self, runner: Runner[Server], guide: Guide) -> None:
        self._runner, self._guide = runner, guide
        self._locks = states.Locks(runner.server.cluster)

    def close(self) -> None:
        self._locks.close()

    def run(self, script: Script, signals: Collection[str]) -> tuple[History, Features]:
        features: Features = defaultdict(set)
        history = self._runner.run(self._sensed(script, signals, features), quick=True)
        if "excerpts" in signals or "behaviours" in signals:
            for event, feature in feedback.behaviours(history):
                features[event.index].add(feature)
        for event, state in states.schedules(history) if "schedule" in signals else ():
            features[event.index].add(_feature("schedule", state))
        before = history.start
        for event in history.events if "data" in signals else ():
            if event.after and not event.after.unreadable:
                for state in self._guide.states(before, event.after):
                    features[event.index].add(_feature("data", state))
                before = event.after
        return history, features

    def _sensed(self, script: Script, signals: Collection[str], features: Features) -> Iterator[Step]:
        """The runner asks for the next step only when the last has settled, which is the time to look."""
        self._code(signals)  # of the reset
        for index, step in enumerate(script):
            yield step
            features[index] |= self._code(signals)
            last = self._runner.history.events[-1:]
            if "locks" in signals and last and (last[0].others_active or last[0].index != index):
                features[index].add(_feature("locks", self._locks.now()))

    def _code(self, signals: Collection[str]) -> set[int]:
        meter, found = self._runner.server.meter, set[int]()
        for signal in ("edges", "comparisons"):
            if meter and meter.blocks and signal in signals:
                found.update(map((SIGNALS.index(signal) << 32).__or__, meter.blocks.take(signal)))
        if meter and meter.statements and "statements" in signals:
            found.update(map((SIGNALS.index("statements") << 32).__or__, meter.statements.take()))
        return found
