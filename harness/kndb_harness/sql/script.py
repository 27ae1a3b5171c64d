"""Scripts, and their file form: plain SQL in which SET SESSION AUTHORIZATION says who runs what."""

import re
import textwrap
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from kndb_harness.errors import InputError
from kndb_harness.files.textfile import read_text
from kndb_harness.sql.incidents import incident_of
from kndb_harness.sql.quoting import identifier
from kndb_harness.sql.sqltext import statements_in

MAIN = "main"
SUPERUSER = "postgres"
SCRIPT_FORMAT = 2  # adds incidents, so a script without any is still written as format 1
_LOGIN = "-- login"  # marks a statement that the runner sends by itself when it connects

_FORMAT = re.compile(r"--\s*kndb-fuzz script, format (\d+)", re.IGNORECASE)
_SESSION = re.compile(r"--\s*session\s*:\s*(\w+)\s*", re.IGNORECASE)
_ROLE = r"""\s*(?:"((?:[^"]|"")+)"|'((?:[^']|'')*)'|([\w$]*))"""
_AUTHORIZATION = re.compile(r"(?:SET|RESET)\s+SESSION\s+AUTHORIZATION" + _ROLE, re.IGNORECASE)
_SET_ROLE = re.compile(r"(?:SET|RESET)\s+ROLE" + _ROLE, re.IGNORECASE)


@dataclass(frozen=True, slots=True)
class Step:
    """One statement. Each distinct (session, role) is a connection of its own, logged in as that role."""

    session: str
    role: str
    sql: str
    copy_data: str | bytes | None = None

    @property
    def connection(self) -> tuple[str, str]:
        return self.session, self.role


Script = tuple[Step, ...]


class Cast(NamedTuple):
    """The roles that a script may name. It starts as the first."""

    roles: tuple[str, ...] = ()  # none for any: a file of our own making names each
    logins: tuple[tuple[str, str], ...] = ()  # (role, statement): what is run on each of its connections

    def login(self, role: str) -> list[str]:
        return [sql for name, sql in self.logins if name == role]

    def named(self, switch: re.Match[str]) -> str | None:
        written = (switch[1] or "").replace('""', '"') or (switch[2] or "").replace("''", "'")
        role = written or (switch[3] or "").lower()
        if not switch[1] and role.lower() in ("", "default", "none"):
            return SUPERUSER
        return next((name for name in (role, role.lower()) if name in self.roles or not self.roles), None)


def load_script(path: Path, cast: Cast) -> Script:
    return parse_script(read_text(path), path, cast)


def parse_script(text: str, path: Path | str = "script", cast: Cast | None = None) -> Script:
    return tuple(step for step, _ in numbered_steps(text, path, cast or Cast()))


def numbered_steps(text: str, path: Path | str, cast: Cast) -> list[tuple[Step, int]]:
    """Each step, with the line on which it starts."""
    if (version := _FORMAT.match(text)) and int(version[1]) > SCRIPT_FORMAT:
        raise InputError(
            f"{path}, line 1: format {version[1]} is newer than this release. Upgrade kndb-fuzz."
        )
    steps = []
    session, role, logged_in = MAIN, (*cast.roles, SUPERUSER)[0], False
    for statement in statements_in(text, path):
        for comment in statement.comments:
            if named := _SESSION.fullmatch(comment):
                session = named[1].lower()
        switch = _AUTHORIZATION.fullmatch(statement.sql)
        logged_in = logged_in or switch is not None
        # In a file typed for a superuser's psql, SET ROLE picks the role. After a log-in it is an attempt.
        if switch := switch or (None if logged_in else _SET_ROLE.fullmatch(statement.sql)):
            if (named_role := cast.named(switch)) is None:
                raise InputError(
                    f"{path}, line {statement.line}: unknown role {switch[1] or switch[2] or switch[3]!r}. "
                    f"The roles are {', '.join(cast.roles)}."
                )
            role = named_role
        elif _LOGIN not in statement.comments or (cast.roles and statement.sql not in cast.login(role)):
            steps.append((Step(session, role, statement.sql, statement.copy_data), statement.line))
    if not steps:
        raise InputError(f"{path}: there is no statement to run.")
    return steps


def format_script(script: Iterable[Step], header: Iterable[str] = (), cast: Cast | None = None) -> str:
    """With a `cast`, each role's log-in is written out too, so that the file runs in psql as it does here."""
    script = tuple(script)
    version = SCRIPT_FORMAT if any(incident_of(step.sql) for step in script) else 1
    lines = [f"-- kndb-fuzz script, format {version}"]
    # A line break in a value must not end the comment, nor may a header line pass for a directive.
    lines += [f"-- | {part}".rstrip() for line in header for part in line.splitlines() or [""]]
    session, role = MAIN, ""
    for step in script:
        if step.connection != (session, role):
            lines.append("")
            if step.session != session:
                lines.append(f"-- session: {step.session}")
            lines.append(f"SET SESSION AUTHORIZATION {identifier(step.role)};")
            for sql in cast.login(step.role) if cast else ():
                lines += [_LOGIN, f"{sql};"]
            session, role = step.connection
        if isinstance(step.copy_data, bytes):
            lines += [f"-- copy-data-hex: {part}" for part in textwrap.wrap(step.copy_data.hex(), 96) or [""]]
        lines.append(f"{step.sql.strip().removesuffix(';')};")
        if isinstance(step.copy_data, str):
            lines += [step.copy_data.removesuffix("\n")] * bool(step.copy_data) + ["\\."]
        if step.sql.upper() == "DISCARD ALL":
            role = ""  # in psql it would also undo SET SESSION AUTHORIZATION
    return "\n".join(lines) + "\n"
