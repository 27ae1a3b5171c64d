"""Reads and writes results.json, and any other dataclass that is kept as JSON."""

import dataclasses
import functools
import json
import types
import typing
from enum import Enum
from pathlib import Path
from typing import Any, TypeVar

from kndb_harness.errors import InputError
from kndb_harness.files.textfile import read_text, write_text
from kndb_harness.results import FORMAT_VERSION, Results

T = TypeVar("T")
_MAX_BYTES = 256 << 20
_hints = functools.cache(typing.get_type_hints)


def save_results(results: Results, folder: Path) -> Path:
    save(results, folder / "results.json")
    return folder / "results.json"


def load_results(path: Path) -> Results:
    return load(Results, path / "results.json" if path.is_dir() else path, FORMAT_VERSION)


def save(record: Any, path: Path) -> None:
    write_text(path, json.dumps(dataclasses.asdict(record), indent=1) + "\n")


def load(kind: type[T], path: Path, format_version: int) -> T:
    try:
        data = json.loads(read_text(path, max_bytes=_MAX_BYTES))
    except json.JSONDecodeError as error:
        raise InputError(f"{path}, line {error.lineno}: is not valid JSON: {error.msg}.") from None
    except (RecursionError, ValueError):
        raise InputError(f"{path}: nests too deeply or holds too long a number to be ours.") from None
    version = data.get("format_version") if isinstance(data, dict) else None
    if not isinstance(version, int):
        raise InputError(f"{path}: has no format_version, so kndb-fuzz did not write it.")
    if version > format_version:
        raise InputError(f"{path}: format {version} is newer than this release. Upgrade kndb-fuzz.")
    return typing.cast(T, _decode(kind, data, f"{path}: "))


def _decode(kind: Any, value: Any, where: str) -> Any:
    origin, arguments = typing.get_origin(kind), typing.get_args(kind)
    if origin is types.UnionType:
        return None if value is None else _decode(arguments[0], value, where)
    if origin is list and isinstance(value, list):
        return [_decode(arguments[0], item, f"{where}[{index}]") for index, item in enumerate(value)]
    if origin is dict and isinstance(value, dict):
        return {key: _decode(arguments[1], item, f"{where}.{key}") for key, item in value.items()}
    if isinstance(kind, type) and dataclasses.is_dataclass(kind) and isinstance(value, dict):
        for field in dataclasses.fields(kind):
            if field.name not in value and field.default is field.default_factory:  # both are MISSING
                raise InputError(f"{where}.{field.name} is missing.")
        known = {name: hint for name, hint in _hints(kind).items() if name in value}
        return kind(**{name: _decode(hint, value[name], f"{where}.{name}") for name, hint in known.items()})
    if origin is None:
        if issubclass(kind, Enum) and value in [member.value for member in kind]:
            return kind(value)
        if isinstance(value, kind) or (kind is float and isinstance(value, int)):
            return value
    raise InputError(f"{where} cannot be {json.dumps(value)[:60]}.")
