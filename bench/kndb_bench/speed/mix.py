"""The YCSB-A grid: half reads and half writes, with the paper's integrity check after each run."""

from collections import defaultdict
from contextlib import ExitStack
from dataclasses import dataclass
from statistics import median

from kndb_bench import systems as s
from kndb_bench.lab import LIVE, Database, Lab, run_script, scalar
from kndb_bench.speed.bars import Bar, at_least, paired_ratio
from kndb_bench.speed.pgbench import Timing, run_mix
from kndb_bench.speed.plan import Cell, Plan, Progress, turns
from kndb_bench.systems import System
from kndb_harness.results import Table

PAPER_FAILURES = {
    s.PAPER: "0 of 12",
    s.PG_CONF: "12 of 12",
    s.PG_HEAP: "12 of 12",
    s.PG_LWW: "10 of 12",
    s.PG_LWW_UNLOCKED: "10 of 12",
    s.PG_TRIGGER: "10 of 12",
    s.PG_MV: "9 of 12",
    s.PG_LLM: "3 of 6",
}
_SET_METHOD = (
    "UPDATE pg_class SET relam = (SELECT oid FROM pg_am WHERE amname = %s) WHERE oid = 'fact'::regclass"
)
_FILL = """
    INSERT INTO fact (entity_id, attribute, value, sources, valid_time, ep_kind, ep_confidence)
    SELECT slot, 'field', rpad('', 100, 'v'), '{s1}', '[2026-01-01,infinity)', 'INFERRED', 0
    FROM generate_series(0, %s - 1) slot
"""
_BROKEN_SLOTS = f"""
    SELECT count(*)
    FROM (SELECT FROM fact WHERE {LIVE} GROUP BY entity_id, attribute HAVING count(*) > 1) broken
"""


@dataclass(frozen=True)
class Sample:
    timing: Timing
    refused: float
    broken_slots: int


Samples = dict[tuple[Cell, System], list[Sample]]


def measure_mix(lab: Lab, plan: Plan, progress: Progress) -> tuple[list[Table], list[Bar]]:
    samples: Samples = defaultdict(list)
    with ExitStack() as stack:
        filled = {system: stack.enter_context(lab.database(system)) for system in plan.systems}
        for system, database in filled.items():
            progress(f"mix: filling {system.name}")
            fill(database, system, plan.slots)
        for number in range(plan.rounds):
            for cell in plan.cells:
                progress(f"mix: round {number + 1} of {plan.rounds}, {cell}")
                for system in turns(plan.systems, number):
                    with lab.copy(filled[system]) as database:
                        samples[cell, system].append(_sample(database, cell, plan, seed=number))
    return [_grid(plan, samples), _integrity(plan, samples)], _bars(plan, samples)


def fill(database: Database, system: System, slots: int) -> None:
    """Give each slot one row of the lowest rank.

    Triggers and `paper` cannot load so many rows, for want of locks. Their tables are filled as plain heap,
    which is how they are stored anyway.
    """
    with database.connect() as admin:
        run_script(admin, "workload")
        admin.execute("SET session_replication_role = replica")
        if system.target == "paper":
            admin.execute(_SET_METHOD, ["heap"])
        admin.execute(_FILL, [slots])
        if system.target == "paper":
            admin.execute(_SET_METHOD, ["epistemic"])
        admin.execute("VACUUM ANALYZE fact")


def _sample(database: Database, cell: Cell, plan: Plan, seed: int) -> Sample:
    timing = run_mix(database, cell, slots=plan.slots, seconds=plan.seconds, seed=seed)
    with database.connect() as admin:
        admin.execute("SET enable_indexscan = off; SET enable_bitmapscan = off")  # judge the table itself
        admin.execute("SET work_mem = '64MB'")
        stored = scalar(admin, "SELECT count(*) FROM fact") - plan.slots
        return Sample(timing, (timing.writes - stored) / max(1, timing.writes), scalar(admin, _BROKEN_SLOTS))


def _ratio(samples: Samples, cell: Cell, system: System, base: System) -> float:
    return paired_ratio(*([sample.timing.tps for sample in samples[cell, each]] for each in (system, base)))


def _broken(samples: Samples, cell: Cell, system: System) -> int:
    return max(sample.broken_slots for sample in samples[cell, system])


def _grid(plan: Plan, samples: Samples) -> Table:
    rows = []
    for cell in plan.cells:
        for system in plan.systems:
            runs = samples[cell, system]
            rows.append(
                [
                    f"{cell.theta:g}",
                    str(cell.clients),
                    system.name,
                    f"{median(run.timing.tps for run in runs):,.0f}",
                    f"{_ratio(samples, cell, system, s.PG_HEAP):.3f}" if s.PG_HEAP in plan.systems else "",
                    f"{median(run.timing.p99_ms for run in runs):,.1f}",
                    f"{median(run.refused for run in runs):.1%}",
                    f"{_broken(samples, cell, system):,}",
                ]
            )
    return Table(
        f"YCSB-A mix over {plan.slots:,} slots",
        ["theta", "clients", "system", "tps", "of heap", "p99 ms", "refused", "broken slots"],
        rows,
        f"Runs of {plan.seconds} s: the median of {plan.rounds} for pg_heap, hardened and pg_trigger, and one"
        " for the others. A broken slot has more than one live row; the worst run is shown.",
    )


def _failed_cells(plan: Plan, samples: Samples, system: System) -> int:
    return sum(_broken(samples, cell, system) > 0 for cell in plan.cells)


def _integrity(plan: Plan, samples: Samples) -> Table:
    rows = []
    for system in plan.systems:
        ours = f"{_failed_cells(plan, samples, system)} of {len(plan.cells)}"
        rows.append([system.name, ours, PAPER_FAILURES.get(system, "")])
    return Table(
        "Cells with an integrity failure",
        ["system", "ours", "the paper's"],
        rows,
        "Our baselines lock the slot. The paper's lock only the incumbent row, as pg_lww_unlocked does.",
    )


def _bars(plan: Plan, samples: Samples) -> list[Bar]:
    if s.HARDENED not in plan.systems:
        return []
    bars = []
    if s.PG_HEAP in plan.systems:
        worst = min(_ratio(samples, cell, s.HARDENED, s.PG_HEAP) for cell in plan.cells)
        bars.append(at_least("mix against heap, worst cell", worst, 0.8, aim=0.9))
    if s.PG_TRIGGER in plan.systems:
        worst = min(_ratio(samples, cell, s.HARDENED, s.PG_TRIGGER) for cell in plan.cells)
        bars.append(Bar("mix against trigger, worst cell", "above 1", f"{worst:.3f}", worst > 1))
    failed = _failed_cells(plan, samples, s.HARDENED)
    return [*bars, Bar("cells with an integrity failure", "0", str(failed), failed == 0)]
