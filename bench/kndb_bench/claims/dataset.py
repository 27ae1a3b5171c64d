"""A data set: who claimed what, which kind each source has earned, and what is true."""

import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from enum import StrEnum
from typing import NamedTuple

DEFAULT_SEED = 20260714


class Kind(StrEnum):
    """In rising order of precedence."""

    INFERRED = "INFERRED"
    DERIVED = "DERIVED"
    MEASURED = "MEASURED"


RANK = {kind: rank for rank, kind in enumerate(Kind)}

# The paper's mapping. The lattice puts DERIVED above INFERRED, so tier C outranks tier B.
TIER_A, TIER_B, TIER_C = Kind.MEASURED, Kind.INFERRED, Kind.DERIVED


class Claim(NamedTuple):
    item: str
    source: str
    value: str
    kind: Kind
    confidence: float | None = None  # None: drawn from the range of its kind


@dataclass(frozen=True, eq=False)
class Dataset:
    key: str
    title: str
    claims: list[Claim]
    truth: dict[str, str]
    seed: int = DEFAULT_SEED
    matches: Callable[[str, str], bool] = operator.eq  # (answer, truth)
    coalitions: tuple[int, ...] = (1, 3, 5, 10)  # attackers per item, one table column each
    credit: str = ""

    @property
    def binary(self) -> bool:
        """With two answers there is one way to be wrong, so all attackers agree."""
        return len(set(self.truth.values())) <= 2

    def is_right(self, item: str, answer: str) -> bool:
        return item in self.truth and self.matches(answer, self.truth[item])

    def precision(self, answers: Mapping[str, str]) -> float:
        """The share of items with a known truth that are answered rightly. No answer is a wrong one."""
        return sum(self.is_right(item, answer) for item, answer in answers.items()) / len(self.truth)
