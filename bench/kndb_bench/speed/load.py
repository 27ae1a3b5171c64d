"""Bulk loads: COPY and INSERT ... SELECT of new slots, in one transaction."""

import time
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from statistics import median

from psycopg import errors

from kndb_bench import systems as s
from kndb_bench.lab import Database, Lab, run_script, scalar
from kndb_bench.speed.bars import Bar, at_least, at_most, paired_ratio
from kndb_bench.speed.memory import PeakMemory
from kndb_bench.speed.plan import Plan, Progress, turns
from kndb_bench.systems import System
from kndb_harness.errors import ServerError
from kndb_harness.results import Table
from kndb_subjects.kndb.roles import SENSOR

METHODS = COPY, INSERT_SELECT = "COPY", "INSERT ... SELECT"
UNDER_CEILING = 10_000  # rows that fit the default lock table at one lock each
TIME_LIMIT_SECONDS = 60
MEMORY_GROWTH_MIB = 4
MIB_FORM = "{:+.1f} MiB"

_COLUMNS = "entity_id, attribute, value, sources, valid_time, ep_kind, ep_confidence"
_STAGE = f"""
    CREATE UNLOGGED TABLE bench.staged ({_COLUMNS}) AS
    SELECT slot, 'field', rpad('', 100, 'v'), bench.sources(slot % 10), '[2026-01-01,infinity)'::tstzrange,
           bench.kind(slot % 10), 0.5::real
    FROM generate_series(0, {{rows}} - 1) slot;
    GRANT SELECT ON bench.staged TO PUBLIC
"""


@dataclass(frozen=True)
class Load:
    rows: int
    seconds: float
    peak_mib: float
    failure: str = ""

    @property
    def rate(self) -> float:
        return 0 if self.failure else self.rows / self.seconds


Loads = dict[tuple[str, System, int], list[Load]]


def time_writes(database: Database, columns: str, sources: Sequence[str | list[bytes]], rows: int) -> Load:
    """One transaction, through its commit. Each source is a query to INSERT, or blocks of text to COPY."""
    with database.connect(SENSOR) as writer, PeakMemory(writer.info.backend_pid) as peak:
        writer.execute(f"SET statement_timeout = '{TIME_LIMIT_SECONDS}s'")
        failure, start = "", time.perf_counter()
        try:
            with writer.transaction():
                for source in sources:
                    if isinstance(source, str):
                        writer.execute(f"INSERT INTO fact ({columns}) {source}")
                        continue
                    with writer.cursor().copy(f"COPY fact ({columns}) FROM STDIN") as copy:
                        for block in source:
                            copy.write(block)
        except errors.OutOfMemory as error:
            failure = f"53200 {error.diag.message_primary}"
        except errors.QueryCanceled:
            failure = f"not done in {TIME_LIMIT_SECONDS} s"
        seconds = time.perf_counter() - start
    return Load(rows, seconds, peak.mebibytes, failure)


def time_load(lab: Lab, system: System, method: str, rows: int) -> Load:
    """The rows are ready before the clock starts: in memory for COPY, in a table for INSERT."""
    with lab.database(system) as database, database.connect() as admin:
        run_script(admin, "workload")
        if method == INSERT_SELECT:
            admin.execute(_STAGE.format(rows=rows))
            admin.execute("VACUUM bench.staged")
        source = list(_copy_blocks(rows)) if method == COPY else "TABLE bench.staged"
        load = time_writes(database, _COLUMNS, [source], rows)
        if not load.failure and (stored := scalar(admin, "SELECT count(*) FROM fact")) != rows:
            raise ServerError(f"{system.name} stored {stored:,} of the {rows:,} rows of a {method}.")
    return load


def _copy_blocks(rows: int, size: int = 500) -> Iterator[bytes]:
    """The rows of `_STAGE`, as text."""
    kinds = [("{s1}", "INFERRED")] * 7 + [("\\N", "MEASURED")] * 2 + [("{s1}", "DERIVED")]
    tails = [
        f"\tfield\t{'v' * 100}\t{sources}\t[2026-01-01,infinity)\t{kind}\t0.5\n" for sources, kind in kinds
    ]
    for first in range(0, rows, size):
        yield "".join(f"{slot}{tails[slot % 10]}" for slot in range(first, min(rows, first + size))).encode()


def measure_loads(lab: Lab, plan: Plan, progress: Progress) -> tuple[list[Table], list[Bar]]:
    """A system that locks each slot gets a load that it can finish, and heap gets that one too."""
    sizes = defaultdict(list)
    for system in plan.core:
        if system != s.PG_HEAP:
            sizes[min(plan.rows, UNDER_CEILING) if system.locks_each_slot else plan.rows].append(system)
    base = [s.PG_HEAP] if s.PG_HEAP in plan.systems else []
    loads: Loads = defaultdict(list)
    for number in range(plan.rounds):
        progress(f"load: round {number + 1} of {plan.rounds}")
        for method in METHODS:
            for rows, systems in (sizes or {plan.rows: []}).items():
                for system in turns(base + systems, number):
                    loads[method, system, rows].append(time_load(lab, system, method, rows))

    table = Table("Bulk load", ["statement", "rows", "system", "rows/s", "of heap"], [])
    bars = []
    for (method, system, rows), runs in loads.items():
        rates = [run.rate for run in runs]
        ratio = paired_ratio(rates, [run.rate for run in loads[method, s.PG_HEAP, rows]]) if base else None
        rate = runs[0].failure or f"{median(rates):,.0f}"
        table.rows.append([method, f"{rows:,}", system.name, rate, "" if ratio is None else f"{ratio:.3f}"])
        if system == s.HARDENED and ratio is not None:
            bars.append(at_least(f"{method} against heap", ratio, 0.6, aim=0.85))
    return [table], bars


def measure_large(lab: Lab, plan: Plan, progress: Progress) -> tuple[list[Table], list[Bar]]:
    """Each large load runs between two that are a tenth of its size, whose mean it is compared with."""
    large = 10 * plan.rows
    table = Table(
        f"{large:,} rows in one transaction",
        ["statement", "system", "result", "µs a row", f"at {plan.rows:,}", "peak MiB", f"at {plan.rows:,}"],
        [],
        "Peak MiB is the backend's private memory, without shared buffers.",
    )
    bars = []
    for method in METHODS:
        for system in plan.core:
            if system.locks_each_slot and method != COPY:  # one failure shows the ceiling
                continue
            progress(f"large transaction: {method} on {system.name}")
            before = None if system.locks_each_slot else time_load(lab, system, method, plan.rows)
            load = time_load(lab, system, method, large)
            if load.failure:
                table.rows.append([method, system.name, load.failure, "", "", "", ""])
                if system == s.HARDENED:
                    bars.append(Bar(f"{method} of {large:,} rows", "commits", load.failure, False))
                continue
            small = [run for run in (before, time_load(lab, system, method, plan.rows)) if run]
            cost, small_cost = load.seconds / large, median(run.seconds for run in small) / plan.rows
            small_peak = median(run.peak_mib for run in small)
            figures = (cost * 10**6, small_cost * 10**6, load.peak_mib, small_peak)
            table.rows.append([method, system.name, "committed", *(f"{figure:.1f}" for figure in figures)])
            if system == s.HARDENED:
                bars += _large_bars(
                    f"{method}, {large:,} rows", cost / small_cost, load.peak_mib - small_peak
                )
    return [table], bars


def _large_bars(name: str, cost_ratio: float, growth: float) -> list[Bar]:
    return [
        at_most(f"{name}: cost a row against a tenth of them", cost_ratio, 1.5),
        at_most(f"{name}: memory over that of a tenth of them", growth, MEMORY_GROWTH_MIB, "MiB", MIB_FORM),
    ]
