"""The whole speed benchmark, as one section of a report."""

import os
import platform

import psutil

from kndb_bench.lab import Lab
from kndb_bench.speed.bars import bars_table
from kndb_bench.speed.history import measure_history
from kndb_bench.speed.load import measure_large, measure_loads
from kndb_bench.speed.mix import measure_mix
from kndb_bench.speed.plan import Plan, Progress
from kndb_bench.speed.shapes import measure_shapes
from kndb_harness.results import Section

_PARTS = {
    "mix": measure_mix,
    "load": measure_loads,
    "large": measure_large,
    "history": measure_history,
    "shapes": measure_shapes,
}


def run_speed(lab: Lab, plan: Plan, progress: Progress) -> Section:
    """`lab` must hold `plan.systems`, started with `plan.settings`."""
    section = Section(
        "speed",
        "Speed",
        f"{os.cpu_count()} cores, {psutil.virtual_memory().total / 2**30:.0f} GiB,"
        f" {platform.system()} on {platform.machine()};"
        f" load average {psutil.getloadavg()[0]:.1f} at the start;"
        f" fsync {plan.settings['fsync']} for every system.",
    )
    bars = []
    for part in plan.parts:
        tables, part_bars = _PARTS[part](lab, plan, progress)
        section.tables += [table for table in tables if table.rows]
        bars += part_bars
    if bars:
        section.tables.append(bars_table(bars))
    return section
