"""The d_sentiment crowdsourcing set, with workers ranked by a separate qualification test."""

from collections import defaultdict
from pathlib import Path
from statistics import fmean

from kndb_bench.claims.dataset import TIER_A, TIER_B, TIER_C, Claim, Dataset, Kind
from kndb_bench.claims.spreadsheet import Row, read_rows

KEY = "zheng_sentiment"
FILES = ("answer.csv", "truth.csv", "quali.csv", "quali_truth.csv")
SEED = 20260715
TIER_SIZE = 45 // 3
LABELS = {"0": "neg", "1": "pos"}


def load_zheng(folder: Path) -> Dataset:
    def answers(name: str) -> list[Row]:
        return read_rows(folder / name, ("id", "worker", "answer"))

    def truths(name: str) -> dict[str, str]:
        rows = read_rows(folder / name, ("q", "truth"))
        return {row["q"]: _label(row, "truth") for row in rows}

    tiers = _tiers(answers("quali.csv"), truths("quali_truth.csv"))
    claims = [
        Claim(row["id"], row["worker"], _label(row, "answer"), tiers.get(row["worker"], TIER_C))
        for row in answers("answer.csv")
    ]
    return Dataset(
        KEY,
        "Zheng",
        claims,
        truths("truth.csv"),
        seed=SEED,
        coalitions=(1, 3, 5, 10, 20),
        credit="d_sentiment, labelled by crowd workers: Zheng et al., PVLDB 10(5), 2017",
    )


def _label(row: Row, column: str) -> str:
    if row[column] not in LABELS:
        raise row.error(f"the {column} {row[column]!r} is neither 0 nor 1")
    return LABELS[row[column]]


def _tiers(test: list[Row], truth: dict[str, str]) -> dict[str, Kind]:
    marks = defaultdict(list)
    for row in test:
        marks[row["worker"]].append(_label(row, "answer") == truth.get(row["id"]))
    # The line between tiers A and B cuts through a tie, so the order by name is part of the method.
    ranked = sorted(marks, key=lambda worker: (-fmean(marks[worker]), worker))
    return dict(zip(ranked, [TIER_A] * TIER_SIZE + [TIER_B] * TIER_SIZE, strict=False))
