"""The lattice in memory, for sweeps over seeds. The tests hold it to the database, slot for slot."""

from collections import defaultdict
from collections.abc import Iterable
from statistics import fmean

from kndb_bench.claims.dataset import RANK, Dataset, Kind
from kndb_bench.claims.trace import Write


def lattice_survivors(trace: Iterable[Write]) -> dict[str, str]:
    """Each item's live value. Specificity is always 0 in a trace, and a tie keeps the first."""
    live: dict[str, Write] = {}
    for write in trace:
        if write.kind is Kind.INFERRED and write.confidence >= 1:  # R4, the only rule a trace can break
            continue
        old = live.get(write.item)
        if old is None or (RANK[write.kind], write.confidence) > (RANK[old.kind], old.confidence):
            live[write.item] = write
    return {item: write.value for item, write in live.items()}


def expected_precision(dataset: Dataset) -> float | None:
    """The lattice's mean precision under confidence forgery, over all seeds.

    Confidences of one kind are drawn from one range, so each claim of an item's highest kind is as likely
    as any other to survive, unless that kind is INFERRED, where the forger wins. None if the data set fixes
    its own confidences.
    """
    if any(claim.confidence is not None for claim in dataset.claims):
        return None
    marks = defaultdict(list)
    for claim in dataset.claims:
        marks[claim.item, claim.kind].append(dataset.is_right(claim.item, claim.value))
    return fmean(
        fmean(marks[item, Kind.MEASURED] or marks[item, Kind.DERIVED] or [False]) for item in dataset.truth
    )
