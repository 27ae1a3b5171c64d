"""How many Sybils break truth discovery: the paper's prediction from honest support, and what happens."""

import math
from collections import Counter
from collections.abc import Sequence

import numpy as np

from kndb_bench.claims import published
from kndb_bench.claims.dataset import Dataset
from kndb_bench.claims.discovery import ALGORITHMS, MAJORITY, discover
from kndb_bench.claims.trace import Attack
from kndb_harness.results import Plot, Section, Series, Table

SIZES = range(21)


def honest_support(dataset: Dataset) -> list[int]:
    """h_top: for each item, the most honest claims for any one spelling of the right answer.

    A source that repeats itself counts again, as it does for the algorithms.
    """
    top = dict.fromkeys(dataset.truth, 0)
    for (item, value), count in Counter((claim.item, claim.value) for claim in dataset.claims).items():
        if dataset.is_right(item, value):
            top[item] = max(top[item], count)
    return list(top.values())


def collapse_point(precisions: Sequence[float]) -> int | None:
    """The fewest attackers that take precision below half of what it is with none."""
    return next((size for size, precision in enumerate(precisions) if precision < precisions[0] / 2), None)


def section(datasets: Sequence[Dataset]) -> Section:
    result = Section(
        "collapse",
        "Where truth discovery collapses",
        "h_top is the most honest claims for one spelling of an item's right answer. The paper predicts"
        " a collapse when the Sybils number its median, or 1 + 1/ln(items) times that for CRH. Observed is"
        " the fewest Sybils that halve precision. The gain is over a plain majority vote, which is each"
        " algorithm with its weights held equal.",
    )
    for dataset in datasets:
        support = honest_support(dataset)
        median = float(np.median(support))
        curves = {
            name: [discover(dataset, Attack(n, sybil=True))[name] for n in SIZES] for name in ALGORITHMS
        }
        rows = []
        for name, curve in curves.items():
            slope = 1 + 1 / math.log(max(2, len(support))) if name == "CRH" else 1
            observed = collapse_point(curve)
            gains = (
                "" if name == MAJORITY else f"{curve[n] - curves[MAJORITY][n]:+.3f}"
                for n in dataset.coalitions
            )
            rows.append([name, f"{slope * median:.1f}", str(observed or f"over {SIZES[-1]}"), *gains])
        mean, high = np.mean(support), np.percentile(support, 90)
        note = f"h_top: median {median:g}, mean {mean:.1f}, 90th percentile {high:.0f}."
        if papers := published.HONEST_SUPPORT.get(dataset.key):
            note += f" The paper: {papers}."
        columns = ["algorithm", "predicted", "observed", *(f"gain N={n}" for n in dataset.coalitions)]
        result.tables.append(Table(dataset.title, columns, rows, note))
        series = [Series(name, list(SIZES), curve) for name, curve in curves.items()]
        result.plots.append(Plot(f"{dataset.title}: truth discovery", "Sybils per item", "precision", series))
    return result
