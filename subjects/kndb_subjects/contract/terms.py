"""What a contract says."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from kndb_harness.errors import InputError
from kndb_harness.sql.script import SUPERUSER, Cast

CONTRACT_FORMAT = 2


@dataclass(frozen=True)
class Actor:
    name: str
    login: tuple[str, ...] = ()
    trusted_settings: tuple[str, ...] = ()
    only_calls: tuple[str, ...] | None = None
    role: str = ""  # by default its name. Several actors may share one

    def __post_init__(self) -> None:
        object.__setattr__(self, "role", self.role or self.name)


@dataclass(frozen=True)
class Promise:
    name: str
    kind: str
    table: str = ""
    query: str = ""
    key: tuple[str, ...] = ()
    columns: tuple[str, ...] = ()
    column: str = ""
    allowed: tuple[tuple[str, str], ...] = ()
    log: str = ""
    match: str = ""
    actor: str = ""
    where: str = ""
    #: Any other key that its kind takes, as TOML gives it. The kind checks its value.
    more: Mapping[str, Any] = field(default_factory=dict, hash=False)

    def worded(self, sentence: str) -> str:
        """The sentence, with the value of each key that it has in braces."""
        lists = {
            "columns": " or ".join(self.columns),
            "allowed": ", ".join(f"from {old} to {new}" for old, new in self.allowed) or "nowhere",
        }
        return " ".join(sentence.format_map({**vars(self), **self.more, **lists}).split())


@dataclass(frozen=True)
class Contract:
    path: Path
    setup: tuple[Path, ...]
    migrate: tuple[str, ...]
    examples: Path | None
    actors: tuple[Actor, ...]
    promises: tuple[Promise, ...]
    lines: Mapping[tuple[str, ...], int] = field(default_factory=dict, compare=False)  # of each key

    @property
    def label(self) -> str:
        """The file's name; or its folder's, if it has the usual one."""
        return (self.path.absolute().parent.name if self.path.stem == "contract" else "") or self.path.stem

    @property
    def cast(self) -> Cast:
        logins = tuple((actor.name, sql) for actor in self.actors for sql in actor.login)
        aliases = tuple((actor.name, actor.role) for actor in self.actors if actor.role != actor.name)
        return Cast((*(actor.name for actor in self.actors), SUPERUSER), logins, aliases)

    def error(self, keys: tuple[str, ...], cause: str) -> InputError:
        return located(self.path, self.lines, keys, cause)


def located(
    path: Path, lines: Mapping[tuple[str, ...], int], keys: tuple[str, ...], cause: str
) -> InputError:
    """At the line of that key, or else of the table that should have it."""
    if not path.exists():  # it is being drafted
        return InputError(cause)
    line = next((lines[keys[:size]] for size in range(len(keys), 0, -1) if keys[:size] in lines), 1)
    subject = f"{' '.join(keys[:2])}: " if len(keys) > 1 else ""
    return InputError(f"{path}, line {line}: {subject}{cause}")
