"""Where batches run: processes on this machine, or the workers of a Dask scheduler."""

import concurrent.futures
import contextlib
import multiprocessing
import sys
import time
from collections.abc import Callable
from concurrent.futures import Future, ProcessPoolExecutor
from multiprocessing.context import SpawnContext, SpawnProcess
from types import ModuleType
from typing import Any, Protocol

import psutil

from kndb_fuzz.campaigns.worker import prepare_local_process, release, run_batch
from kndb_fuzz.searching.batches import Batch, Harvest
from kndb_harness.errors import InputError

#: Waits up to so many seconds for a batch's harvest, and raises TimeoutError if it is not ready.
Pending = Callable[[float], Harvest]


class Pool(Protocol):
    def size(self) -> int: ...
    def submit(self, batch: Batch) -> Pending: ...
    def restart(self) -> None: ...
    def close(self) -> None: ...


class InlinePool:
    """Runs each batch in this process, when its harvest is asked for."""

    def size(self) -> int:
        return 1

    def submit(self, batch: Batch) -> Pending:
        return lambda _: run_batch(batch)

    def close(self) -> None:
        release()

    restart = close


class _Worker(SpawnProcess):
    def start(self) -> None:
        """Hides the caller's script, which a spawned process would otherwise run again as it starts."""
        script = sys.modules["__main__"]
        sys.modules["__main__"] = ModuleType("__main__")
        try:
            super().start()
        finally:
            sys.modules["__main__"] = script


class _Spawning(SpawnContext):
    """A fork would hold the keepers' pipes open."""

    Process = _Worker


class LocalPool:
    def __init__(self, jobs: int) -> None:
        self._jobs = jobs
        self._start()

    def size(self) -> int:
        return self._jobs

    def submit(self, batch: Batch) -> Pending:
        try:
            return self._executor.submit(run_batch, batch).result
        except concurrent.futures.BrokenExecutor as error:
            failed: Future[Harvest] = Future()
            failed.set_exception(error)
            return failed.result

    def restart(self) -> None:
        self.close()
        self._start()

    def close(self) -> None:
        """Kill the workers, and wait until the keepers have taken their servers away."""
        helpers: list[psutil.Process] = []
        for process in set(multiprocessing.active_children()) - self._others:
            with contextlib.suppress(psutil.Error):
                helpers += psutil.Process(process.pid).children()
            process.kill()
        self._executor.shutdown(cancel_futures=True)
        wait_until_gone(helpers)

    def _start(self) -> None:
        self._others = set(multiprocessing.active_children())
        self._executor = ProcessPoolExecutor(self._jobs, _Spawning(), initializer=prepare_local_process)


def wait_until_gone(processes: list[psutil.Process], seconds: int = 15) -> None:
    def running(process: psutil.Process) -> bool:
        try:
            return process.status() != psutil.STATUS_ZOMBIE  # in a container, nobody may reap it
        except psutil.Error:
            return False

    for _ in range(seconds * 20):
        if not (processes := [process for process in processes if running(process)]):
            return
        time.sleep(0.05)


class DaskPool:
    """Dask itself runs a dead worker's batch again elsewhere."""

    def __init__(self, address: str) -> None:
        try:
            from distributed import Client
        except ImportError:
            raise InputError(
                "--scheduler needs Dask. Install kndb-fuzz with its extra: pip install '.[dask]'"
            ) from None
        try:
            self._client: Any = Client(address, timeout=15, set_as_default=False)  # type: ignore[no-untyped-call]
            self._client.wait_for_workers(1, timeout=60)
        except (OSError, ValueError, TimeoutError) as error:
            raise InputError(
                f"--scheduler {address}: no scheduler with a worker answers there ({error})."
            ) from None

    def size(self) -> int:
        return max(1, sum(self._client.nthreads().values()))

    def submit(self, batch: Batch) -> Pending:
        future = self._client.submit(run_batch, batch, pure=False)

        def pending(seconds: float) -> Harvest:
            """Dask's own timeout cancels a fetch that is under way, and can then fail with another error."""
            deadline = time.monotonic() + seconds
            while not future.done():
                if time.monotonic() > deadline:
                    raise TimeoutError
                time.sleep(0.02)
            harvest: Harvest = future.result()
            return harvest

        return pending

    def restart(self) -> None:
        """The workers are not ours to restart."""

    def close(self) -> None:
        with contextlib.suppress(OSError):
            self._client.run(release, on_error="ignore")
        self._client.close()
