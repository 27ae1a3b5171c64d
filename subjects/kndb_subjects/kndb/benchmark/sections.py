"""Runs the trials of each part over the seeds, and sets the medians beside their bars."""

import math
import multiprocessing
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from statistics import median
from typing import Any, TypeVar

from kndb_fuzz.campaigns.worker import prepare_local_process
from kndb_harness.errors import InputError
from kndb_harness.results import Section, Stats, Table
from kndb_subjects.kndb.benchmark import trials
from kndb_subjects.kndb.guards import guards_of
from kndb_subjects.kndb.subject import Subject
from kndb_subjects.kndb.targets import Target

T = TypeVar("T")
_HISTORICAL = ("multi_insert", "update", "delete", "speculative")
#: Mutants that no script of the fuzzer's can tell from the whole build.
_UNREACHABLE = {
    ("paper", "speculative"): "paper builds no index to arbitrate with, so it is measured on hardened",
    ("paper", "wal_annotation"): "it is not load-bearing",
}


def against(bar: str, met: bool) -> str:
    return f"{bar}: {'met' if met else 'missed'}"


def measures(title: str, rows: list[list[str]], note: str = "") -> Table:
    """Each row is a measure, its value, and how that stands against its bar if it has one."""
    return Table(title, ["measure", "value", "bar"], rows, note)


@dataclass(frozen=True)
class Bench:
    seeds: Sequence[int]
    seconds: float | None  # None for each part's own limit
    jobs: int  # trials at a time
    builds: Sequence[str]
    guards: Sequence[str]
    pg_config: Path | None
    on_trial: Callable[[int, int], None]  # told how many are done, of how many
    mutants: int = 20  # for the mutation score

    def kills(self) -> Section:
        limit, tables = self.seconds or 300, []
        for build in self.builds:
            names = [
                g for g in guards_of(build) if (build, g) not in _UNREACHABLE and g in (self.guards or [g])
            ]
            trials_of = [
                (self._subject(build, guard), seed, limit, False) for guard in names for seed in self.seeds
            ]
            outcomes, rows = iter(self.each(trials.time_to_kill, trials_of)), []
            for guard in names:
                times = [next(outcomes) for _ in self.seeds]
                seconds = [math.inf if time is None else time for time in times]
                bar = 60 if guard in _HISTORICAL else 300
                shown = (median(seconds), max(seconds))
                cells = [f"{time:.1f}" if time < math.inf else f"over {limit:g}" for time in shown]
                rows.append([guard, *cells, against(f"{bar} s", median(seconds) <= bar)])
            left_out = " ".join(
                f"{g} is left out: {why}." for (b, g), why in _UNREACHABLE.items() if b == build
            )
            columns = ["guard removed", "median", "slowest seed", "bar"]
            tables.append(Table(f"Seconds to kill each mutant of {build}", columns, rows, left_out))
        return Section("kills", "Mutants", self._method(), tables)

    def causes(self) -> Section:
        limit = self.seconds or 600
        states = self.each(trials.campaign, [(self._subject("paper"), seed, limit) for seed in self.seeds])
        found = [[finding for finding in state.findings if not finding.flaky] for state in states]
        causes = median(map(len, found))
        invariants = median(len({finding.invariant for finding in findings}) for findings in found)
        steps = median(median([finding.steps for finding in findings] or [math.inf]) for findings in found)
        ids = [{finding.id for finding in findings} for findings in found]
        rows = [
            ["distinct causes", f"{causes:g}", against("12", causes >= 12)],
            ["invariants broken", f"{invariants:g}", against("6", invariants >= 6)],
            ["steps in the median reproducer", f"{steps:g}", against("4", steps <= 4)],
            ["causes that every seed found", str(len(set.intersection(*ids))), ""],
            ["causes that any seed found", str(len(set.union(*ids))), ""],
            ["flaky findings, all seeds", str(sum(f.flaky for state in states for f in state.findings)), ""],
            ["judged statements a second", f"{median(_rate(state.stats) for state in states):,.0f}", ""],
        ]
        return Section("causes", "Causes", self._method(), [measures(f"On paper, in {limit:g} s", rows)])

    def rate(self) -> Section:
        """One trial at a time, whatever --jobs says, as these need the machine to themselves."""
        limit, subject = self.seconds or 30, self._subject("hardened")
        alone, paired, peers = [], [], []
        for seed in self.seeds:
            alone.append(trials.campaign(subject, seed, limit, 1).stats)
            paired.append(trials.campaign(subject, seed, limit, 2).stats)
            if peer := trials.sqlsmith(subject, seed, limit):
                peers.append(peer)
        reach = median(one.reached_target / max(1, one.statements) for one in alone)
        scaling = median(_rate(two) / _rate(one) for one, two in zip(alone, paired, strict=True))
        rate = median(map(_rate_at_work, alone))
        rows = [
            ["judged statements a second", f"{rate:,.0f}", ""],
            ["share that reached the target", f"{reach:.0%}", against("60%", reach >= 0.6)],
            ["two workers against one", f"{scaling:.2f}", against("1.7", scaling >= 1.7)],
        ]
        if peers:
            peer_rate = median(peer[0] for peer in peers)
            ratio = f"{rate / peer_rate:.2f}" if peer_rate else "it ran nothing"
            rows += [
                ["sqlsmith: statements a second", f"{peer_rate:,.0f}", ""],
                ["sqlsmith: share that are writes", f"{median(peer[1] for peer in peers):.0%}", ""],
                ["our rate against sqlsmith's", ratio, against("3", 0 < 3 * peer_rate <= rate)],
            ]
        note = "" if peers else "sqlsmith is not on PATH, so there is no peer to compare with."
        method = f"{self._method()} Neither rate counts the start of its server."
        return Section("rate", "Rate", method, [measures(f"On hardened, in {limit:g} s", rows, note)])

    def spending(self) -> Section:
        """Where the time goes on a target that is full of holes."""
        limit = self.seconds or 180
        subjects = self._subject("paper"), self._subject("hardened")
        states = self.each(trials.campaign, [(s, seed, limit) for seed in self.seeds for s in subjects])
        papers, hardened = states[::2], states[1::2]
        share = median(paper.stats.reducing_seconds / paper.stats.worker_seconds for paper in papers)
        ratio = median(_rate(p.stats) / _rate(h.stats) for p, h in zip(papers, hardened, strict=True))
        clean = median(1 - paper.stats.broken_cases / max(1, paper.stats.cases) for paper in papers)
        waiting = median(sum(s.waiting for s in paper.sightings) for paper in papers)
        rows = [
            ["share of the time spent reducing", f"{share:.0%}", against("25%", share <= 0.25)],
            ["rate against that on hardened", f"{ratio:.2f}", against("0.75", ratio >= 0.75)],
            ["scripts that met no hole", f"{clean:.0%}", ""],
            ["findings", f"{median(len(paper.findings) for paper in papers):g}", ""],
            ["reductions", f"{median(sum(s.reduced for s in p.sightings) for p in papers):g}", ""],
            ["violations left waiting", f"{waiting:g}", ""],
        ]
        table = measures(f"On paper, in {limit:g} s", rows)
        return Section("spending", "Where the time goes", self._method(), [table])

    def _subject(self, build: str, *without: str) -> Subject:
        return Subject(Target(build, without), self.pg_config)

    def _method(self) -> str:
        return f"No corpus, one worker, median of the seeds {', '.join(map(str, self.seeds))}."

    def each(self, trial: Callable[..., T], arguments: list[tuple[Any, ...]]) -> list[T]:
        context = multiprocessing.get_context("spawn")
        pool = ProcessPoolExecutor(self.jobs, context, initializer=prepare_local_process)
        try:
            outcomes = []
            for outcome in pool.map(trial, *zip(*arguments, strict=True)):
                outcomes.append(outcome)
                self.on_trial(len(outcomes), len(arguments))
            return outcomes
        finally:
            for process in multiprocessing.active_children():
                process.kill()
            pool.shutdown(cancel_futures=True)


def _rate(stats: Stats) -> float:
    if not stats.statements:
        raise InputError("A trial ended before its first statement. Give it a longer --time.")
    return stats.statements / stats.seconds


def _rate_at_work(stats: Stats) -> float:
    return stats.statements / stats.worker_seconds if stats.worker_seconds else 0
