"""Edit chains: workloads that want the later of two equal writes, which the paper's tie-break refuses."""

from collections.abc import Sequence

from kndb_bench import systems as s
from kndb_bench.claims import published
from kndb_bench.claims.dataset import Dataset
from kndb_bench.claims.replay import Replays, Run
from kndb_bench.claims.trace import Attack
from kndb_bench.systems import System
from kndb_harness.results import Section, Table


def runs(chains: Dataset, systems: Sequence[System]) -> list[Run]:
    compared = [system for system in (s.PAPER, s.PG_LWW, s.HARDENED) if system in systems]
    if s.HARDENED in systems:
        compared.append(s.HARDENED_LWW)
    return [Run(system, chains, Attack()) for system in compared]


def section(chains: Dataset, systems: Sequence[System], replays: Replays) -> Section:
    table = Table(chains.title, ["system", "precision", "refused"], [])
    for run in runs(chains, systems):
        name, left = run.system.name, replays[run]
        precision = published.beside(chains.precision(left.answers), published.EDIT_CHAINS.get(name))
        table.rows.append([name, precision, f"{left.refused:,}"])
    text = (
        f"{len(chains.claims):,} generated writes to {len(chains.truth):,} facts, all MEASURED with"
        " confidence 1. Each fact's last version is the right one. In brackets: the paper's figure on its"
        " three knowledge-editing sets, and the difference."
    )
    return Section("edits", chains.title, text, [table])
