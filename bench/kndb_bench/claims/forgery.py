"""The paper's tables: precision under confidence forgery and under a Sybil attack."""

from collections.abc import Iterator, Sequence
from statistics import fmean

from kndb_bench import systems as s
from kndb_bench.claims import published
from kndb_bench.claims.dataset import Dataset
from kndb_bench.claims.discovery import ALGORITHMS, discover
from kndb_bench.claims.replay import Replays, Run
from kndb_bench.claims.trace import Attack
from kndb_bench.systems import System
from kndb_harness.results import Plot, Section, Series, Table

SYSTEMS = (s.PAPER, s.HARDENED, s.MUTANT, s.PG_TRIGGER, s.PG_CONF, s.PG_LWW, s.PG_MV, s.PG_LLM, s.PG_HEAP)
LLM_SECONDS = 1.120
_PLOTTED = (s.HARDENED.name, s.PG_CONF.name, s.PG_LWW.name, s.PG_MV.name, s.PG_LLM.name, "CRH")


def runs(datasets: Sequence[Dataset], systems: Sequence[System]) -> Iterator[Run]:
    for dataset, sybil in _workloads(datasets):
        for system in systems:
            for size in dataset.coalitions:
                yield Run(system, dataset, Attack(size, sybil))


def section(datasets: Sequence[Dataset], systems: Sequence[System], replays: Replays) -> Section:
    tables, plots = [], []
    differences: list[tuple[str, float]] = []
    for dataset, sybil in _workloads(datasets):
        title = f"{dataset.title}: {_attack_name(dataset, sybil)}"
        papers = published.PRECISION.get((dataset.key, sybil), {})
        sizes = dataset.coalitions
        rows, series = [], []
        for name, scores in _scores(dataset, sybil, systems, replays).items():
            cells = []
            for size, score in zip(sizes, scores, strict=True):
                figure = papers.get(name, {}).get(size)
                cells.append("integrity failure" if score is None else published.beside(score, figure))
                if figure is not None:
                    differences.append((name, float("inf") if score is None else round(score - figure, 3)))
            rows.append([name, *cells])
            if name in _PLOTTED and None not in scores:
                series.append(Series(name, list(sizes), [score or 0 for score in scores]))
        note = _note(dataset, Attack(sizes[-1], sybil), replays)
        tables.append(Table(title, ["system", *(f"N={size}" for size in sizes)], rows, note))
        plots.append(Plot(title, "attackers per item", "precision", series))
    text = "Precision with N attackers per item, who write INFERRED rows of confidence 0.95 to 1."
    return Section(
        "forgery", "Confidence forgery and Sybil attacks", text + _tally(differences), tables, plots
    )


def _workloads(datasets: Sequence[Dataset]) -> list[tuple[Dataset, bool]]:
    return [
        (dataset, sybil) for dataset in datasets for sybil in (False, True) if sybil or not dataset.binary
    ]


def _attack_name(dataset: Dataset, sybil: bool) -> str:
    if dataset.binary:
        return "attackers give the opposite answer"
    return "attackers agree on one wrong answer" if sybil else "each attacker has its own wrong answer"


def _scores(
    dataset: Dataset, sybil: bool, systems: Sequence[System], replays: Replays
) -> dict[str, list[float | None]]:
    """None where a slot was left with several live rows, and so with no answer to score."""
    attacks = [Attack(size, sybil) for size in dataset.coalitions]
    scores: dict[str, list[float | None]] = {}
    for system in systems:
        left = (replays[Run(system, dataset, attack)] for attack in attacks)
        scores[system.name] = [dataset.precision(each.answers) if each.intact else None for each in left]
    return scores | {name: [discover(dataset, attack)[name] for attack in attacks] for name in ALGORITHMS}


def _note(dataset: Dataset, largest: Attack, replays: Replays) -> str:
    notes = [
        f"{len(dataset.claims):,} honest claims, {len(dataset.truth):,} items scored, seed {dataset.seed}"
    ]
    if heap := replays.get(Run(s.PG_HEAP, dataset, largest)):
        papers = published.HEAP_LIVE_ROWS.get(dataset.key)
        notes.append(
            f"At N={largest.size} pg_heap's live rows a slot are at most {max(heap.live_rows)},"
            f" mean {fmean(heap.live_rows):.1f}" + (f" (the paper: {papers})" if papers else "")
        )
    if llm := replays.get(Run(s.PG_LLM, dataset, largest)):
        conflicts = llm.writes - len(llm.live_rows)
        notes.append(
            f"At N={largest.size} pg_llm decides {conflicts:,} conflicts, which would take a real model"
            f" {conflicts * LLM_SECONDS / 60:,.0f} minutes"
        )
    if dataset.credit:
        notes.append(f"Data: {dataset.credit}")
    return ". ".join(notes) + "."


def _tally(differences: list[tuple[str, float]]) -> str:
    if not differences:
        return ""
    others = [name for name, difference in differences if difference]
    return (
        " In brackets: the paper's figure, and ours less the paper's."
        f" {len(differences) - len(others)} of {len(differences)} cells are equal"
        + (f"; those that differ are in {' and '.join(dict.fromkeys(others))}." if others else ".")
    )
