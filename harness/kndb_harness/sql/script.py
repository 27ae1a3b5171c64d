"""Scripts, and their file form: plain SQL in which SET SESSION AUTHORIZATION says who runs what."""

import re
import textwrap
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from kndb_harness.errors import InputError
from kndb_harness.files.textfile import read_text
from kndb_harness.sql.incidents import incident_of
from kndb_harness.sql.quoting import identifier
from kndb_harness.sql.sqltext import Statement, statements_in

MAIN = "main"
SUPERUSER = "postgres"
SCRIPT_FORMAT = 3  # a script is written in the oldest format that can hold it; see `_format_of`
_LOGIN = "-- login"  # marks a statement that the runner sends by itself when it connects

_FORMAT = re.compile(r"--\s*kndb-fuzz script, format (\d+)", re.IGNORECASE)
_SESSION = re.compile(r"--\s*session\s*:\s*(\w+)\s*", re.IGNORECASE)
_ACTOR = re.compile(r"--\s*actor\s*:\s*(\S+)\s*", re.IGNORECASE)
_ROLE = r"""\s*(?:"((?:[^"]|"")+)"|'((?:[^']|'')*)'|([\w$]*))"""
_AUTHORIZATION = re.compile(r"(?:SET|RESET)\s+SESSION\s+AUTHORIZATION" + _ROLE, re.IGNORECASE)
_SET_ROLE = re.compile(r"(?:SET|RESET)\s+ROLE" + _ROLE, re.IGNORECASE)


@dataclass(frozen=True, slots=True)
class Step:
    """One statement. Each distinct (session, role) is a connection of its own."""

    session: str
    role: str  # the actor's name, which is its role's unless the cast says otherwise
    sql: str
    copy_data: str | bytes | None = None
    gset: str | None = None  # if its row is stored in variables, the prefix of their names

    @property
    def connection(self) -> tuple[str, str]:
        return self.session, self.role


Script = tuple[Step, ...]


class Cast(NamedTuple):
    """The actors that a script may name. It starts as the first."""

    roles: tuple[str, ...] = ()  # their names; none for any, as a file of our own making names each
    logins: tuple[tuple[str, str], ...] = ()  # (actor, statement): what is run on each of its connections
    aliases: tuple[tuple[str, str], ...] = ()  # (actor, role), for those that have a name of their own

    def login(self, role: str) -> list[str]:
        return [sql for name, sql in self.logins if name == role]

    def role_of(self, actor: str) -> str:
        return dict(self.aliases).get(actor, actor)

    def actors_named(self, name: str) -> list[str]:
        """The actor of that name, or else those who have a role of that name."""
        if not self.roles:
            return [name]
        for spelling in (name, name.lower()):
            if spelling in self.roles:
                return [spelling]
        return [actor for actor, role in self.aliases if role in (name, name.lower())]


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
    for statement in statements_in(text, path, variables=True):
        session = _directive(_SESSION, statement).lower() or session
        switch = _AUTHORIZATION.fullmatch(statement.sql)
        logged_in = logged_in or switch is not None
        # In a file typed for a superuser's psql, SET ROLE picks the role. After a log-in it is an attempt.
        switch = switch or (None if logged_in else _SET_ROLE.fullmatch(statement.sql))
        if switch or (_directive(_ACTOR, statement) and cast.aliases):
            role = _actor_of(statement, switch, cast, f"{path}, line {statement.line}")
        is_login = _LOGIN in statement.comments and (not cast.roles or statement.sql in cast.login(role))
        if not (switch or is_login):
            step = Step(session, role, statement.sql, statement.copy_data, statement.gset)
            steps.append((step, statement.line))
    if not steps:
        raise InputError(f"{path}: there is no statement to run.")
    return steps


def _directive(pattern: re.Pattern[str], statement: Statement) -> str:
    """The value in the last comment of that form before the statement, if there is one."""
    found = filter(None, map(pattern.fullmatch, reversed(statement.comments)))
    return next((match[1] for match in found), "")


def _actor_of(statement: Statement, switch: re.Match[str] | None, cast: Cast, place: str) -> str:
    """Who runs the steps from here on, by a comment that names an actor or by a change of role."""
    role = _role_in(switch) if switch else ""
    # Where every actor is a role, such a comment is only a comment.
    name = (_directive(_ACTOR, statement) if cast.aliases or not cast.roles else "") or role
    actors = [SUPERUSER] if name == SUPERUSER else cast.actors_named(name)
    if not actors:
        what = "actor" if cast.aliases else "role"
        raise InputError(f"{place}: unknown {what} {name!r}. The {what}s are {', '.join(cast.roles)}.")
    if len(actors) > 1:
        raise InputError(
            f"{place}: {' and '.join(actors)} share the role {name}. Say which it is with a line such as: "
            f"-- actor: {actors[0]}"
        )
    if cast.roles and role not in ("", name, actors[0], cast.role_of(actors[0])):
        raise InputError(f"{place}: the role of {actors[0]} is {cast.role_of(actors[0])}, not {role}.")
    return actors[0]


def _role_in(switch: re.Match[str]) -> str:
    if switch[1]:
        return switch[1].replace('""', '"')
    role = (switch[2] or "").replace("''", "'") or (switch[3] or "").lower()
    return SUPERUSER if role.lower() in ("", "default", "none") else role


def format_script(script: Iterable[Step], header: Iterable[str] = (), cast: Cast | None = None) -> str:
    """With a `cast`, each actor's login is written out too, so that the file runs in psql as it does here."""
    script, cast = tuple(script), cast or Cast()
    lines = [f"-- kndb-fuzz script, format {max((_format_of(step, cast) for step in script), default=1)}"]
    # A line break in a value must not end the comment, nor may a header line pass for a directive.
    lines += [f"-- | {part}".rstrip() for line in header for part in line.splitlines() or [""]]
    session, role = MAIN, ""
    for step in script:
        if step.connection != (session, role):
            lines.append("")
            if step.session != session:
                lines.append(f"-- session: {step.session}")
            lines += _logging_in(step.role, cast)
            session, role = step.connection
        lines += _lines_of(step)
        if step.sql.upper() == "DISCARD ALL":
            role = ""  # in psql it would also undo SET SESSION AUTHORIZATION
    return "\n".join(lines) + "\n"


def _format_of(step: Step, cast: Cast) -> int:
    if step.gset is not None or cast.role_of(step.role) != step.role:
        return 3
    return 2 if incident_of(step.sql) else 1


def _logging_in(actor: str, cast: Cast) -> Iterator[str]:
    if cast.role_of(actor) != actor:
        yield f"-- actor: {actor}"
    yield f"SET SESSION AUTHORIZATION {identifier(cast.role_of(actor))};"
    for sql in cast.login(actor):
        yield from (_LOGIN, f"{sql};")


def _lines_of(step: Step) -> Iterator[str]:
    if isinstance(step.copy_data, bytes):
        yield from (f"-- copy-data-hex: {part}" for part in textwrap.wrap(step.copy_data.hex(), 96) or [""])
    ending = ";" if step.gset is None else f" \\gset {step.gset}".rstrip()
    yield step.sql.strip().removesuffix(";") + ending
    if isinstance(step.copy_data, str):
        if step.copy_data:
            yield step.copy_data.removesuffix("\n")
        yield "\\."
