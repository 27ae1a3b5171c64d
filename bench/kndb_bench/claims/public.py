"""Find the paper's two public data sets in a folder."""

from pathlib import Path

from kndb_bench.claims import bookauthor, zheng
from kndb_bench.claims.dataset import Dataset
from kndb_harness.errors import InputError

_SETS = (
    (bookauthor.KEY, bookauthor.FILES, bookauthor.load_bookauthor),
    (zheng.KEY, zheng.FILES, zheng.load_zheng),
)


def load_public(folder: Path) -> list[Dataset]:
    """Each set whose files are in its own subfolder of `folder`, or in `folder` itself."""
    datasets = []
    for key, files, load in _SETS:
        for place in (folder / key, folder):
            if any((place / name).exists() for name in files):
                datasets.append(load(place))
                break
    if not datasets:
        expected = " or ".join(f"{key}/ with {', '.join(files)}" for key, files, _ in _SETS)
        raise InputError(f"{folder}: no data set here; expected {expected}")
    return datasets
