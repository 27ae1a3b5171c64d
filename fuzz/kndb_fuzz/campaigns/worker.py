"""The entry point of a worker process, the same under the local pool and under Dask."""

import contextlib
import dataclasses
import multiprocessing
import os
import signal
import threading
import time

from kndb_fuzz.searching.batches import Batch, Harvest
from kndb_fuzz.searching.search import Searcher
from kndb_harness.servers.cores import keep_to_one_core

_USUAL_START_SECONDS = 5
# A searcher keeps its server from one batch to the next. A Dask worker may run several batches at once.
_lock = threading.Lock()
_idle: list[Searcher] = []
_generation = 0


def run_batch(batch: Batch) -> Harvest:
    with _lock:
        generation = _generation
        searcher = next((idle for idle in _idle if idle.subject == batch.subject), None)
        if searcher:
            _idle.remove(searcher)
    began = time.monotonic()
    searcher = searcher or Searcher(batch.subject).__enter__()
    loading = max(0.0, time.monotonic() - began - _USUAL_START_SECONDS)
    with contextlib.ExitStack() as stopping:
        stopping.push(searcher)
        harvest = searcher.search(dataclasses.replace(batch, deadline=batch.deadline + loading))
        harvest.loading = loading
        with _lock:
            if generation == _generation:
                _idle.append(searcher)
                stopping.pop_all()
    return harvest


def release() -> None:
    """Stop the idle servers now, and the busy ones when their batch ends."""
    global _generation
    with _lock:
        _generation += 1
        while _idle:
            _idle.pop().__exit__()


def prepare_local_process() -> None:
    """The campaign decides what a signal means, and a worker never outlives it."""
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_IGN)
    keep_to_one_core()
    parent = multiprocessing.parent_process()
    assert parent is not None

    def leave_with_parent() -> None:
        parent.join()
        os._exit(1)

    threading.Thread(target=leave_with_parent, daemon=True).start()
