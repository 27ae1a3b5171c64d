"""Watches how much memory a campaign and its workers and servers take."""

import contextlib

import psutil

from kndb_harness.results import Plot, Section, Series

_MAX_SAMPLES = 240


class MemoryLog:
    def __init__(self) -> None:
        self._samples: list[tuple[float, float]] = []

    def sample(self, seconds: float) -> None:
        total = 0
        for process in (psutil.Process(), *psutil.Process().children(recursive=True)):
            with contextlib.suppress(psutil.Error):
                usage = process.memory_full_info()
                total += getattr(usage, "pss", usage.uss)  # shared pages count once, not in every backend
        self._samples.append((round(seconds / 60, 2), round(total / 2**20, 1)))
        if len(self._samples) > _MAX_SAMPLES:
            del self._samples[1::2]

    def sections(self) -> list[Section]:
        """None for a run too short to show a trend."""
        if len(self._samples) < 12:
            return []
        minutes, sizes = map(list, zip(*self._samples, strict=True))
        plot = Plot("Memory in use", "minutes of fuzzing", "MiB", [Series("this machine", minutes, sizes)])
        text = "The campaign with its local workers and their servers."
        return [Section("memory", "Memory", text, plots=[plot])]
