"""What `guards`, `callbacks` and `experiments` share: each makes one section, and passes or not."""

import datetime
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import click
from rich.console import Console

from kndb_cli.options import FOLDER, pg_config_option
from kndb_harness.errors import InputError
from kndb_harness.files.store import save_results
from kndb_harness.results import Results, Section
from kndb_harness.servers.postgres import Postgres
from kndb_reports.files import write_reports
from kndb_reports.terminal import plain, print_section

F = TypeVar("F", bound=Callable[..., None])


def section_options(name: str) -> Callable[[F], F]:
    out = click.option(
        "--out",
        type=FOLDER,
        default=f"kndb-out/{name}",
        show_default=True,
        help="Where index.html and results.json go.",
    )
    return lambda command: out(pg_config_option(command))


def begin(out: Path, postgres: Postgres) -> Results:
    """Fails now, and not when the work is done, if the report has nowhere to go."""
    try:
        out.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=out).close()
    except OSError as error:
        raise InputError(f"{out}: cannot be written to: {error.strerror}.") from None
    return Results(
        started=datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds"),
        versions={"PostgreSQL": postgres.version.removeprefix("PostgreSQL ")},
    )


def finish(results: Results, section: Section, out: Path, *, passed: bool) -> None:
    results.sections.append(section)
    save_results(results, out)
    index = write_reports(results, out)
    console = Console() if Console().is_terminal else Console(width=160)  # a log has no width to fit
    print_section(section, console)
    console.print(plain("Passed." if passed else "FAILED.", "bold green" if passed else "bold red"))
    console.print(plain(f"Report: {index}"), soft_wrap=True)
    click.get_current_context().exit(0 if passed else 1)
