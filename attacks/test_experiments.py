"""The paper's experiments. Each sets its own targets and mutants side by side, whatever --target says."""

from collections.abc import Callable

import pytest

from kndb_subjects.kndb.attacks.experiments import EXPERIMENTS


@pytest.mark.parametrize("title", EXPERIMENTS, ids=[run.__name__ for run in EXPERIMENTS.values()])
def test_experiment(title: str, unexpected_results: Callable[[str], list[list[str]]]) -> None:
    assert unexpected_results(title) == []
