"""Reads and writes results.json, and any other dataclass that is kept as JSON."""

import dataclasses
import json
from pathlib import Path
from typing import Any, TypeVar

import msgspec

from kndb_harness.errors import InputError
from kndb_harness.files.textfile import read_text, write_text
from kndb_harness.results import FORMAT_VERSION, Results

T = TypeVar("T")
_MAX_BYTES = 256 << 20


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
    try:
        return msgspec.convert(data, kind)
    except msgspec.ValidationError as error:
        raise InputError(f"{path}: is damaged. {error}.") from None
