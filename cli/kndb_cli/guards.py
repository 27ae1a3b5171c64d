"""kndb-fuzz guards"""

import itertools
from pathlib import Path

import click

from kndb_cli.one_section import begin, finish, section_options
from kndb_harness.errors import InputError
from kndb_harness.servers.postgres import find_postgres
from kndb_subjects.kndb.attacks.mutants import BUILDS, all_mutants, guard_section


@click.command()
@click.argument("names", metavar="[GUARD]...", nargs=-1)
@click.option("--target", type=click.Choice(BUILDS), help="Only this build's guards.  [default: both]")
@click.option("--jobs", type=click.IntRange(1), help="Mutants to try at once.  [default: one for each core]")
@section_options("guards")
def guards(
    names: tuple[str, ...], target: str | None, jobs: int | None, out: Path, pg_config: Path | None
) -> None:
    """Take out each guard in turn, and show which attacks then escape.

    Exits with 1 if a guard stops no attack, unless it is declared and shown not to be load-bearing.
    """
    mutants = [mutant for mutant in all_mutants() if target in (None, mutant.name)]
    known = dict.fromkeys(mutant.without[0] for mutant in mutants)
    if unknown := [name for name in names if name not in known]:
        raise InputError(f"Unknown guard {unknown[0]!r}. The guards are {', '.join(known)}.")
    mutants = [mutant for mutant in mutants if not names or mutant.without[0] in names]
    postgres = find_postgres(pg_config)
    results = begin(out, postgres)
    click.echo(f"Building and attacking {len(mutants)} mutants.", err=True)
    count = itertools.count(1)
    section, passed = guard_section(
        postgres,
        mutants=mutants,
        jobs=jobs,
        on_done=lambda label: click.echo(f"[{next(count)}/{len(mutants)}] {label}", err=True),
    )
    finish(results, section, out, passed=passed)
