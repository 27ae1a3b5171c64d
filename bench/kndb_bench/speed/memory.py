"""Watch a backend's private memory from outside."""

import threading
from contextlib import suppress
from typing import Self

import psutil

_INTERVAL_SECONDS = 0.02


class PeakMemory:
    """The most resident memory that a process held apart from shared buffers and mapped files."""

    def __init__(self, pid: int) -> None:
        self.mebibytes = 0.0
        self._process = psutil.Process(pid)
        self._done = threading.Event()
        self._watcher = threading.Thread(target=self._watch, daemon=True)

    def __enter__(self) -> Self:
        self._watcher.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._done.set()
        self._watcher.join()
        self._sample()

    def _watch(self) -> None:
        while not self._done.wait(_INTERVAL_SECONDS):
            self._sample()

    def _sample(self) -> None:
        with suppress(psutil.NoSuchProcess):  # the statement's own error reports a crash
            memory = self._process.memory_info()
            private = memory.rss - memory.shared if psutil.LINUX else self._process.memory_full_info().uss
            self.mebibytes = max(self.mebibytes, private / 2**20)
