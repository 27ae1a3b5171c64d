"""`kndb-fuzz report`: the report's files again, from results.json."""

from pathlib import Path

import click
from rich.console import Console

from kndb_harness.files.store import load_results
from kndb_reports.files import write_reports, write_verdict
from kndb_reports.terminal import plain, print_summary


@click.command()
@click.argument("folder", metavar="DIR", type=click.Path(exists=True, path_type=Path))
def report(folder: Path) -> None:
    """Write the HTML, JUnit, SARIF and Markdown files from the results.json in DIR, and print the summary."""
    results, console = load_results(folder), Console()
    index = write_reports(results, folder if folder.is_dir() else folder.parent)
    write_verdict(results, index.parent)
    print_summary(results, console)
    console.print(plain(f"Report: {index.absolute()}"), soft_wrap=True)
