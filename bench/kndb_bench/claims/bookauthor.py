"""The Book-Author set, with stores ranked by how much they list and how tidily."""

import re
from collections import Counter
from functools import lru_cache
from pathlib import Path

from kndb_bench.claims.dataset import TIER_A, TIER_B, TIER_C, Claim, Dataset, Kind
from kndb_bench.claims.spreadsheet import MAX_BYTES
from kndb_harness.errors import InputError
from kndb_harness.files.textfile import read_text

KEY = "bookauthor"
FILES = ("book.txt", "book_golden.txt")
SEED = 20260714
TOP_STORES = 50
NO_ANSWER = {"", "not available", "n/a", "none"}


def load_bookauthor(folder: Path) -> Dataset:
    listings = _read_tabs(folder / "book.txt", ("store", "ISBN", "title", "authors"))
    truth = dict(_read_tabs(folder / "book_golden.txt", ("ISBN", "authors")))
    tiers = _tiers(listings)
    claims = [
        Claim(isbn, store, authors, tiers.get(store, TIER_C))
        for store, isbn, _, authors in listings
        if isbn in truth and authors.lower() not in NO_ANSWER
    ]
    if not claims:
        raise InputError(f"{folder}: book.txt lists none of the books in book_golden.txt")
    return Dataset(
        KEY,
        "Book-Author",
        claims,
        truth,
        seed=SEED,
        matches=names_every_author,
        credit="Yin, Han and Yu, KDD 2007; Dong et al., PVLDB 2(1), 2009",
    )


def names_every_author(answer: str, truth: str) -> bool:
    """Every word of the truth is in the answer. Order and extra words do not count."""
    return bool(_words(truth)) and _words(truth) <= _words(answer)


@lru_cache(maxsize=4096)
def _words(text: str) -> frozenset[str]:
    return frozenset(re.findall(r"[\w']+", re.sub("andapos;|&apos;", "'", text.lower())))


def _read_tabs(path: Path, columns: tuple[str, ...]) -> list[list[str]]:
    """These files are not CSV: a double quote in them is an ordinary character."""
    rows = []
    for number, line in enumerate(read_text(path, max_bytes=MAX_BYTES).split("\n"), 1):
        if not line.strip():
            continue
        fields = [field.strip() for field in line.split("\t")]
        if len(fields) != len(columns):
            raise InputError(
                f"{path}, line {number}: {len(fields)} tab-separated fields; expected {', '.join(columns)}"
            )
        rows.append(fields)
    return rows


def _tiers(listings: list[list[str]]) -> dict[str, Kind]:
    listed = Counter(store for store, *_ in listings)
    surname_first = Counter(store for store, _, _, authors in listings if "," in authors)
    return {
        store: TIER_A if rank < TOP_STORES // 2 and 2 * surname_first[store] >= count else TIER_B
        for rank, (store, count) in enumerate(listed.most_common(TOP_STORES))
    }
