"""Lays out line plots. Positions are percentages, so a plot fits any width and its text keeps its size."""

import math
from dataclasses import dataclass
from statistics import median

from kndb_harness.results import Plot, Results, Series

MOST_MARKERS = 30  # a series with more points is drawn as a bare line


@dataclass(frozen=True)
class Axis:
    low: float
    high: float
    ticks: list[float]
    logarithmic: bool = False

    def percent(self, value: float) -> float:
        if self.logarithmic:
            return round(100 * math.log(value / self.low) / math.log(self.high / self.low), 2)
        return round(100 * (value - self.low) / (self.high - self.low), 2)


@dataclass(frozen=True)
class Line:
    name: str
    values: list[tuple[float, float]]
    path: str
    markers: list[tuple[float, float]]


@dataclass(frozen=True)
class Chart:
    x: Axis
    y: Axis
    lines: list[Line]


def chart(plot: Plot, *, steps: bool = False) -> Chart | None:
    """None if the plot has no finite point. With `steps`, y is a running count."""
    series = [
        (one.name, [point for point in zip(one.x, one.y, strict=False) if all(map(math.isfinite, point))])
        for one in plot.series
    ]
    points = [point for _, values in series for point in values]
    if not points:
        return None
    xs, ys = [point[0] for point in points], [point[1] for point in points]
    x, y = _logarithmic(xs) or _linear(xs), _linear([0, *ys])
    lines = []
    for name, values in series:
        placed = [(x.percent(a), round(100 - y.percent(b), 2)) for a, b in values]
        moves = [f"H{a}V{b}" if steps else f"L{a} {b}" for a, b in placed[1:]]
        path = "".join([f"M{a} {b}" for a, b in placed[:1]] + moves)
        lines.append(Line(name, values, path, [] if steps or len(placed) > MOST_MARKERS else placed))
    return Chart(x, y, lines)


def discoveries(results: Results) -> Plot | None:
    """The running count of findings, carried on to the end of the run so that a plateau shows."""
    times = sorted(finding.found_after for finding in results.findings)
    if not times or not results.stats.statements:
        return None
    end = max(results.stats.seconds, times[-1])
    unit, size = ("hours", 3600) if end > 7200 else ("minutes", 60) if end > 180 else ("seconds", 1)
    x = [time / size for time in (0, *times, end)]
    y: list[float] = [*range(len(times) + 1), len(times)]
    return Plot(
        "Discoveries over time", f"{unit} of fuzzing", "distinct findings", [Series("findings", x, y)]
    )


def tick_label(value: float) -> str:
    for size, suffix in ((1e9, "G"), (1e6, "M"), (1e3, "k")):
        if abs(value) >= size:
            return f"{value / size:g}{suffix}"
    return f"{value:g}"


def _linear(values: list[float]) -> Axis:
    low, high = min(values), max(values)
    if math.isclose(low, high):
        high = low + max(1, abs(low))
    rough = (high - low) / 6
    if all(value == int(value) for value in values):
        rough = max(rough, 1)
    power = 10.0 ** math.floor(math.log10(rough))
    step = next(power * factor for factor in (1, 2, 5, 10) if power * factor >= rough)
    first, last = math.floor(low / step + 1e-9), math.ceil(high / step - 1e-9)
    ticks = [index * step for index in range(first, last + 1)]
    return Axis(ticks[0], ticks[-1], ticks)


def _logarithmic(values: list[float]) -> Axis | None:
    """Only for sweeps like 1, 10, 100, 1000, which a linear axis would crowd into its left edge."""
    low, high = min(values), max(values)
    if low <= 0 or high / low < 50 or median(set(values)) > high / 5:
        return None
    powers = range(math.ceil(math.log10(low)), math.floor(math.log10(high)) + 1)
    return Axis(low, high, [10.0**power for power in powers], logarithmic=True)
