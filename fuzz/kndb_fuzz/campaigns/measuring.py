"""Campaigns for measurements: with no corpus, no files and no report."""

import contextlib
import threading
from collections.abc import Iterator

from kndb_fuzz.campaigns.campaign import Budget, Campaign
from kndb_fuzz.campaigns.pools import InlinePool, LocalPool
from kndb_fuzz.campaigns.state import State
from kndb_fuzz.subject import Subject
from kndb_harness.results import Finding


def findings(
    subject: Subject, state: State, seconds: float, *, guided: bool = False, jobs: int = 0
) -> Iterator[Finding]:
    """In this process, unless `jobs` asks for workers."""
    with contextlib.closing(LocalPool(jobs) if jobs else InlinePool()) as pool:
        campaign = Campaign(subject, state, guided=guided)
        for new in campaign.run(pool, Budget(seconds), threading.Event()):
            yield from new
        campaign.snapshot()
        if campaign.lost_batches:
            raise RuntimeError(f"A batch failed, so the measurement is void: {campaign.lost_batches[0]}")
