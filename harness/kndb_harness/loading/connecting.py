"""Reads the arguments of psql's \\connect, and writes a \\connect that stays on the throw-away server."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from urllib.parse import quote, urlencode

import psycopg
from psycopg.conninfo import conninfo_to_dict

from kndb_harness.errors import InputError
from kndb_harness.sql.script import SUPERUSER

#: Every session of the set-up has these, so that psql's log holds no notices.
QUIET = "-c client_min_messages=warning"
_REUSE = "-reuse-previous="
_OF_ANOTHER_SERVER = ("host", "hostaddr", "port", "service")
_URI_SCHEMES = ("postgresql://", "postgres://")


@dataclass(frozen=True)
class Login:
    database: str | None = None  # as the set-up names it; None for the one that the file started in
    user: str = SUPERUSER
    options: str = ""


def next_login(previous: Login, arguments: Sequence[str], where: str) -> Login:
    """What \\connect asks for. psql has put in the variables and taken off the single quotes."""
    words = [_without_double_quotes(word) for word in arguments]
    reuse = None
    if words and words[0].startswith(_REUSE):
        reuse = _boolean(words.pop(0).removeprefix(_REUSE), where)
    is_string = bool(words) and ("=" in words[0] or words[0].startswith(_URI_SCHEMES))
    if is_string:
        given = _connection_string(words, where)
    else:
        named = zip(("dbname", "user", "host", "port"), words, strict=False)
        given = {key: word for key, word in named if word not in ("", "-")}
    for key in _OF_ANOTHER_SERVER:
        if given.get(key):
            raise InputError(
                f"{where}: \\connect names the {key} {given[key]}, but a set-up stays on the throw-away "
                "server. Name only the database and the user."
            )
    if reuse is None:
        reuse = not is_string
    kept = previous if reuse else Login()
    return Login(
        database=given.get("dbname") or kept.database,
        user=given.get("user") or kept.user,
        options=given.get("options", kept.options),
    )


def connect_command(login: Login, database: str) -> str:
    """It names no host or port, so psql takes ours from its environment. `database` is the server's name."""
    keywords = {"dbname": database, "user": login.user, "options": f"{login.options} {QUIET}".strip()}
    return f"\\connect postgresql://?{urlencode(keywords, quote_via=quote)}\n"


def _without_double_quotes(word: str) -> str:
    return re.sub(r'"((?:[^"]|"")*)"', lambda found: found[1].replace('""', '"'), word)


def _boolean(word: str, where: str) -> bool:
    if word.lower() in ("on", "true", "t", "yes", "y", "1"):
        return True
    if word.lower() in ("off", "false", "f", "no", "n", "0"):
        return False
    raise InputError(f"{where}: -reuse-previous takes on or off, not {word!r}.")


def _connection_string(words: list[str], where: str) -> dict[str, str]:
    if len(words) > 1:
        raise InputError(f"{where}: \\connect takes nothing after a connection string. Put it all in quotes.")
    try:
        return {key: str(value) for key, value in conninfo_to_dict(words[0]).items()}
    except psycopg.ProgrammingError as error:
        raise InputError(f"{where}: \\connect: {str(error).strip()}") from None
