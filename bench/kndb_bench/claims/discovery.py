"""Truth discovery: trust the sources that agree with the others. Each algorithm returns the winners."""

from collections.abc import Callable
from functools import cache

import numpy as np

from kndb_bench.claims.ballots import Ballots, Floats, Indexes
from kndb_bench.claims.dataset import Dataset
from kndb_bench.claims.trace import Attack, build_trace
from kndb_bench.extras import special_functions

MAX_ROUNDS = 100
EPSILON = 1e-9
MAJORITY = "majority vote"


def majority_vote(ballots: Ballots) -> Indexes:
    """The ablation: what each algorithm comes to when it may not re-weigh its sources."""
    return ballots.elect(ballots.support(np.ones(len(ballots.claims))), by_entity_id=True)


def truthfinder(ballots: Ballots, *, initial_trust: float = 0.9, gamma: float = 0.3) -> Indexes:
    """Yin, Han and Yu, KDD 2007, with no implication between values."""

    def confidence(trust: Floats) -> Floats:
        return np.asarray(special_functions().expit(gamma * ballots.support(-np.log(1 - trust))))

    return _believe(ballots, confidence, initial_trust, tolerance=1e-6)


def accu(ballots: Ballots, *, initial_accuracy: float = 0.8) -> Indexes:
    """Dong, Berti-Equille and Srivastava, PVLDB 2009, with no copy detection."""
    false_values = max(1, int(np.bincount(ballots.item).max()) - 1)

    def posterior(accuracy: Floats) -> Floats:
        # The terms for claims against a value sum to a constant of the item, less those of the claims for
        # it, and the constant cancels in the softmax.
        score = ballots.support(np.log(accuracy) - np.log((1 - accuracy) / false_values))
        odds = np.exp(score - ballots.item_max(score))
        return np.asarray(odds / ballots.item_sum(odds))

    return _believe(ballots, posterior, initial_accuracy, tolerance=1e-4)


def crh(ballots: Ballots) -> Indexes:
    """Li et al., SIGMOD 2014, with 0-1 loss."""

    def weigh(errors: Floats) -> Floats:
        if not errors.any():
            return np.ones_like(errors)
        return np.asarray(EPSILON - np.log(EPSILON + (errors + EPSILON) / (errors.max() + EPSILON)))

    return _revote(ballots, weigh)


def catd(ballots: Ballots, *, alpha: float = 0.05) -> Indexes:
    """Li et al., PVLDB 2015. Past 30 claims the quantile is Fisher's approximation, as in the KNDB paper."""
    special = special_functions()
    approximate = (special.ndtri(1 - alpha / 2) + np.sqrt(2 * ballots.claims - 1)) ** 2 / 2
    quantile = np.where(ballots.claims <= 30, special.chdtri(ballots.claims, alpha / 2), approximate)

    def weigh(errors: Floats) -> Floats:
        weights = quantile / (errors + EPSILON)
        return np.asarray(weights / weights.sum())

    return _revote(ballots, weigh)


ALGORITHMS: dict[str, Callable[[Ballots], Indexes]] = {
    "TruthFinder": truthfinder,
    "CRH": crh,
    "CATD": catd,
    "ACCU": accu,
    MAJORITY: majority_vote,
}


@cache
def discover(dataset: Dataset, attack: Attack) -> dict[str, float]:
    """Each algorithm's precision under an attack."""
    ballots = Ballots(build_trace(dataset, attack), dataset.key)
    return {name: dataset.precision(ballots.answers(run(ballots))) for name, run in ALGORITHMS.items()}


def _believe(ballots: Ballots, belief: Callable[[Floats], Floats], start: float, tolerance: float) -> Indexes:
    """Alternate between belief in values and trust in sources, the mean belief in their claims."""
    trust = np.full(len(ballots.claims), start)
    for _ in range(MAX_ROUNDS):
        beliefs = belief(np.clip(trust, 1e-6, 1 - 1e-6))
        previous, trust = trust, ballots.mean_by_source(beliefs)
        if np.linalg.norm(trust - previous) < tolerance:
            break
    return ballots.elect(beliefs)


def _revote(ballots: Ballots, weigh: Callable[[Floats], Floats]) -> Indexes:
    """Alternate between weighing sources by their errors and a weighted vote."""
    winners = majority_vote(ballots)
    weights = np.ones(len(ballots.claims))
    for round_number in range(MAX_ROUNDS):
        previous, weights = weights, weigh(ballots.errors(winners))
        winners = ballots.elect(ballots.support(weights), round_number)
        if np.abs(weights - previous).sum() < 1e-6:
            break
    return winners
