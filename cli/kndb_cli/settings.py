"""Reads [tool.kndb-fuzz] from pyproject.toml. Its keys are the options of `kndb-fuzz run`."""

import difflib
import tomllib
from pathlib import Path
from typing import Any

import click

from kndb_harness.errors import InputError
from kndb_harness.files.textfile import read_text


def load_settings(context: click.Context, _: click.Parameter, given: Path | None) -> None:
    path = given or Path("pyproject.toml")
    if not given and not path.is_file():
        return
    text = read_text(path)
    options = {name[2:]: option for option in context.command.params for name in option.opts}
    del options["config"]
    context.default_map = {}
    for key, value in _our_table(text, path, required=given is not None).items():
        where = f"{path}, line {_line_of(key, text)}"
        if (option := options.get(key)) is None:
            hint = "".join(
                f" Did you mean {name!r}?" for name in difflib.get_close_matches(key, options, n=1)
            )
            raise InputError(f"{where}: unknown setting {key!r}.{hint}")
        items = value if isinstance(value, list) and option.multiple else [value]
        if not all(isinstance(item, str | int | float) for item in items):
            raise InputError(f"{where}: {key} cannot be {value!r}.")
        texts = list(map(str, items))
        if isinstance(option.type, click.Path):  # a path in the file is relative to the file
            texts = [str(path.parent / item) for item in texts]
        try:
            converted = option.type_cast_value(context, texts if option.multiple else texts[0])
        except click.BadParameter as error:
            raise InputError(f"{where}: {key}: {error.message}") from None
        context.default_map[str(option.name)] = converted


def _our_table(text: str, path: Path, *, required: bool) -> dict[str, Any]:
    try:
        tools = _folded(_folded(tomllib.loads(text)).get("tool", {}))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path}: is not valid TOML: {error}") from None
    except RecursionError:
        raise InputError(f"{path}: nests too deeply.") from None
    table = tools.get("kndb-fuzz", None if required else {})
    if not isinstance(table, dict):
        raise InputError(f"{path}: has no [tool.kndb-fuzz] table.")
    return _folded(table)


def _folded(table: Any) -> dict[str, Any]:
    items = table.items() if isinstance(table, dict) else ()
    return {key.lower().replace("_", "-"): value for key, value in items}


def _line_of(key: str, text: str) -> int:
    lines = text.lower().replace("_", "-").split("\n")
    first = next((number for number, line in enumerate(lines) if "tool.kndb-fuzz" in line), 0)
    keys = (line.partition("=")[0].strip(" \t\"'") for line in lines[first:])
    return first + 1 + next((offset for offset, name in enumerate(keys) if name == key), 0)
