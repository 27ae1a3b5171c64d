"""What the `bench` commands share: their options and their output."""

from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import click
from rich.console import Console

from kndb_bench.markdown import to_markdown
from kndb_bench.systems import System, option_name
from kndb_cli.one_section import begin as begin
from kndb_cli.options import FOLDER, pg_config_option
from kndb_harness.files.store import save_results
from kndb_harness.files.textfile import write_text
from kndb_harness.results import Results
from kndb_reports.files import write_reports
from kndb_reports.terminal import plain, print_section

Command = Callable[..., None]


class Several(click.ParamType[tuple[Any, ...]]):
    """Values of one type, with commas between them."""

    name = "list"

    def __init__(self, each: click.ParamType[Any]) -> None:
        self._each = each

    def convert(
        self, value: Any, param: click.Parameter | None, ctx: click.Context | None
    ) -> tuple[Any, ...]:
        words = value.split(",") if isinstance(value, str) else value
        return tuple(dict.fromkeys(self._each.convert(str(word).strip(), param, ctx) for word in words))


def listed(values: Iterable[object]) -> str:
    return ",".join(map(str, values))


def bench_options(out: str, systems: tuple[System, ...]) -> Callable[[Command], Command]:
    names = [option_name(system) for system in systems]
    options = (
        click.option(
            "--systems",
            "names",
            type=Several(click.STRING),
            default=listed(names),
            help=f"Some of {', '.join(names)}.  [default: all]",
        ),
        click.option("--markdown", is_flag=True, help="Print the tables as Markdown, and nothing else."),
        click.option(
            "--out",
            type=FOLDER,
            default=out,
            show_default=True,
            help="Where index.html, results.json and tables.md go.",
        ),
        pg_config_option,
    )

    def decorate(command: Command) -> Command:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


def publish(results: Results, out: Path, *, markdown: bool) -> None:
    tables = to_markdown(results.sections)
    save_results(results, out)
    write_text(out / "tables.md", tables)
    index = write_reports(results, out)
    if markdown:
        click.echo(tables, nl=False)
    else:
        # In a log there is no screen to fit, and a table reads better unwrapped.
        console = Console() if Console().is_terminal else Console(width=160)
        for section in results.sections:
            print_section(section, console)
    Console(stderr=markdown).print(plain(f"Report: {index}"), soft_wrap=True)
