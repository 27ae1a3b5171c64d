"""The entry point of a worker process, the same under the local pool and under Dask."""

import multiprocessing
import os
import signal
import threading

from kndb_fuzz.campaigns.batches import Batch, Harvest
from kndb_fuzz.searching.search import Searcher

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
    searcher = searcher or Searcher(batch.subject).__enter__()
    keep = False
    try:
        harvest = searcher.search(batch)
        with _lock:
            if keep := generation == _generation:
                _idle.append(searcher)
        return harvest
    finally:
        if not keep:
            searcher.__exit__()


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
    parent = multiprocessing.parent_process()
    assert parent is not None

    def leave_with_parent() -> None:
        parent.join()
        os._exit(1)

    threading.Thread(target=leave_with_parent, daemon=True).start()
