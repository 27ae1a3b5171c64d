"""Draws from a Hypothesis strategy under a seed of our own.

Hypothesis's own test loop would stop at the first failure, merge unlike ones, and lose its randomness
under CI. Its entry point for outside fuzzers does none of that, and keeps nothing between draws.
"""

import random
from typing import Any, TypeVar

from hypothesis import given, settings
from hypothesis import strategies as st

from kndb_fuzz.generator.case import FED_BYTES

T = TypeVar("T")
_ENTROPY_BYTES = 8192
_ATTEMPTS = 20


class Sampler:
    def __init__(self) -> None:
        self._strategy: st.SearchStrategy[Any] = st.nothing()
        self._drawn: list[Any] = []

        @settings(database=None, deadline=None)
        @given(st.composite(lambda draw: draw(self._strategy))())
        def keep(example: Any) -> None:
            self._drawn.append(example)

        self._feed = keep.hypothesis.fuzz_one_input  # type: ignore[attr-defined]

    def draw(self, strategy: st.SearchStrategy[T], rng: random.Random) -> T:
        self._strategy = strategy
        for _ in range(_ATTEMPTS):
            token = FED_BYTES.set(True)
            try:
                self._feed(rng.randbytes(_ENTROPY_BYTES))
            finally:
                FED_BYTES.reset(token)
            if self._drawn:
                example: T = self._drawn.pop()
                return example
        raise RuntimeError(f"{strategy} gave no example in {_ATTEMPTS} attempts")
