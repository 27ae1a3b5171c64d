"""The figures that `hardened` is held to."""

from collections.abc import Sequence
from statistics import median
from typing import NamedTuple

from kndb_harness.results import Table


class Bar(NamedTuple):
    name: str
    required: str
    measured: str
    met: bool


def at_most(name: str, figure: float, limit: float, unit: str = "", form: str = "{:.2f}") -> Bar:
    return Bar(name, f"at most {limit} {unit}".rstrip(), form.format(figure), figure <= limit)


def at_least(name: str, ratio: float, limit: float, *, aim: float) -> Bar:
    return Bar(name, f"at least {limit} (aim {aim})", f"{ratio:.3f}", ratio >= limit)


def bars_table(bars: Sequence[Bar]) -> Table:
    rows = [[bar.name, bar.required, bar.measured, "met" if bar.met else "MISSED"] for bar in bars]
    return Table("Bars for hardened", ["bar", "required", "measured", "result"], rows)


def paired_ratio(ours: Sequence[float], theirs: Sequence[float]) -> float:
    """The median of round-by-round ratios, so that a slow spell of the machine hits both sides alike."""
    return median(a / b if b else float("inf") for a, b in zip(ours, theirs, strict=False))
