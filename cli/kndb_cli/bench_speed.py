"""kndb-fuzz bench speed"""

import math
from pathlib import Path
from typing import Any

import click
from rich.console import Console

from kndb_bench.lab import Lab
from kndb_bench.speed.plan import PARTS, SYSTEMS, Plan
from kndb_bench.speed.run import run_speed
from kndb_bench.systems import choose
from kndb_cli.options import Several, listed
from kndb_cli.publishing import begin, bench_options, publish
from kndb_reports.progress import Progress


@click.command(context_settings={"show_default": True})
@click.option("--parts", type=Several(click.Choice(PARTS)), default=listed(PARTS), help="What to measure.")
@click.option(
    "--theta",
    "thetas",
    type=Several(click.FloatRange(0, 0.99)),
    default=listed(Plan.thetas),
    help="Zipf skews of the mix, from 0 to 0.99.",
)
@click.option(
    "--clients",
    type=Several(click.IntRange(1, 512)),
    default=listed(Plan.clients),
    help="Clients of the mix.",
)
@click.option(
    "--seconds", type=click.IntRange(1, 600), default=Plan.seconds, help="Length of one run of the mix."
)
@click.option(
    "--rounds", type=click.IntRange(1, 100), default=Plan.rounds, help="Runs to take the median of."
)
@click.option("--slots", type=click.IntRange(10, 10**7), default=Plan.slots, help="Slots of the mix.")
@click.option(
    "--rows",
    type=click.IntRange(10, 10**6),
    default=Plan.rows,
    help="Rows of a load or a shape. The large transaction has ten times as many.",
)
@click.option("--fsync/--no-fsync", "durable", default=Plan.durable, help="Whether commits reach the disk.")
@bench_options("bench-speed", SYSTEMS)
def speed(names: tuple[str, ...], markdown: bool, out: Path, pg_config: Path | None, **choices: Any) -> None:
    """Measure what enforcement costs beside an indexed heap table, and check integrity under load."""
    plan = Plan(systems=choose(names, SYSTEMS), **choices)
    if any(map(math.isnan, plan.thetas)):  # it passes any range check
        raise click.BadParameter("nan is not a number from 0 to 0.99.", param_hint="--theta")
    postgres, results = begin(out, pg_config)
    with Progress(Console(stderr=True)) as progress:
        progress.phase("Building and starting servers")
        with Lab(plan.systems, postgres, plan.settings) as lab:
            results.targets = lab.targets
            results.sections = [run_speed(lab, plan, progress.phase)]
    publish(results, out, markdown=markdown)
