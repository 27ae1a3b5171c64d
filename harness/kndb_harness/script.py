"""Scripts, and their file form: plain SQL in which SET SESSION AUTHORIZATION says who runs what."""

import re
import textwrap
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from kndb_harness.errors import InputError
from kndb_harness.roles import SCRIPT_ROLES, SUPERUSER, WRITER
from kndb_harness.sqltext import statements_in
from kndb_harness.textfile import read_text

MAIN = "main"
SCRIPT_FORMAT = 1

_FORMAT = re.compile(r"--\s*kndb-fuzz script, format (\d+)", re.IGNORECASE)
_SESSION = re.compile(r"--\s*session\s*:\s*(\w+)\s*", re.IGNORECASE)
_AUTHORIZATION = re.compile(r"(?:SET|RESET)\s+SESSION\s+AUTHORIZATION\s*['\"]?(\w*)['\"]?", re.IGNORECASE)
_SET_ROLE = re.compile(r"(?:SET|RESET)\s+ROLE\s*['\"]?(\w*)['\"]?", re.IGNORECASE)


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


def load_script(path: Path) -> Script:
    return parse_script(read_text(path), path)


def parse_script(text: str, path: Path | str = "script") -> Script:
    if (version := _FORMAT.match(text)) and int(version[1]) > SCRIPT_FORMAT:
        raise InputError(
            f"{path}, line 1: format {version[1]} is newer than this release. Upgrade kndb-fuzz."
        )
    steps = []
    session, role, logged_in = MAIN, WRITER, False
    for statement in statements_in(text, path):
        for comment in statement.comments:
            if named := _SESSION.fullmatch(comment):
                session = named[1].lower()
        switch = _AUTHORIZATION.fullmatch(statement.sql)
        logged_in = logged_in or switch is not None
        # In a file typed for a superuser's psql, SET ROLE picks the role. After a log-in it is an attempt.
        if switch := switch or (None if logged_in else _SET_ROLE.fullmatch(statement.sql)):
            role = switch[1].lower()
            role = SUPERUSER if role in ("", "default", "none") else role
            if role not in SCRIPT_ROLES:
                raise InputError(
                    f"{path}, line {statement.line}: unknown role {switch[1]!r}. "
                    f"The roles are {', '.join(SCRIPT_ROLES)}."
                )
        else:
            steps.append(Step(session, role, statement.sql, statement.copy_data))
    if not steps:
        raise InputError(f"{path}: there is no statement to run.")
    return tuple(steps)


def format_script(script: Iterable[Step], header: Iterable[str] = ()) -> str:
    lines = [f"-- kndb-fuzz script, format {SCRIPT_FORMAT}"]
    # A line break in a value must not end the comment, nor may a header line pass for a directive.
    lines += [f"-- | {part}".rstrip() for line in header for part in line.splitlines() or [""]]
    session, role = MAIN, ""
    for step in script:
        if step.connection != (session, role):
            lines.append("")
            if step.session != session:
                lines.append(f"-- session: {step.session}")
            lines.append(f"SET SESSION AUTHORIZATION {step.role};")
            session, role = step.connection
        if isinstance(step.copy_data, bytes):
            lines += [f"-- copy-data-hex: {part}" for part in textwrap.wrap(step.copy_data.hex(), 96) or [""]]
        lines.append(f"{step.sql.strip().removesuffix(';')};")
        if isinstance(step.copy_data, str):
            lines += [step.copy_data.removesuffix("\n")] * bool(step.copy_data) + ["\\."]
        if step.sql.upper() == "DISCARD ALL":
            role = ""  # in psql it would also undo SET SESSION AUTHORIZATION
    return "\n".join(lines) + "\n"
