"""The whole claims benchmark, as sections of a report."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed

from kndb_bench.claims import collapse, edits, entitlement, forgery, seeds
from kndb_bench.claims.dataset import Dataset
from kndb_bench.claims.replay import Replay, Replays, Run, replay
from kndb_bench.claims.synthetic import edit_chains
from kndb_bench.claims.trace import build_trace
from kndb_bench.lab import Lab
from kndb_bench.systems import System
from kndb_harness.results import Section


class Claims:
    def __init__(self, datasets: Sequence[Dataset], systems: Sequence[System] = forgery.SYSTEMS) -> None:
        self._datasets, self._systems, self._chains = datasets, systems, edit_chains()
        wanted = (
            *forgery.runs(datasets, systems),
            *entitlement.runs(datasets, systems),
            *edits.runs(self._chains, systems),
        )
        self.runs = list(dict.fromkeys(wanted))

    def replay_all(self, lab: Lab, jobs: int, advance: Callable[[], None]) -> Replays:
        """Each run has a database of its own, so they cannot affect one another."""

        def play(run: Run) -> Replay:
            return replay(lab, run.system, build_trace(run.dataset, run.attack))

        pool = ThreadPoolExecutor(jobs)
        try:
            futures = {pool.submit(play, run): run for run in self.runs}
            replays = {}
            for future in as_completed(futures):
                replays[futures[future]] = future.result()
                advance()
            return replays
        finally:
            # After an error or Ctrl-C, replays under way end when the lab stops their servers.
            pool.shutdown(wait=False, cancel_futures=True)

    def sections(self, replays: Replays) -> list[Section]:
        datasets, systems = self._datasets, self._systems
        sections = [
            forgery.section(datasets, systems, replays),
            collapse.section(datasets),
            seeds.section(datasets),
            *entitlement.sections(datasets, systems, replays),
            edits.section(self._chains, systems, replays),
        ]
        return [section for section in sections if any(table.rows for table in section.tables)]
