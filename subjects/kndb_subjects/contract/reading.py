"""Reads contract.toml. What only the database can tell is checked in `binding`."""

import dataclasses
import difflib
import re
import shlex
import tomllib
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

from kndb_harness.errors import InputError
from kndb_harness.files.textfile import read_text
from kndb_harness.judging.liveness import PROGRESS
from kndb_harness.sql.script import SUPERUSER
from kndb_harness.sql.sqltext import statements_in
from kndb_subjects.contract.kinds import KINDS
from kndb_subjects.contract.terms import CONTRACT_FORMAT, Actor, Contract, Promise, located

Keys = tuple[str, ...]
_TOP = ("format", "setup", "migrate", "examples", "actor", "promise")
_ACTOR = ("role", "login", "trusted_settings", "only_calls")
_PROMISE = [field.name for field in dataclasses.fields(Promise) if field.name not in ("name", "more")]
_RESERVED = (PROGRESS,)  # a promise may take the name of `reads` or `durable`, and then takes its place
_NAME = re.compile(r"\w[\w-]{0,99}")
_PART = r"""(?:[\w-]+|"(?:[^"\\\n]|\\.)*"|'[^'\n]*')"""
_DOTTED = rf"{_PART}(?:[ \t]*\.[ \t]*{_PART})*"
_ENTRY = re.compile(
    rf"""^[ \t]*(?:\[+[ \t]*(?P<table>{_DOTTED})[ \t]*\]|(?P<key>{_DOTTED})[ """
    r"""\t]*=)|\"\"\".*?\"\"\"|'''.*?'''|\#[^\n]*""",
    re.MULTILINE | re.DOTALL,
)


def load_contract(path: Path) -> Contract:
    path = path / "contract.toml" if path.is_dir() else path
    text = read_text(path)
    try:
        data = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        cause, _, place = str(error).rpartition(" (at ")
        line = found[0] if (found := re.search(r"\d+", place)) else text.rstrip().count("\n") + 1
        raise InputError(f"{path}, line {line}: is not valid TOML: {cause or error}.") from None
    except RecursionError:
        raise InputError(f"{path}: nests too deeply.") from None
    return _Reader(path, dict(_lines(text))).contract(data)


def _lines(text: str) -> Iterator[tuple[Keys, int]]:
    table: Keys = ()
    for entry in _ENTRY.finditer(text):
        if written := entry["table"] or entry["key"]:
            keys = (() if entry["table"] else table) + tuple(
                part.strip("\"'") for part in re.findall(_PART, written)
            )
            table = keys if entry["table"] else table
            yield (
                tuple(key if at == 1 else _folded(key) for at, key in enumerate(keys)),
                text.count("\n", 0, entry.end()) + 1,
            )


def _folded(key: str) -> str:
    return key.strip().lower().replace("-", "_")


def _unknown(what: str, name: str, choices: Collection[str]) -> str:
    close = difflib.get_close_matches(name, choices, n=1)
    return f"unknown {what} {name!r}. " + (
        f"Did you mean {close[0]!r}?" if close else f"It can be {', '.join(choices)}."
    )


class _Reader:
    def __init__(self, path: Path, lines: dict[Keys, int]) -> None:
        self._path, self._lines = path, lines

    def contract(self, raw: dict[str, Any]) -> Contract:
        version = {_folded(key): value for key, value in raw.items()}.get("format")
        if type(version) is int and version > CONTRACT_FORMAT:
            raise self._error(("format",), f"format {version} is newer than this release. Upgrade kndb-fuzz.")
        if type(version) is not int or version < 1:
            raise self._error(("format",), f"a contract starts with the line: format = {CONTRACT_FORMAT}")
        self._version, data = version, self._table((), raw, _TOP)
        migrate = data.get("migrate", [])
        setup = tuple(self._file(("setup",), name) for name in self._texts(("setup",), data.get("setup", [])))
        if not (setup or migrate):
            raise self._error(("setup",), 'name the files that make the schema, as in setup = ["schema.sql"]')
        actors = tuple(self._actor(name, entry) for name, entry in self._entries("actor", data))
        return Contract(
            self._path,
            setup,
            self._command(migrate),
            self._file(("examples",), self._text(("examples",), data["examples"]))
            if "examples" in data
            else None,
            actors,
            tuple(self._promise(name, entry, actors) for name, entry in self._entries("promise", data)),
            self._lines,
        )

    def _command(self, value: Any) -> tuple[str, ...]:
        try:
            return tuple(shlex.split(value)) if isinstance(value, str) else self._texts(("migrate",), value)
        except ValueError as error:
            raise self._error(("migrate",), f"migrate: {error}.") from None

    def _entries(self, name: str, data: dict[str, Any]) -> Iterator[tuple[str, Any]]:
        if not isinstance(entries := data.get(name), dict) or not entries:
            raise self._error((name,), f"a contract needs at least one [{name}.NAME] table.")
        yield from entries.items()

    def _actor(self, name: str, raw: Any) -> Actor:
        keys = ("actor", name)
        given = self._table(keys, raw, _ACTOR)
        role = self._role(name, given.pop("role")) if "role" in given else name
        data = {key: self._texts((*keys, key), value) for key, value in given.items()}
        try:
            login = tuple(
                statement.sql for text in data.get("login", ()) for statement in statements_in(text, "")
            )
        except InputError as error:
            raise self._error((*keys, "login"), f"login: {str(error).partition(': ')[2]}") from None
        trusted = tuple(setting.strip().lower() for setting in data.get("trusted_settings", ()))
        if odd := next((setting for setting in trusted if not re.fullmatch(r"[\w$.]+", setting)), None):
            raise self._error((*keys, "trusted_settings"), f"{odd!r} is not the name of a setting.")
        if data.get("only_calls") == ():
            raise self._error((*keys, "only_calls"), "only_calls is empty, so this actor could do nothing.")
        return Actor(name, login, trusted, data.get("only_calls"), role)

    def _role(self, actor: str, value: Any) -> str:
        keys = ("actor", actor, "role")
        if self._version < 2:
            raise self._error(keys, "role needs format = 2 at the top of the file.")
        if not _NAME.fullmatch(actor) or actor == SUPERUSER:
            raise self._error(
                keys[:2], f"a name is made of letters, digits, - and _, and is not {SUPERUSER}."
            )
        return self._text(keys, value)

    def _promise(self, name: str, raw: Any, actors: tuple[Actor, ...]) -> Promise:
        keys = ("promise", name)
        if not _NAME.fullmatch(name) or name.lower() in _RESERVED:
            raise self._error(
                keys, f"a name is made of letters, digits, - and _, and is not {' or '.join(_RESERVED)}."
            )
        given = {_folded(key): value for key, value in raw.items()} if isinstance(raw, dict) else {}
        if "kind" not in given:
            raise self._error(keys, f"it needs a kind: one of {', '.join(KINDS)}.")
        kind = self._text((*keys, "kind"), given["kind"]).lower().replace("_", "-")
        if kind not in KINDS:
            raise self._error((*keys, "kind"), _unknown("kind", kind, KINDS))
        data = self._table(keys, raw, ("kind", *KINDS[kind].required, *KINDS[kind].optional))
        if missing := [key for key in KINDS[kind].required if key not in data]:
            raise self._error(keys, f"a promise of kind {kind} needs {' and '.join(missing)}.")
        readers = {"key": self._names, "columns": self._names, "allowed": self._pairs}
        values: dict[str, Any] = {
            key: readers.get(key, self._text)((*keys, key), data.pop(key)) for key in _PROMISE if key in data
        }
        if "actor" in values and values["actor"] not in (names := [actor.name for actor in actors]):
            raise self._error((*keys, "actor"), _unknown("actor", values["actor"], names))
        values["kind"] = kind
        return Promise(name, **values, more=data)

    def _table(self, keys: Keys, raw: Any, known: Collection[str]) -> dict[str, Any]:
        if not isinstance(raw, dict):
            raise self._error(keys, f"write it as a table: [{'.'.join(keys)}]")
        data = {_folded(key): value for key, value in raw.items()}
        for key in data:
            if key not in known:
                hint = " It belongs above the first [table]." if keys and key in _TOP[:4] else ""
                raise self._error((*keys, key), _unknown("key", key, known) + hint)
        if len(data) < len(raw):
            raise self._error(keys, "a key is given twice, in two spellings.")
        return data

    def _text(self, keys: Keys, value: Any) -> str:
        if not isinstance(value, str) or not value.strip() or "\0" in value:
            raise self._error(keys, f"{keys[-1]} must be text in quotes, not {value!r:.60}.")
        return value.strip()

    def _texts(self, keys: Keys, value: Any) -> tuple[str, ...]:
        return tuple(self._text(keys, item) for item in (value if isinstance(value, list) else [value]))

    def _names(self, keys: Keys, value: Any) -> tuple[str, ...]:
        if not (names := self._texts(keys, value)):
            raise self._error(keys, f"{keys[-1]} is empty.")
        return names

    def _pairs(self, keys: Keys, value: Any) -> tuple[tuple[str, str], ...]:
        pairs = value if isinstance(value, list) else [value]
        for pair in pairs:
            if not (
                isinstance(pair, list)
                and len(pair) == 2
                and not any(isinstance(end, list | dict) for end in pair)
            ):
                raise self._error(
                    keys,
                    f'allowed is a list of pairs, such as [["draft", "sent"]], and {pair!r:.60} is no pair.',
                )
        return tuple((str(old), str(new)) for old, new in pairs)

    def _file(self, keys: Keys, name: str) -> Path:
        for path in (self._path.parent / name, self._path.parent / name.replace("\\", "/")):
            if path.is_file():
                return path
        raise self._error(keys, f"there is no file {self._path.parent / name}.")

    def _error(self, keys: Keys, cause: str) -> InputError:
        return located(self._path, self._lines, keys, cause)
