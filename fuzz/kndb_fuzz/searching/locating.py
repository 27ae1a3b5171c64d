"""Where to look for a cause: the enforcer's lines that its guilty steps ran, and other steps seldom do."""

import math
import re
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
_MOST = 0.7  # of the guilty steps; a line that fewer ran is not what they have in common
_AS_GOOD = 0.72  # of the highest suspicion; smaller differences come from which scripts happened to be run
_CALL = re.compile(r"(\w+)\s*\(")


class Locator:
    def __init__(self, runner: Runner[Any], idle: Script) -> None:
        """What `idle` runs after its first step says nothing of any cause. That step alone may write."""
        self._runner, self._meter = runner, runner.server.meter
        self._lines: dict[Script, list[set[Site]]] = {}
        self._steps = Counter[Site]()  # how many have run each line
        self._noise: set[Site] = set()
        if self._meter:
            with runner.server.connect(options="-c search_path=pg_catalog") as admin:
                self._meter.begin(admin)
        self.run(idle)
        observer = runner.server.observer()
        observer.begin()
        observer.close()
        self._noise = self._take().union(*self._lines[idle][1:])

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
        """The most suspect lines for scripts that have one cause. Each must have been run."""
        if not (self._meter and self._meter.listings and escapes):
            return ()
        ran = [self._guilty(script, violation) for script, violation in escapes]
        if 2 * sum(map(bool, ran)) <= len(ran):
            return (NO_CODE,)
        shared = Counter(site for sites in ran for site in sites)
        most = _MOST * max(shared.values())
        functions: defaultdict[tuple[str, str], list[Site]] = defaultdict(list)
        for site in sorted(shared):
            functions[site.file, site.function].append(site)

        def suspicion(site: Site) -> float:
            """Ochiai's measure: high if most of the guilty steps ran it, and few others."""
            return shared[site] / math.sqrt(len(ran) * self._steps[site]) if shared[site] >= most else 0

        def telling(sites: list[Site]) -> Site:
            """A line that several of them run and few others do, or else the first that every call runs."""
            theirs = [site for site in sites if 1 < shared[site] > self._steps[site] / 2]
            return max((max(sites, key=self._steps.__getitem__), *theirs), key=suspicion)

        texts = {listing.name: listing.text.split("\n") for listing in self._meter.listings}
        names = {name for _, name in functions}

        def callees(sites: list[Site]) -> int:
            text = " ".join(texts[site.file][site.line - 1] for site in sites)
            return len(names.intersection(_CALL.findall(text)))

        found = {telling(sites): callees(sites) for sites in functions.values()}
        enough = _AS_GOOD * max(map(suspicion, found))
        # A check that is missing belongs in the function that directs the others, and not in a helper.
        ranked = sorted(found, key=lambda site: (-min(suspicion(site), enough), -found[site], site))
        rarest = sorted(found, key=lambda site: (-suspicion(site), -found[site], site))
        return tuple(map(str, dict.fromkeys((ranked[0], *rarest))))[:_NAMED]

    def _guilty(self, script: Script, violation: Violation) -> set[Site]:
        """The lines that the guilty steps ran. One that waited ran some while later steps were sent."""
        lines = self._lines[script]
        last = len(lines) if any(event.waited for event in violation.events) else 0
        spans = (lines[event.index : max(last, event.index + 1)] for event in violation.events)
        return {site for span in spans for sites in span for site in sites}

    def _take(self) -> set[Site]:
        return self._meter.take() - self._noise if self._meter else set()
