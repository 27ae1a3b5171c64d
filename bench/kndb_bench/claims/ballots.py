"""A trace as arrays, with the sums and the vote that every truth-discovery algorithm is built from."""

from collections.abc import Sequence
from hashlib import blake2b
from random import Random

import numpy as np
from numpy.typing import NDArray

from kndb_bench.claims.trace import Write

Floats = NDArray[np.float64]
Indexes = NDArray[np.intp]


class Ballots:
    """Claims without their kind and confidence. A candidate is one distinct value for one item.

    Items are numbered in order of first appearance, and an item's candidates are adjacent, in string order.
    """

    def __init__(self, trace: Sequence[Write], namespace: str = "") -> None:
        items = {item: at for at, item in enumerate(dict.fromkeys(write.item for write in trace))}
        sources = {name: at for at, name in enumerate(dict.fromkeys(write.source for write in trace))}
        self._candidates = sorted({(w.item, w.value) for w in trace}, key=lambda c: (items[c[0]], c[1]))
        numbers = {candidate: at for at, candidate in enumerate(self._candidates)}

        self.source: Indexes = np.array([sources[write.source] for write in trace])  # by claim
        self.candidate: Indexes = np.array([numbers[write.item, write.value] for write in trace])  # by claim
        self.item: Indexes = np.array([items[item] for item, _ in self._candidates])  # by candidate
        self.claims: Indexes = np.bincount(self.source)  # by source
        self._first: Indexes = np.searchsorted(self.item, np.arange(len(items)))  # by item
        self._entity_ids = [_entity_id(namespace, item) for item in items]

    def support(self, by_source: Floats) -> Floats:
        """For each candidate, the sum over the claims for it."""
        return np.asarray(np.bincount(self.candidate, by_source[self.source]), np.float64)

    def mean_by_source(self, by_candidate: Floats) -> Floats:
        return np.asarray(np.bincount(self.source, by_candidate[self.candidate]) / self.claims, np.float64)

    def item_sum(self, by_candidate: Floats) -> Floats:
        """For each candidate, the sum over all candidates of its item."""
        return np.add.reduceat(by_candidate, self._first)[self.item]

    def item_max(self, by_candidate: Floats) -> Floats:
        return np.maximum.reduceat(by_candidate, self._first)[self.item]

    def errors(self, winners: Indexes) -> Floats:
        """For each source, how many of its claims are not for a winner."""
        lost = winners[self.item[self.candidate]] != self.candidate
        return np.asarray(np.bincount(self.source, lost), np.float64)

    def elect(self, scores: Floats, seed: int = 0, *, by_entity_id: bool = False) -> Indexes:
        """Each item's best candidate. Ties share one generator, so the order of items matters."""
        best = np.flatnonzero(scores == self.item_max(scores))
        _, starts, counts = np.unique(self.item[best], return_index=True, return_counts=True)
        tied = np.flatnonzero(counts > 1).tolist()
        if by_entity_id:
            tied.sort(key=self._entity_ids.__getitem__)
        random = Random(seed)
        for item in tied:
            starts[item] += random.randrange(counts[item])
        return best[starts]

    def answers(self, winners: Indexes) -> dict[str, str]:
        return dict(self._candidates[winner] for winner in winners.tolist())


def _entity_id(namespace: str, item: str) -> str:
    """The item's id in the paper's traces."""
    digest = blake2b(f"{namespace}::{item}".encode(), digest_size=8).digest()
    return str(int.from_bytes(digest[:4]) % 2**30)
