"""Options that several commands share."""

import functools
import re
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import click

from kndb_fuzz.subject import Subject
from kndb_harness.errors import InputError
from kndb_subjects.contract.reading import load_contract
from kndb_subjects.contract.subject import ContractSubject
from kndb_subjects.kndb.subject import Subject as Kndb
from kndb_subjects.kndb.targets import BUILT_IN, DEFAULT_TARGET, EXTERNAL, Target

Command = Callable[..., Any]
FILE = click.Path(dir_okay=False, path_type=Path)
FOLDER = click.Path(file_okay=False, path_type=Path)
_OVERRIDES = {
    "contract": ("target", "target_sql"),
    "target": ("contract", "extension_dir", "target_sql"),
    "target_sql": ("contract", "target"),
    "extension_dir": ("target",),
}
_UNITS = {"": 1, "s": 1, "m": 60, "h": 3600, "d": 86400}


def duration(value: object) -> float:
    """In seconds."""
    text = str(value).strip().lower()
    if not re.fullmatch(r"(\d+(\.\d+)?\s*[smhd]\s*)+|\d+(\.\d+)?", text):
        raise click.BadParameter(f"{value!r} is not a duration such as 90s, 10m or 1h30m.")
    return sum(float(number) * _UNITS[unit] for number, unit in re.findall(r"([\d.]+)\s*([smhd]?)", text))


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


def words(lists: Iterable[str]) -> tuple[str, ...]:
    """From an option that may be repeated, or given a list with commas."""
    parts = (word.strip().lower() for text in lists for word in text.split(","))
    return tuple(dict.fromkeys(filter(None, parts)))


def chosen(what: str, lists: Iterable[str], known: Iterable[str]) -> tuple[str, ...]:
    """Those of `known` that the option names, in any letter case."""
    by_word = {name.lower(): name for name in known}
    for word in words(lists):
        if word not in by_word:
            raise InputError(f"Unknown {what} {word!r}. The {what}s are {', '.join(by_word.values())}.")
    return tuple(by_word[word] for word in words(lists))


def invariants_named(lists: Iterable[str], subject: Subject) -> tuple[str, ...] | None:
    return chosen("invariant", lists, subject.descriptions) or None


invariants_option = click.option(
    "--invariants",
    multiple=True,
    metavar="ID,ID",
    help="The invariants or promises to judge.  [default: all]",
)
pg_config_option = click.option(
    "--pg-config",
    type=FILE,
    help=(
        "The pg_config of a PostgreSQL to use in place of the bundled one: 15 to 18 for a contract, or "
        "else 18."
    ),
)


def together(*decorators: Callable[[Command], Command]) -> Callable[[Command], Command]:
    """One decorator that does what these would, written one above the other."""

    def decorate(command: Command) -> Command:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return decorate


def subject_from_options(command: Command) -> Command:
    """The subject has every role and invariant in scope."""

    @functools.wraps(command)
    def with_subject(without: tuple[str, ...], pg_config: Path | None, **options: Any) -> Any:
        given = {name: options.pop(name) for name in ("contract", "target", "extension_dir", "target_sql")}
        contract, target, extension_dir, target_sql = _overridden(given).values()
        extension_dir, target_sql = (path and path.absolute() for path in (extension_dir, target_sql))
        if not contract:
            kndb = Kndb(_target(target, words(without), extension_dir, target_sql), pg_config)
            return command(subject=kndb, **options)
        if target or target_sql or without:
            raise InputError(
                "--target, --target-sql and --without are about KNDB. Leave them out with --contract."
            )
        terms = load_contract(contract.absolute() if options.get("scheduler") else contract)
        return command(subject=ContractSubject(terms, pg_config, extension_dir=extension_dir), **options)

    return with_subject


#: Gives a command the options that choose a subject, and calls it with that `subject`.
subject_options = together(
    click.option(
        "--contract", type=click.Path(path_type=Path), help="Test the promises of this contract.toml."
    ),
    click.option(
        "--target", metavar="T", help=f"KNDB as one of {', '.join(BUILT_IN)}.  [default: {DEFAULT_TARGET}]"
    ),
    click.option("--without", multiple=True, metavar="GUARD", help="Build a mutant that lacks this guard."),
    click.option(
        "--extension-dir",
        type=FOLDER,
        help="Build this PGXS source: an extension that a contract needs, or else an `epistemic` to test.",
    ),
    click.option(
        "--target-sql",
        type=FILE,
        help="Test the enforcer for KNDB's table in this SQL file. It runs as a superuser.",
    ),
    pg_config_option,
    subject_from_options,
)


def _overridden(given: dict[str, Any]) -> dict[str, Any]:
    """Without the values from the settings file that do not go with those on the command line."""
    source = click.get_current_context().get_parameter_source
    typed = {name for name in given if source(name) == click.core.ParameterSource.COMMANDLINE}
    dropped = {other for name in typed for other in _OVERRIDES[name]} - typed
    return {name: None if name in dropped else value for name, value in given.items()}


def _target(
    name: str | None, without: tuple[str, ...], extension_dir: Path | None, sql_file: Path | None
) -> Target:
    if not (extension_dir or sql_file):
        return Target(DEFAULT_TARGET if name is None else name.strip().lower(), without)
    if name:
        raise InputError(
            "--target names a built-in target. Leave it out with --extension-dir or --target-sql."
        )
    return Target(EXTERNAL, without, extension_dir, sql_file)
