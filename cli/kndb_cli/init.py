"""`kndb-fuzz init`: drafts a contract for a schema."""

import shlex
from pathlib import Path

import click

from kndb_cli.options import FILE, FOLDER, pg_config_option
from kndb_harness.errors import InputError
from kndb_harness.files.textfile import write_text
from kndb_reports.text import count, one_line
from kndb_subjects.contract.drafting.draft import draft
from kndb_subjects.contract.terms import Contract


@click.command()
@click.argument("files", metavar="SCHEMA.sql...", nargs=-1, type=FILE)
@click.option(
    "--migrate", metavar="COMMAND", help="Makes the schema, before any file. It is run with PG* set."
)
@click.option("--out", type=FILE, default="contract.toml", show_default=True, help="Where the draft goes.")
@click.option("--extension-dir", type=FOLDER, help="Build this PGXS extension, which the schema needs.")
@pg_config_option
def init(
    files: tuple[Path, ...],
    migrate: str | None,
    out: Path,
    extension_dir: Path | None,
    pg_config: Path | None,
) -> None:
    """Load a schema on a throw-away server, and draft a contract from what its tables refuse.

    The files are loaded in order, as psql would. Plain pg_dump output will do, after a file with its roles.
    """
    if not (files or migrate):
        raise InputError("Name the SQL files that make the schema, or a command with --migrate.")
    if out.exists():
        raise InputError(f"{out} is there already. Move it, or name another file with --out.")
    if not out.parent.is_dir():
        raise InputError(f"--out: there is no folder {out.parent}.")
    try:
        command = tuple(shlex.split(migrate or ""))
    except ValueError as error:
        raise InputError(f"--migrate: {error}.") from None
    names = (out.with_name(f"{out.stem}-actor{number or ''}.sql") for number in range(1000))
    stand_in = next(name for name in names if not name.exists())
    found = draft(
        Contract(out, files, command, None, (), ()),
        stand_in,
        pg_config=pg_config,
        extension_dir=extension_dir and extension_dir.absolute(),
    )
    if found.stand_in:
        write_text(stand_in, found.stand_in)
        click.echo(f"The schema has no role that can write, so {stand_in} makes one.")
    write_text(out, found.text)
    options = [
        word
        for flag, path in (("--extension-dir", extension_dir), ("--pg-config", pg_config))
        if path
        for word in (flag, str(path))
    ]
    click.echo(one_line(f"Actors:   {', '.join(found.actors)}"))
    click.echo(one_line(f"Promises: {', '.join(found.promises)}"))
    if found.spare:
        click.echo(
            f"Left out: {count(found.spare, 'more promise')}, in comments, as each makes a run longer."
        )
    if found.untried:
        click.echo(
            f"Left out: {count(found.untried, 'table')}, not tried. A run names those with no promise."
        )
    click.echo(f"Read {out}, and then: {shlex.join(['kndb-fuzz', 'run', '--contract', str(out), *options])}")
