"""Hands out batches, merges what comes back, and stops for a stated reason."""

import collections
import contextlib
import functools
import math
import random
import threading
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import BrokenExecutor
from dataclasses import dataclass

from kndb_fuzz.campaigns.pools import InlinePool, LocalPool, Pending, Pool
from kndb_fuzz.campaigns.state import State
from kndb_fuzz.campaigns.totals import Lines, Seen
from kndb_fuzz.explaining import feedback
from kndb_fuzz.explaining.causes import Cause
from kndb_fuzz.searching.batches import Batch, Harvest
from kndb_fuzz.searching.steering import Tally
from kndb_fuzz.subject import Subject
from kndb_harness.errors import InputError, ServerError, SetupError
from kndb_harness.results import Finding, Stats
from kndb_harness.sql.script import Script, format_script, parse_script

_BATCH_CASES = 20
_PARENTS = 24
_MAX_KEPT = 1000
_MAX_KEPT_BYTES = 20_000
_MAX_FEATURES = 100_000
_MAX_EXAMINED = 5_000
_CREDIT_PER_CASE = 2  # runs of the reducer, each about an eighth of a case
_MAX_CREDIT = 500
_REDUCING_SHARE = 0.16  # of a time limit; well under a quarter, as some reductions never wait
_SAMPLING_SHARE = 0.1  # of the time so far; beyond it, only what nothing explains is reduced
_LEAST_ALLOWANCE = 10.0  # seconds, or a short run would end with nothing to show
_WATCHDOG_SECONDS = 600
_MAX_FAILURES_IN_A_ROW = 3

_parsed = functools.lru_cache(maxsize=_MAX_KEPT)(parse_script)


@dataclass(frozen=True)
class Budget:
    seconds: float = math.inf
    cases: float = math.inf


class Campaign:
    """Harvests are merged in the order in which their batches went out, so a seed fixes the outcome."""

    def __init__(
        self,
        subject: Subject,
        state: State,
        *,
        corpus: Sequence[Script] = (),
        guided: bool = False,
        leads: Sequence[Script] = (),
        stops_at_escape: bool = False,
    ) -> None:
        """With `stops_at_escape` it makes no findings, and leaves the scripts that escape in `escapes`."""
        self._stops_at_escape = stops_at_escape
        self.escapes: list[Script] = []
        self._seen = Seen(state, subject.cast)
        self._leads = (*leads, *self._seen.leads)
        self.script_causes: dict[tuple[Script, str], str] = {}  # by lead and invariant: its cause
        self._words = Tally()
        self._this_run = Stats()
        self.subject, self.state, self.corpus, self.guided = subject, state, corpus, guided
        self.stopped = ""
        self.lost_batches: list[str] = []
        self.failed = False
        self.fraction = 0.0
        self._features = set(state.features)
        self._examined = dict.fromkeys(state.examined)
        self._credit = 0
        self._lines = Lines(state)

    def run(self, pool: Pool, budget: Budget, stop: threading.Event) -> Iterator[list[Finding]]:
        """Yields after each batch, with the findings that it added."""
        began, earlier, sent, failures = time.monotonic(), self.state.stats.seconds, 0, 0
        first_case = self.state.stats.cases
        loading = 0.0
        flying: collections.deque[Pending] = collections.deque()

        def elapsed() -> float:
            return time.monotonic() - began - loading

        while not stop.is_set():
            # With several workers, one slow batch must not leave the others idle.
            depth = 1 if pool.size() == 1 else 3 * pool.size()
            while len(flying) < depth and sent < budget.cases and elapsed() < budget.seconds:
                # The first batches are small, as they find the most and each should know what the last found.
                cases = int(min(_BATCH_CASES, 3 * (self.state.batches + 1), budget.cases - sent))
                deadline = time.time() + budget.seconds - elapsed()
                flying.append(pool.submit(self._batch(cases, deadline, budget.seconds * pool.size())))
                sent += cases
            if not flying:
                self.stopped = f"the {'case' if sent >= budget.cases else 'time'} limit was reached"
                return
            try:
                harvest = _await(flying.popleft(), stop)
                failures, loading = 0, max(loading, harvest.loading if harvest else 0)
            except (InputError, SetupError):
                raise
            except Exception as error:  # a worker died or hung: the campaign goes on without its batch
                self.lost_batches.append(f"{type(error).__name__}: {error}")
                # A death may be anyone's doing. An error in the worker may have cost us a finding.
                self.failed |= not isinstance(error, BrokenExecutor)
                if (failures := failures + 1) >= _MAX_FAILURES_IN_A_ROW:
                    self.stopped, self.failed = "the workers kept failing", True
                    return
                flying.clear()
                pool.restart()
                sent, harvest = self.state.stats.cases - first_case, None
            self.state.stats.seconds = earlier + elapsed()
            done = self.state.stats.cases - first_case
            self.fraction = min(1, max(elapsed() / budget.seconds, done / budget.cases))
            yield self._merge(harvest) if harvest else []
        self.stopped = "it was interrupted"

    def snapshot(self) -> State:
        self.state.features, self.state.examined = sorted(self._features), list(self._examined)
        self._lines.save()
        self._seen.save()
        return self.state

    def _batch(self, cases: int, deadline: float, worker_seconds: float) -> Batch:
        """The next batch to hand out. With no time limit, no clock bears on what it may reduce."""
        state, spent = self.state, self._this_run.reducing_seconds
        allowance = max(_LEAST_ALLOWANCE, _REDUCING_SHARE * worker_seconds) - spent
        samples = math.isinf(worker_seconds) or spent < _SAMPLING_SHARE * self._this_run.worker_seconds
        state.batches += 1
        seed = f"{state.seed}/{state.batches}"
        rng = random.Random(f"parents {seed}")
        parents = [_parsed(text) for text in rng.sample(state.kept, min(len(state.kept), _PARENTS))]
        parents += rng.sample(self.corpus, min(len(self.corpus), _PARENTS // 3))
        self._credit += cases * _CREDIT_PER_CASE
        causes = tuple(Cause.of(finding).text for finding in state.findings)
        features, examined = frozenset(self._features), frozenset(self._examined)
        leads, self._leads = self._leads, ()
        return Batch(
            self.subject,
            seed,
            cases,
            deadline,
            tuple(parents),
            features,
            causes,
            examined,
            self._credit if samples else 0,
            leads,
            wants_listings=not self._lines.listings,
            stops_at_escape=self._stops_at_escape,
            allowance=allowance,
            shunned=self._words.shunned(),
            keeps=self.guided,
        )

    def _merge(self, harvest: Harvest) -> list[Finding]:
        state = self.state
        feedback.add(state.stats, harvest.stats)
        feedback.add(self._this_run, harvest.stats)
        self._seen.merge(harvest)
        self._words.add(harvest.words)
        self.script_causes |= harvest.script_causes
        self._credit = max(-_MAX_CREDIT, min(_MAX_CREDIT, self._credit - harvest.reduction_runs))
        self._examined |= dict.fromkeys(sorted(harvest.examined))
        for signature in list(self._examined)[:-_MAX_EXAMINED]:
            del self._examined[signature]
        for script, features in harvest.novel:
            if not features <= self._features and len(self._features) < _MAX_FEATURES:
                self._features |= features
                if self.guided and script and len(text := format_script(script)) <= _MAX_KEPT_BYTES:
                    with contextlib.suppress(InputError):  # a step with a syntax error cannot be read back
                        _parsed(text)
                        state.kept.append(text)
        del state.kept[:-_MAX_KEPT]
        state.stats.features = len(self._features)
        self._lines.merge(harvest)
        self.escapes += filter(None, [harvest.escape])
        # Another worker may have found some of them meanwhile.
        causes, ids = set(map(Cause.of, state.findings)), {finding.id for finding in state.findings}
        new = [found for found in harvest.findings if Cause.of(found) not in causes and found.id not in ids]
        began = state.stats.seconds - harvest.stats.seconds
        for finding in new:
            finding.found_after = round(max(0, began + finding.found_after), 2)
        state.findings += new
        return new


def measured_findings(
    subject: Subject, state: State, seconds: float, *, guided: bool = False, jobs: int = 0
) -> Iterator[Finding]:
    """A campaign with no corpus, files or report. It runs in this process, unless `jobs` asks for workers."""
    with contextlib.closing(LocalPool(jobs) if jobs else InlinePool()) as pool:
        campaign = Campaign(subject, state, guided=guided)
        for new in campaign.run(pool, Budget(seconds), threading.Event()):
            yield from new
        campaign.snapshot()
        if campaign.lost_batches:
            raise RuntimeError(f"A batch failed, so the measurement is void: {campaign.lost_batches[0]}")


def _await(pending: Pending, stop: threading.Event) -> Harvest | None:
    """Waits for a batch's harvest. Gives None if told to stop first."""
    deadline = time.monotonic() + _WATCHDOG_SECONDS
    while not stop.is_set():
        try:
            return pending(0.2)
        except TimeoutError:
            if time.monotonic() > deadline:
                raise ServerError(f"a batch gave no answer in {_WATCHDOG_SECONDS} s") from None
    return None
