"""Makes a file that was written for psql fit to load into a throw-away server, line for line.

psql then does the loading, so its variables, conditionals and COPY data work as they do anywhere. Here only
the statements that would leave the server, or that suit only the one that they were dumped from, are changed.
"""

import re
import shlex
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

from kndb_harness.catalog.outward import NO_HANDLERS
from kndb_harness.errors import InputError
from kndb_harness.servers.cluster import SUPERUSER
from kndb_harness.servers.server import DATABASE

_STOP = re.compile(r"""--|/\*|['";\\]|(?<![\w$])\$(?:[^\W\d]\w*)?\$""")
_GAP = re.compile(r"(?:\s+|--[^\n]*)*+")
_STRING = re.compile(r"[^']*+'")
_ESCAPED_STRING = re.compile(r"(?:[^'\\]++|\\.|'')*+'", re.DOTALL)
_COMMENT_EDGE = re.compile(r"/\*|\*/")
_END_OF_DATA = re.compile(r"^\\\.[ \t]*$", re.MULTILINE)
_NAME = r"""(?:"(?:[^"]|"")+"|[\w$]+)"""


def _starts(pattern: str) -> re.Pattern[str]:
    return re.compile(pattern.replace(" ", r"\s+"), re.IGNORECASE | re.DOTALL)


_WITH_DATA = _starts(r"\\?COPY\b.*?\bFROM STDIN\b")
_LEFT_OUT = {
    _starts(r"(CREATE|ALTER|DROP|COMMENT ON) SUBSCRIPTION\b"): "it would connect to another server",
    _starts(r"COPY\b[^']*?\b(PROGRAM|TO)\s*E?'"): "it would run a program or write a file",
    _starts(r"IMPORT FOREIGN\b"): "it would connect to another server",
    _starts(r"(ALTER SYSTEM|(CREATE|ALTER|DROP) TABLESPACE)\b"): "it is about the server's files",
}
#: About the server or the database that the dump came from. All of a set-up goes into one new database.
_NEEDLESS = _starts(
    rf"((CREATE|DROP|COMMENT ON) DATABASE|(CREATE|ALTER|DROP) (ROLE|USER) (IF EXISTS )?{SUPERUSER}(?![\w$])"
    r"|SET (default_tablespace|transaction_timeout|client_encoding)\b|ALTER DATABASE template[01]\b)"
)
_DATABASE = _starts(
    rf"(ALTER DATABASE |(?:GRANT|REVOKE)\b.*?\bON DATABASE |ALTER (?:ROLE|USER)\b.*?\bIN DATABASE ){_NAME}"
)
_WRAPPER = _starts(r"CREATE SERVER\b")
_SKIPPED = frozenset({"restrict", "unrestrict", "connect", "c", "encoding"})
_INCLUDES = frozenset({"i", "include", "ir", "include_relative"})
_SENDING = frozenset({"g", "gx", "gset", "gexec"})
_HARMLESS = frozenset(
    [
        "set",
        "unset",
        "if",
        "elif",
        "else",
        "endif",
        "echo",
        "qecho",
        "warn",
        "pset",
        "timing",
        "x",
        "a",
        "t",
        "q",
        "quit",
        "getenv",
        "copy",
        "conninfo",
        "l",
        "du",
        "dn",
        "dt",
        "dp",
        "df",
        "di",
        "dv",
        "d",
    ]
)


class Piece(NamedTuple):
    start: int
    end: int
    is_command: bool  # of psql's own, and not SQL


def pieces(text: str) -> Iterator[Piece]:
    """Each statement and psql command. A body in standard SQL comes in several pieces, which does no harm."""
    start, position = None, 0
    while True:
        if start is None:
            position = _matched(_GAP, text, position)
            if position >= len(text):
                return
            start = None if text.startswith(("/*", "\\"), position) else position
        if not (stop := _STOP.search(text, position)):
            yield Piece(position if start is None else start, len(text), False)
            return
        token, position = stop[0], stop.end()
        if token == ";" and start is not None:
            yield Piece(start, position, False)
            position, start = _after_data(text, start, position), None
        elif token == "\\":
            end = _line_end(text, position)
            if start is not None and _word(text, position) in _SENDING:
                yield Piece(start, stop.start(), False)
                start = None
            yield Piece(stop.start(), end, True)
            position = _after_data(text, stop.start(), end)
        else:
            position = _past(token, text, position)


def _matched(pattern: re.Pattern[str], text: str, position: int) -> int:
    return found.end() if (found := pattern.match(text, position)) else len(text)


def _line_end(text: str, position: int) -> int:
    return end if (end := text.find("\n", position)) >= 0 else len(text)


def _word(text: str, position: int) -> str:
    return found[0] if (found := re.compile(r"[A-Za-z_]+|\S?").match(text, position)) else ""


def _past(token: str, text: str, position: int) -> int:
    """The end of the comment, string or name that the token opens. psql reports one that never ends."""
    if token == "--":
        return _line_end(text, position)
    if token == "'":
        escaped = re.fullmatch(r"(?:^|[^\w$])[eE]'", text[max(0, position - 3) : position])
        return _matched(_ESCAPED_STRING if escaped else _STRING, text, position)
    if token == "/*":
        depth = 1
        for edge in _COMMENT_EDGE.finditer(text, position):
            if not (depth := depth + (1 if edge[0] == "/*" else -1)):
                return edge.end()
        return len(text)
    return end + len(token) if (end := text.find(token, position)) >= 0 else len(text)


def _after_data(text: str, start: int, end: int) -> int:
    if not _WITH_DATA.match(text, start, end):
        return end
    return marker.end() if (marker := _END_OF_DATA.search(text, _line_end(text, end))) else len(text)


def adapted(
    text: str, path: Path, include: Callable[[str, bool, str], Path], left_out: dict[str, str]
) -> str:
    """`include` adapts a file, given its name, whether that is relative to this one, and who asks for it."""
    parts, done, line, counted = list[str](), 0, 1, 0
    for start, end, is_command in pieces(text):
        if not is_command and text[start : start + 6].upper() == "INSERT":
            continue
        line, counted = line + text.count("\n", counted, start), start
        old, where = text[start:end], f"{path}, line {line}"
        new = _command(old, where, include) if is_command else _statement(old, where, left_out)
        if new != old:
            parts += (text[done:start], new, "\n" * (old.count("\n") - new.count("\n")))
            done = end
    return "".join((*parts, text[done:]))


def _statement(sql: str, where: str, left_out: dict[str, str]) -> str:
    for pattern, why in _LEFT_OUT.items():
        if found := pattern.match(sql):
            left_out[f"{' '.join(found[0].split()[:2])} in {where}"] = why
            return ""
    if _NEEDLESS.match(sql):
        return ""
    if found := _DATABASE.match(sql):
        return f"{found[1]}{DATABASE}{sql[found.end() :]}"
    return f"{sql.removesuffix(';')}; {NO_HANDLERS};" if _WRAPPER.match(sql) else sql


def _command(line: str, where: str, include: Callable[[str, bool, str], Path]) -> str:
    name = _word(line, 1)
    rest = line[1 + len(name) :].strip()
    if name in _SKIPPED:
        return ""
    bare = re.sub(r"'(?:[^'\\]|\\.)*'", "", rest)
    if name in _INCLUDES and "`" not in bare:
        try:
            (file,) = shlex.split(rest.removesuffix(";").partition(" --")[0])
        except ValueError:
            raise InputError(f"{where}: \\{name} takes the name of one file.") from None
        return f"\\i '{include(file, name in ('ir', 'include_relative'), where)}'"
    outward: object = "`" in bare or (name == "copy" and re.search(r"(?i)\b(program|to)\b", bare))
    outward = outward or (name in ("g", "gx") and rest) or re.search(r"\\(?!(set|echo|else|endif)\b)\S", bare)
    if outward or name not in _HARMLESS | _SENDING or re.match(r"ON_ERROR_STOP\b", rest):
        if rest.startswith("ON_ERROR_STOP") and not outward:
            return ""  # an error that went unseen could leave a guard out
        raise InputError(
            f"{where}: the psql command \\{name} is not run here, as it may reach outside the "
            "throw-away server."
        )
    return line
