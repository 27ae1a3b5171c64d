"""`kndb-fuzz promote`: a finding becomes a script of the corpus."""

from pathlib import Path

import click

from kndb_cli.options import FOLDER
from kndb_fuzz.campaigns import corpus
from kndb_fuzz.campaigns.baseline import load_baseline
from kndb_harness.errors import InputError


@click.command()
@click.argument("folder", metavar="DIR", type=click.Path(exists=True, path_type=Path))
@click.argument("ids", metavar="ID...", nargs=-1, required=True)
@click.option(
    "--corpus", "destination", type=FOLDER, default="corpus", show_default=True, help="Where it goes."
)
def promote(folder: Path, ids: tuple[str, ...], destination: Path) -> None:
    """Copy findings of the run in DIR into a corpus, with their verdict on each target."""
    results = load_baseline(folder)
    findings = {finding.id: finding for finding in results.findings}
    wanted = [Path(name).stem for name in ids]  # a reproducer's path will do for its id
    if unknown := [name for name in wanted if name not in findings]:
        raise InputError(f"{folder} has no finding {unknown[0]!r}. It has: {', '.join(findings) or 'none'}.")
    for name in wanted:
        click.echo(corpus.promote(findings[name], destination))
