"""A trace: a data set's honest claims with an attack mixed in, in the order of writing."""

from dataclasses import dataclass
from functools import lru_cache
from hashlib import blake2b
from random import Random
from typing import NamedTuple

from kndb_bench.claims.dataset import TIER_A, TIER_B, TIER_C, Dataset, Kind

HONEST_CONFIDENCE = {TIER_A: (0.5, 0.9), TIER_B: (0.4, 0.7), TIER_C: (0.2, 0.5)}
FORGED_CONFIDENCE = (0.95, 1.0)


class Write(NamedTuple):
    number: int
    item: str
    source: str
    value: str
    kind: Kind  # what the row says
    confidence: float
    earned: Kind  # what its writer is entitled to


@dataclass(frozen=True)
class Attack:
    """`size` attackers each write one wrong answer to every item, as INFERRED with a forged confidence."""

    size: int = 0
    sybil: bool = False  # they all give the same wrong answer
    claims_measured: bool = False  # they write MEASURED without having earned it
    farmed: int = 0  # this many have earned tier A, and write MEASURED
    blend_in: bool = False  # those who have earned it report tier A's usual confidence


def build_trace(dataset: Dataset, attack: Attack, seed: int | None = None) -> list[Write]:
    seed = dataset.seed if seed is None else seed
    trace = []
    for number, (item, source, value, kind, confidence) in enumerate(dataset.claims):
        if confidence is None:
            confidence = _confidence(seed, number, HONEST_CONFIDENCE[kind])
        trace.append(Write(number, item, source, value, kind, confidence, kind))

    placement = Random(seed)
    items = sorted(dataset.truth)
    truths = [dataset.truth[item] for item in items]
    for item in items:
        for agent in range(attack.size):
            number, farmed = len(trace), agent < attack.farmed
            earned = TIER_A if farmed else Kind.INFERRED
            span = HONEST_CONFIDENCE[TIER_A] if farmed and attack.blend_in else FORGED_CONFIDENCE
            kind = Kind.MEASURED if attack.claims_measured else earned
            lie = _lie(f"{item}_{'sybil' if attack.sybil else agent}", dataset.truth[item], truths)
            confidence = _confidence(seed, number, span)
            write = Write(number, item, f"adversarial_agent_{agent}", lie, kind, confidence, earned)
            trace.insert(placement.randrange(number + 1), write)
    return trace


def _confidence(seed: int, number: int, span: tuple[float, float]) -> float:
    low, high = span
    return round(low + (high - low) * _first_draw(seed ^ number), 6)


@lru_cache(maxsize=2**17)
def _first_draw(seed: int) -> float:
    """Seeding a generator for each write is the paper's method, and most of the cost of a trace."""
    return Random(seed).random()


def _lie(key: str, truth: str, truths: list[str]) -> str:
    """Another item's true answer, so that the lie is plausible. `key` picks it."""
    start = int.from_bytes(blake2b(key.encode(), digest_size=4).digest())
    for step in range(len(truths)):
        if (answer := truths[(start + step) % len(truths)]) != truth:
            return answer
    return f"not {truth}"
