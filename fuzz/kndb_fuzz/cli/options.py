"""Options that several commands share."""

import functools
import re
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import click

from kndb_harness.errors import InputError
from kndb_harness.oracle import DESCRIPTIONS
from kndb_harness.targets import BUILT_IN, DEFAULT_TARGET, EXTERNAL, Target

FILE = click.Path(dir_okay=False, path_type=Path)
FOLDER = click.Path(file_okay=False, path_type=Path)
_UNITS = {"": 1, "s": 1, "m": 60, "h": 3600, "d": 86400}


class Duration(click.ParamType[float]):
    name = "duration"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> float:
        text = str(value).strip().lower()
        if not re.fullmatch(r"(\d+(\.\d+)?\s*[smhd]\s*)+|\d+(\.\d+)?", text):
            self.fail(f"{value!r} is not a duration such as 90s, 10m or 1h30m.", param, ctx)
        return sum(float(number) * _UNITS[unit] for number, unit in re.findall(r"([\d.]+)\s*([smhd]?)", text))


def words(lists: Iterable[str]) -> tuple[str, ...]:
    """From an option that may be repeated, or given a list with commas."""
    parts = (word.strip().lower() for text in lists for word in text.split(","))
    return tuple(dict.fromkeys(filter(None, parts)))


def invariants_named(lists: Iterable[str]) -> tuple[str, ...] | None:
    names = words(lists)
    for name in names:
        if name not in DESCRIPTIONS:
            raise InputError(f"Unknown invariant {name!r}. The invariants are {', '.join(DESCRIPTIONS)}.")
    return names or None


invariants_option = click.option(
    "--invariants",
    multiple=True,
    metavar="ID,ID",
    help="Those that the target claims to hold.  [default: all]",
)
pg_config_option = click.option(
    "--pg-config", type=FILE, help="The pg_config of a PostgreSQL 18 to use in place of the bundled one."
)


def target_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Gives the command `target`, a Target, and `pg_config`."""

    @click.option("--target", metavar="T", help=f"One of {', '.join(BUILT_IN)}.  [default: {DEFAULT_TARGET}]")
    @click.option("--without", multiple=True, metavar="GUARD", help="Build a mutant that lacks this guard.")
    @click.option(
        "--extension-dir", type=FOLDER, help="Test the `epistemic` extension whose PGXS source is here."
    )
    @click.option(
        "--target-sql", type=FILE, help="Test the enforcer in this SQL file. It runs as a superuser."
    )
    @pg_config_option
    @functools.wraps(command)
    def with_target(
        target: str | None,
        without: tuple[str, ...],
        extension_dir: Path | None,
        target_sql: Path | None,
        **rest: Any,
    ) -> Any:
        context = click.get_current_context()
        typed = {
            name
            for name in ("target", "extension_dir", "target_sql")
            if context.get_parameter_source(name) == click.core.ParameterSource.COMMANDLINE
        }
        if "target" in typed and len(typed) == 1:  # the command line overrides the settings file
            extension_dir = target_sql = None
        elif typed and "target" not in typed:
            target = None
        if not (extension_dir or target_sql):
            name = DEFAULT_TARGET if target is None else target.strip().lower()
            return command(target=Target(name, words(without)), **rest)
        if target:
            raise InputError(
                "--target names a built-in target. Leave it out with --extension-dir or --target-sql."
            )
        paths = (path.absolute() if path else None for path in (extension_dir, target_sql))
        return command(target=Target(EXTERNAL, words(without), *paths), **rest)

    return with_target
