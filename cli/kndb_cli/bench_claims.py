"""kndb-fuzz bench claims"""

import os
from pathlib import Path

import click
from rich.console import Console

from kndb_bench.claims.custom import load_csv, lookalikes
from kndb_bench.claims.forgery import SYSTEMS
from kndb_bench.claims.public import load_public
from kndb_bench.claims.run import Claims
from kndb_bench.claims.synthetic import synthetic_crowd
from kndb_bench.extras import special_functions
from kndb_bench.lab import Lab
from kndb_bench.systems import choose
from kndb_cli.publishing import begin, bench_options, publish
from kndb_reports.progress import Progress


@click.command()
@click.option(
    "--data",
    type=click.Path(exists=True, file_okay=False, path_type=Path),
    help="A folder with the paper's public data, in bookauthor/ and zheng_sentiment/.",
)
@click.option(
    "--csv",
    "csv_files",
    type=click.Path(exists=True, dir_okay=False, path_type=Path),
    multiple=True,
    help="Your own claims, with the columns item, source, value, kind, truth and, if you like, confidence.",
)
@click.option(
    "--jobs",
    type=click.IntRange(1, 32),
    default=min(8, os.cpu_count() or 1),
    help="Replays at a time.  [default: one for each core, up to 8]",
)
@bench_options("bench-claims", SYSTEMS)
def claims(
    data: Path | None,
    csv_files: tuple[Path, ...],
    jobs: int,
    names: tuple[str, ...],
    markdown: bool,
    out: Path,
    pg_config: Path | None,
) -> None:
    """Measure precision under confidence forgery, Sybils and reputation farming.

    With --data, each cell stands beside the paper's. With neither --data nor --csv, the claims are synthetic.
    """
    special_functions()
    systems = choose(names, SYSTEMS)
    own = [load_csv(path) for path in csv_files]
    for dataset in own:
        for warning in lookalikes(dataset):
            click.echo(f"Warning: {warning}", err=True)
    datasets = [*(load_public(data) if data else ()), *own] or [synthetic_crowd()]
    postgres, results = begin(out, pg_config)
    results.seed = datasets[0].seed
    benchmark = Claims(datasets, systems)
    with Progress(Console(stderr=True)) as progress:
        progress.phase("Building and starting servers")
        with Lab(systems, postgres) as lab:
            results.targets = lab.targets
            progress.phase("Replaying traces", len(benchmark.runs))
            replays = benchmark.replay_all(lab, jobs, progress.advance)
        progress.phase("Running truth discovery and the seed sweep")
        results.sections = benchmark.sections(replays)
    publish(results, out, markdown=markdown)
