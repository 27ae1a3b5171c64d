"""What the commands whose report is made of sections share: their options, their start and their output."""

import datetime
import tempfile
from collections.abc import Callable
from pathlib import Path

import click
from rich.console import Console

from kndb_bench.markdown import to_markdown
from kndb_bench.systems import System, option_name
from kndb_cli.options import FOLDER, Command, Several, listed, pg_config_option, together
from kndb_harness.errors import InputError
from kndb_harness.files.store import save_results
from kndb_harness.files.textfile import write_text
from kndb_harness.results import Results
from kndb_harness.servers.postgres import Postgres, find_postgres
from kndb_reports.files import write_reports
from kndb_reports.terminal import plain, print_section

markdown_option = click.option(
    "--markdown", is_flag=True, help="Print the tables as Markdown, and nothing else."
)


def report_options(name: str) -> Callable[[Command], Command]:
    out = click.option(
        "--out",
        type=FOLDER,
        default=f"kndb-out/{name}",
        show_default=True,
        help="Where the report's files go.",
    )
    return together(out, pg_config_option)


def bench_options(name: str, systems: tuple[System, ...]) -> Callable[[Command], Command]:
    names = [option_name(system) for system in systems]
    words = f"Some of {', '.join(names)}.  [default: all]"
    some = click.option("--systems", "names", type=Several(click.STRING), default=listed(names), help=words)
    return together(some, markdown_option, report_options(name))


def begin(out: Path, pg_config: Path | None) -> tuple[Postgres, Results]:
    """Fails now, and not when the work is done, if the report has nowhere to go."""
    postgres = find_postgres(pg_config)
    try:
        out.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=out).close()
    except OSError as error:
        raise InputError(f"{out}: cannot be written to: {error.strerror}.") from None
    return postgres, Results(
        started=datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds"),
        versions={"PostgreSQL": postgres.version.removeprefix("PostgreSQL ")},
    )


def publish(results: Results, out: Path, *, markdown: bool = False, passed: bool | None = None) -> None:
    """A benchmark neither passes nor fails. Its tables are the result, so they are kept as Markdown too."""
    save_results(results, out)
    if passed is None:
        write_text(out / "tables.md", to_markdown(results.sections))
    index = write_reports(results, out)
    # In a log there is no screen to fit, and a table reads better unwrapped.
    console = Console() if Console().is_terminal else Console(width=160)
    if markdown:
        click.echo(to_markdown(results.sections), nl=False)
    else:
        for section in results.sections:
            print_section(section, console)
    if passed is not None:
        console.print(plain("Passed.", "bold green") if passed else plain("FAILED.", "bold red"))
    Console(stderr=markdown).print(plain(f"Report: {index}"), soft_wrap=True)
