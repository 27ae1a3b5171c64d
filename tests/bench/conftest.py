import os
from pathlib import Path

import pytest

from kndb_bench.claims.forgery import SYSTEMS
from kndb_bench.claims.public import load_public
from kndb_bench.claims.synthetic import synthetic_crowd
from kndb_bench.lab import Lab

DATA = Path(os.environ.get("KNDB_DATA") or Path(__file__).parents[3] / "shared" / "datasets")


@pytest.fixture(scope="session")
def public():
    """The paper's data sets by key. They state no licence, so they are not in the repository."""
    if "KNDB_DATA" not in os.environ and not DATA.is_dir():
        return {}
    return {dataset.key: dataset for dataset in load_public(DATA)}


@pytest.fixture(scope="session")
def real(public):
    def get(key):
        return public.get(key) or pytest.skip(f"{key} is not in $KNDB_DATA")

    return get


@pytest.fixture(scope="session")
def crowd():
    return synthetic_crowd(items=40)


@pytest.fixture(scope="package")
def lab():
    with Lab(SYSTEMS) as running:
        yield running
