"""kndb-fuzz callbacks"""

from pathlib import Path

import click

from kndb_cli.one_section import begin, finish, section_options
from kndb_harness.servers.postgres import find_postgres
from kndb_subjects.kndb.attacks.callbacks import audit_callbacks
from kndb_subjects.kndb.attacks.mutants import BUILDS
from kndb_subjects.kndb.targets import DEFAULT_TARGET, Target


@click.command()
@click.option(
    "--target",
    type=click.Choice(BUILDS),
    default=DEFAULT_TARGET,
    show_default=True,
    help="The build to trace.",
)
@section_options("callbacks")
def callbacks(target: str, out: Path, pg_config: Path | None) -> None:
    """Audit the access method's callbacks, and show the SQL that reaches each.

    Exits with 1 if the server declares a callback that is not classified, or a trace contradicts a class.
    """
    postgres = find_postgres(pg_config)
    results = begin(out, postgres)
    section, faults = audit_callbacks(postgres, target=Target(target))
    finish(results, section, out, passed=not faults)
