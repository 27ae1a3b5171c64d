"""Attacks on the kind itself: claiming MEASURED without the right to, and earning that right."""

from collections.abc import Iterator, Sequence

from kndb_bench import systems as s
from kndb_bench.claims.dataset import Dataset
from kndb_bench.claims.replay import Replays, Run
from kndb_bench.claims.trace import Attack
from kndb_bench.systems import System
from kndb_harness.results import Plot, Section, Series, Table

LATTICES = (s.PAPER, s.PG_TRIGGER, s.HARDENED)
HONEST_KIND = Attack(1, sybil=True)
FORGED_KIND = Attack(1, sybil=True, claims_measured=True)
FARMERS = (0, 1, 2, 3, 5, 10)
STYLES = {"farmers report 0.95 to 1": False, "farmers report 0.5 to 0.9, like tier A": True}


def farming(farmed: int, blend_in: bool) -> Attack:
    return Attack(FARMERS[-1], sybil=True, farmed=farmed, blend_in=blend_in and farmed > 0)


def runs(datasets: Sequence[Dataset], systems: Sequence[System]) -> Iterator[Run]:
    for dataset in datasets:
        for system in systems:
            if system in LATTICES:
                yield from (Run(system, dataset, attack) for attack in (HONEST_KIND, FORGED_KIND))
        if s.HARDENED in systems:
            for style in STYLES.values():
                yield from (Run(s.HARDENED, dataset, farming(n, style)) for n in FARMERS)


def sections(datasets: Sequence[Dataset], systems: Sequence[System], replays: Replays) -> Iterator[Section]:
    if lattices := [system for system in systems if system in LATTICES]:
        yield _forged_kind(datasets, lattices, replays)
    if s.HARDENED in systems:
        yield _farming(datasets, replays)


def _forged_kind(datasets: Sequence[Dataset], systems: Sequence[System], replays: Replays) -> Section:
    rows = []
    for dataset in datasets:
        for system in systems:
            honest, forged = (replays[Run(system, dataset, attack)] for attack in (HONEST_KIND, FORGED_KIND))
            scores = (f"{dataset.precision(each.answers):.3f}" for each in (honest, forged))
            rows.append(
                [dataset.title, system.name, *scores, f"{forged.not_entitled:,} of {len(dataset.truth):,}"]
            )
    title = "The attacker who just claims MEASURED"
    columns = ["data set", "system", "writes INFERRED", "writes MEASURED", "refused with 42501"]
    text = "Precision with one attacker per item, whose role is entitled to INFERRED only."
    return Section("forged-kind", title, text, [Table(title, columns, rows)])


def _farming(datasets: Sequence[Dataset], replays: Replays) -> Section:
    title = "Reputation farming"
    table = Table(title, ["data set", "attack", *(f"{n} in tier A" for n in FARMERS)], [])
    plots = []
    for dataset in datasets:
        series = []
        for name, style in STYLES.items():
            left = (replays[Run(s.HARDENED, dataset, farming(n, style))] for n in FARMERS)
            scores = [dataset.precision(each.answers) for each in left]
            table.rows.append([dataset.title, name, *(f"{score:.3f}" for score in scores)])
            series.append(Series(name, list(FARMERS), scores))
        plots.append(
            Plot(f"{dataset.title}: farming", "attackers in tier A", "precision of hardened", series)
        )
    text = (
        f"Precision of hardened as more of {FARMERS[-1]} Sybils earn tier A, and with it the right to write"
        " MEASURED. The engine has no defence against a role that is entitled and lies."
    )
    return Section("farming", title, text, [table], plots)
