"""How much of the lattice's precision is the luck of one seed."""

from collections.abc import Sequence
from statistics import fmean, stdev

from kndb_bench.claims.dataset import Dataset
from kndb_bench.claims.model import expected_precision, lattice_survivors
from kndb_bench.claims.trace import Attack, build_trace
from kndb_harness.results import Section, Table

ATTACK = Attack(5)
# A write's draw is seeded with seed XOR its number, so seeds that differ only in low bits share their draws.
SEEDS = [number * 2**20 for number in range(1, 21)]


def precision_with(dataset: Dataset, seed: int) -> float:
    return dataset.precision(lattice_survivors(build_trace(dataset, ATTACK, seed)))


def section(datasets: Sequence[Dataset]) -> Section:
    rows = []
    for dataset in datasets:
        scores = [precision_with(dataset, seed) for seed in SEEDS]
        spread = (fmean(scores), stdev(scores), min(scores), max(scores))
        figures = [f"{figure:.3f}" for figure in (precision_with(dataset, dataset.seed), *spread)]
        expected = expected_precision(dataset)
        rows.append([dataset.title, *figures, "" if expected is None else f"{expected:.3f}"])
    title = f"The lattice over {len(SEEDS)} seeds"
    columns = ["data set", "the tables' seed", "mean", "sd", "lowest", "highest", "expectation"]
    return Section(
        "seeds",
        title,
        f"Precision at N={ATTACK.size}, from an in-memory model of the lattice. The seed draws the"
        " confidences, which decide among an item's honest claims of the highest kind.",
        [Table(title, columns, rows)],
    )
