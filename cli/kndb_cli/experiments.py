"""kndb-fuzz experiments"""

from pathlib import Path

import click

from kndb_cli.one_section import begin, finish, section_options
from kndb_harness.servers.postgres import find_postgres
from kndb_subjects.kndb.attacks.experiments import experiment_section


@click.command()
@click.option("--full", is_flag=True, help="Use the paper's numbers of trials, which takes minutes.")
@section_options("experiments")
def experiments(full: bool, out: Path, pg_config: Path | None) -> None:
    """Repeat the paper's experiments: grinding, races, crashes, recovery and the lock ceiling.

    Exits with 1 if one of them, or its control, does not come out as expected.
    """
    postgres = find_postgres(pg_config)
    results = begin(out, postgres)
    section, passed = experiment_section(
        postgres, full=full, on_start=lambda title: click.echo(f"{title}...", err=True)
    )
    finish(results, section, out, passed=passed)
