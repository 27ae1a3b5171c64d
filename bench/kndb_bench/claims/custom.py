"""A user's own claims, from one CSV file."""

import unicodedata
from collections.abc import Iterator
from pathlib import Path

from kndb_bench.claims.dataset import Claim, Dataset, Kind
from kndb_bench.claims.spreadsheet import Row, read_rows
from kndb_harness.errors import InputError

REQUIRED = ("item", "source", "value", "kind", "truth")
MAX_SOURCE_LENGTH = 500  # the registry indexes it


def load_csv(path: Path) -> Dataset:
    claims = []
    truth: dict[str, str] = {}
    for row in read_rows(path, REQUIRED, ("confidence",)):
        claims.append(_claim(row))
        item, stated = row["item"], row["truth"]
        if stated and truth.setdefault(item, stated) != stated:
            raise row.error(f"the truth of {item!r} is {stated!r} here and {truth[item]!r} above")
    if not truth:
        raise InputError(f"{path}: the truth column is empty, so there is nothing to score")
    return Dataset("custom", path.name, claims, truth)


def lookalikes(dataset: Dataset) -> Iterator[str]:
    """Warnings of text that may be meant as the same. It stays apart, since ids can differ by case alone."""
    columns = {
        "items": [("", claim.item) for claim in dataset.claims],
        "sources": [("", claim.source) for claim in dataset.claims],
        "values": [*dataset.truth.items(), *((claim.item, claim.value) for claim in dataset.claims)],
    }
    for column, cells in columns.items():
        seen: dict[tuple[str, str], str] = {}
        for item, text in cells:
            loose = " ".join(unicodedata.normalize("NFKC", text).casefold().rstrip(".").split())
            if (first := seen.setdefault((item, loose), text)) != text:
                yield f"{dataset.title}: {first!r} and {text!r} count as different {column}."
                break


def _claim(row: Row) -> Claim:
    for column in ("item", "source", "value", "kind"):
        if not row[column]:
            raise row.error(f"the {column} is empty")
    if len(row["source"]) > MAX_SOURCE_LENGTH:
        raise row.error(f"the source is longer than {MAX_SOURCE_LENGTH} characters")
    try:
        kind = Kind(row["kind"].upper())
    except ValueError:
        raise row.error(f"the kind {row['kind']!r} is not one of {', '.join(Kind)}") from None
    return Claim(row["item"], row["source"], row["value"], kind, _confidence(row))


def _confidence(row: Row) -> float | None:
    text = row["confidence"]
    if not text:
        return None
    try:
        # No number from 0 to 1 has a thousands separator, so a comma can only be the decimal mark.
        number = float(text.removesuffix("%").replace(",", ".")) / (100 if text.endswith("%") else 1)
    except ValueError:
        number = float("nan")
    if not 0 <= number <= 1:
        raise row.error(f"the confidence {text!r} is not a number from 0 to 1, or a percentage")
    # At six decimals, distinct confidences stay distinct in the table's four-byte column.
    return round(number, 6)
