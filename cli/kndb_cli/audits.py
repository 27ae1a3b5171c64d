"""`guards`, `callbacks` and `experiments`: each makes one section about KNDB, and passes or not."""

import itertools
from pathlib import Path

import click

from kndb_cli.publishing import begin, publish, report_options
from kndb_harness.errors import InputError
from kndb_harness.results import Results, Section
from kndb_subjects.kndb.attacks.callbacks import audit_callbacks
from kndb_subjects.kndb.attacks.experiments import experiment_section
from kndb_subjects.kndb.attacks.mutants import BUILDS, all_mutants, guard_section
from kndb_subjects.kndb.targets import DEFAULT_TARGET, Target


@click.command()
@click.argument("names", metavar="[GUARD]...", nargs=-1)
@click.option("--target", type=click.Choice(BUILDS), help="Only this build's guards.  [default: both]")
@click.option("--jobs", type=click.IntRange(1), help="Mutants to try at once.  [default: one for each core]")
@report_options("guards")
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
    postgres, results = begin(out, pg_config)
    click.echo(f"Building and attacking {len(mutants)} mutants.", err=True)
    count = itertools.count(1)
    section, passed = guard_section(
        postgres,
        mutants=mutants,
        jobs=jobs,
        on_done=lambda label: click.echo(f"[{next(count)}/{len(mutants)}] {label}", err=True),
    )
    _finish(results, section, out, passed=passed)


@click.command()
@click.option(
    "--target",
    type=click.Choice(BUILDS),
    default=DEFAULT_TARGET,
    show_default=True,
    help="The build to trace.",
)
@report_options("callbacks")
def callbacks(target: str, out: Path, pg_config: Path | None) -> None:
    """Audit the access method's callbacks, and show the SQL that reaches each.

    Exits with 1 if the server declares a callback that is not classified, or a trace contradicts a class.
    """
    postgres, results = begin(out, pg_config)
    section, faults = audit_callbacks(postgres, target=Target(target))
    _finish(results, section, out, passed=not faults)


@click.command()
@click.option("--full", is_flag=True, help="Use the paper's numbers of trials, which takes minutes.")
@report_options("experiments")
def experiments(full: bool, out: Path, pg_config: Path | None) -> None:
    """Repeat the paper's experiments: grinding, races, crashes, recovery and the lock ceiling.

    Exits with 1 if one of them, or its control, does not come out as expected.
    """
    postgres, results = begin(out, pg_config)
    section, passed = experiment_section(
        postgres, full=full, on_start=lambda title: click.echo(f"{title}...", err=True)
    )
    _finish(results, section, out, passed=passed)


def _finish(results: Results, section: Section, out: Path, *, passed: bool) -> None:
    results.sections.append(section)
    publish(results, out, passed=passed)
    click.get_current_context().exit(0 if passed else 1)
