"""Where to look for a cause: the enforcer's lines that its guilty steps ran, and other steps seldom do."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import Any

from kndb_fuzz.reducing.reducer import Trial
from kndb_harness.judging.violation import Violation
from kndb_harness.running.runner import Runner
from kndb_harness.sites import Site
from kndb_harness.sql.script import Script

NO_CODE = "no code of the enforcer runs for it"
_NAMED = 2


class Locator:
    def __init__(self, runner: Runner[Any], idle: Script) -> None:
        """What the last step of `idle` runs says nothing of any cause. It should only read."""
        self._runner, self._meter = runner, runner.server.meter
        self._lines: dict[Script, list[set[Site]]] = {}
        self._steps = Counter[Site]()  # how many have run each line
        self._noise: set[Site] = set()
        if self._meter:
            with runner.server.connect(options="-c search_path=pg_catalog") as admin:
                self._meter.begin(admin)
        started = self._take()
        self.run(idle)
        observer = runner.server.observer()
        observer.begin()
        observer.close()
        self._noise = started | self._lines[idle][-1] | self._take()

    def run(self, script: Script) -> Trial:
        runner, lines = self._runner, []
        runner.begin(quick=True)
        self._take()
        for step in script:
            runner.step(step)
            lines.append(self._take())
            self._steps.update(lines[-1])
        self._lines[script] = lines
        history = runner.finish()
        return Trial(script, history, runner.server.judge(history, None))

    def places(self, escapes: Sequence[tuple[Script, Violation]]) -> tuple[str, ...]:
        """For scripts that have been run, and have one cause."""
        if not (self._meter and self._meter.listings and escapes):
            return ()
        ran = [self._guilty(script, violation) for script, violation in escapes]
        if 2 * sum(map(bool, ran)) <= len(ran):
            return (NO_CODE,)
        shared = Counter(site for sites in ran for site in sites)
        functions: defaultdict[tuple[str, str], list[Site]] = defaultdict(list)
        for site in sorted(shared, key=lambda site: (-shared[site], self._steps[site], site)):
            functions[site.file, site.function].append(site)

        def promise(sites: list[Site]) -> tuple[float, ...]:
            """What most of them ran. Then a line that is theirs alone, or else a rare, busy function."""
            count = shared[sites[0]]
            is_theirs = count > 1 and 2 * count > self._steps[sites[0]]
            return -count, not is_theirs, max(self._steps[site] for site in sites) / len(sites)

        return tuple(str(sites[0]) for sites in sorted(functions.values(), key=promise)[:_NAMED])

    def _guilty(self, script: Script, violation: Violation) -> set[Site]:
        """A step that waited ran some of its code while a later one was sent."""
        lines = self._lines[script]
        last = len(lines) if any(event.waited for event in violation.events) else 0
        indexes = [
            index for event in violation.events for index in range(event.index, max(last, event.index + 1))
        ]
        return set[Site]().union(*(lines[index] for index in indexes))

    def _take(self) -> set[Site]:
        return self._meter.take() - self._noise if self._meter else set()
