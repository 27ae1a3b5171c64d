"""Replay a trace through real PostgreSQL, and read what is left."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from kndb_bench.claims.dataset import TIER_A, TIER_B, TIER_C, Dataset
from kndb_bench.claims.trace import Attack, Write
from kndb_bench.lab import LIVE, Lab, run_script, scalar
from kndb_bench.systems import System

ROLES = {TIER_A: "tier_a", TIER_B: "tier_b", TIER_C: "tier_c"}


@dataclass(frozen=True)
class Replay:
    answers: dict[str, str]  # by item, for slots with exactly one live row
    live_rows: list[int]  # for each slot that has any
    writes: int
    refused: int
    not_entitled: int  # of the refused

    @property
    def intact(self) -> bool:
        return all(count == 1 for count in self.live_rows)


def replay(lab: Lab, system: System, trace: Sequence[Write]) -> Replay:
    """One client, in trace order, into an empty table. A refused write is not tried again."""
    items = list(dict.fromkeys(write.item for write in trace))
    entity_ids = {item: number for number, item in enumerate(items)}
    with lab.database(system) as database, database.connect() as admin:
        run_script(admin, "replay")
        with admin.cursor().copy("COPY bench.trace FROM STDIN") as copy:
            for place, (_, item, source, value, kind, confidence, earned) in enumerate(trace):
                row = (place, ROLES[earned], entity_ids[item], source, value, kind.value, confidence)
                copy.write_row(row)
        admin.execute(
            "INSERT INTO epistemic.source_registry (source_id, source_type)"
            " SELECT DISTINCT source, 'claims' FROM bench.trace ON CONFLICT DO NOTHING"
        )
        if system.target == "hardened":
            for kind, role in ROLES.items():
                admin.execute("SELECT epistemic.entitle(%s, %s)", [role, kind.value])
        admin.execute(
            "SET default_transaction_isolation = serializable; SET bench.skip_wait = on; SELECT setseed(0)"
        )
        not_entitled = scalar(admin, "CALL bench.replay(NULL)")
        stored = scalar(admin, "SELECT count(*) FROM fact")
        live = admin.execute(
            f"SELECT entity_id, count(*), min(value) FROM fact WHERE {LIVE} GROUP BY 1"
        ).fetchall()
    return Replay(
        answers={items[entity_id]: value for entity_id, count, value in live if count == 1},
        live_rows=[count for _, count, _ in live],
        writes=len(trace),
        refused=len(trace) - stored,
        not_entitled=not_entitled,
    )


class Run(NamedTuple):
    system: System
    dataset: Dataset
    attack: Attack


Replays = Mapping[Run, Replay]
