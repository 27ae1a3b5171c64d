"""The cost of an eviction against the number of closed rows that its slot already has."""

import time
from collections import defaultdict
from contextlib import ExitStack
from statistics import median

from psycopg import errors

from kndb_bench import systems as s
from kndb_bench.lab import Lab, run_script
from kndb_bench.speed.bars import Bar
from kndb_bench.speed.plan import Plan, Progress
from kndb_bench.systems import System
from kndb_harness.results import Table
from kndb_subjects.kndb.roles import SENSOR

BATCHES = 25
BATCH_SIZE = 20
GROWTH_SECONDS = 8
_REVISE = "CALL bench.revise(%s, %s)"


def measure_history(lab: Lab, plan: Plan, progress: Progress) -> tuple[list[Table], list[Bar]]:
    table = Table(
        "Microseconds a write, by the length of its slot's history",
        ["system", *(f"{length:,} rows" for length in plan.histories)],
        [],
        "Each write is a transaction that evicts the last. Commits do not wait for the disk, which would hide"
        f" the cost. A history that takes over {GROWTH_SECONDS} s to write is not reached.",
    )
    bars = []
    for system in plan.core:
        progress(f"history: {system.name}")
        costs = _costs(lab, system, plan.histories)
        cells = (f"{costs[length]:,.0f}" if length in costs else "not reached" for length in plan.histories)
        table.rows.append([system.name, *cells])
        if system == s.HARDENED:
            short, long = plan.histories[0], plan.histories[-1]
            ratio = costs[long] / costs[short] if long in costs else float("inf")
            measured = f"{ratio:.2f}" if long in costs else "not reached"
            bars.append(
                Bar(f"write after {long:,} versions against {short:,}", "at most 1.5", measured, ratio <= 1.5)
            )
    return [table], bars


def _costs(lab: Lab, system: System, lengths: tuple[int, ...]) -> dict[int, float]:
    """One database for each length, measured in turns."""
    with ExitStack() as stack:
        writers = {}
        for length in lengths:
            database = stack.enter_context(lab.database(system))
            with database.connect() as admin:
                run_script(admin, "workload")
            writer = stack.enter_context(database.connect(SENSOR))
            writer.execute(f"SET synchronous_commit = off; SET statement_timeout = '{GROWTH_SECONDS}s'")
            try:
                writer.execute(_REVISE, [0, length])
            except errors.QueryCanceled:
                break
            writer.execute("RESET statement_timeout")
            writers[length] = writer
        seconds = defaultdict(list)
        for batch in range(BATCHES):
            for length, writer in writers.items():
                start = time.perf_counter()
                writer.execute(_REVISE, [length + batch * BATCH_SIZE, BATCH_SIZE])
                seconds[length].append(time.perf_counter() - start)
    return {length: median(taken) / BATCH_SIZE * 10**6 for length, taken in seconds.items()}
