"""Splits a file that was written for psql into statements and psql commands, where psql would."""

import re
from collections.abc import Iterator
from typing import NamedTuple

_STOP = re.compile(r"""--|/\*|['";\\]|(?<![\w$])\$(?:[^\W\d]\w*)?\$""")
_GAP = re.compile(r"(?:\s+|--[^\n]*)*+")
_STRING = re.compile(r"[^']*+'")
_ESCAPED_STRING = re.compile(r"(?:[^'\\]++|\\.|'')*+'", re.DOTALL)
_COMMENT_EDGE = re.compile(r"/\*|\*/")
_COPY = re.compile(r"\\?COPY\b", re.IGNORECASE)
_FROM_STDIN = re.compile(r"\bFROM\s+STDIN\b", re.IGNORECASE)
END_OF_DATA = re.compile(r"^\\\.[ \t]*$", re.MULTILINE)
_VARIABLE = re.compile(r"""::|(:(?:\w+|'_+'|"_+"))""")
_COMMAND_NAME = re.compile(r"[A-Za-z_]+|\S?")
#: A quote that is not closed takes the rest of the line.
_ARGUMENT = re.compile(r"""(?:'(?:[^'\\\n]|\\.)*+'?|"[^"\n]*+"?|[^\s'"\\])++""")
#: A backslash begins the next command, and two of them go back to SQL.
_ARGUMENTS = re.compile(rf"(?:{_ARGUMENT.pattern}|[^\S\n])*+(?:\\\\)?")
#: The commands that end a statement in the place of a semicolon.
SENDING = frozenset({"g", "gx", "gset", "gexec"})


class Piece(NamedTuple):
    start: int
    end: int
    is_command: bool  # of psql's own, and not SQL


def pieces(text: str) -> Iterator[Piece]:
    """Each statement and psql command, in the order in which they end.

    A body in standard SQL comes in several pieces, which does no harm.
    """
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
            name_end = _matched(_COMMAND_NAME, text, position)
            name = text[position:name_end]
            end = line_end(text, name_end) if name == "copy" else _matched(_ARGUMENTS, text, name_end)
            first = stop.start()
            if start is not None and name in SENDING:
                yield Piece(start, stop.start(), False)
                first, start = start, None
            yield Piece(stop.start(), end, True)
            position = _after_data(text, first, end)
        else:
            position = past(token, text, position)


def command_words(command: str) -> tuple[str, list[str]]:
    """The name of a psql command, and its arguments as they are written."""
    name_end = _matched(_COMMAND_NAME, command, 1)
    return command[1:name_end], _ARGUMENT.findall(command, name_end)


def masked(sql: str) -> str:
    """The statement with spaces for its comments and underscores for what is quoted, at the same offsets.

    A pattern that is matched against this sees the keywords that the server will see.
    """
    parts, done = list[str](), 0
    while stop := _STOP.search(sql, done):
        token = stop[0]
        end = stop.end() if token in (";", "\\") else past(token, sql, stop.end())
        parts.append(sql[done : stop.start()])
        if token in ("--", "/*"):
            parts.append(" " * (end - stop.start()))
        elif end - stop.start() > 1:
            parts.append(token[0] + "_" * (end - stop.start() - 2) + token[0])
        else:
            parts.append(token)
        done = end
    return "".join(parts) + sql[done:]


def variables(sql: str) -> list[slice]:
    """Where the statement has :name, :'name' or :"name"."""
    return [slice(*found.span()) for found in _VARIABLE.finditer(masked(sql)) if found[1]]


def has_data(text: str, start: int, end: int) -> bool:
    """Whether this piece is a COPY whose rows follow it in the file."""
    return bool(_COPY.match(text, start, end) and _FROM_STDIN.search(masked(text[start:end])))


def line_end(text: str, position: int) -> int:
    return end if (end := text.find("\n", position)) >= 0 else len(text)


def comment_end(text: str, position: int) -> int | None:
    """Of the block comment that was opened just before, and may hold others. None if it is never closed."""
    depth = 1
    for edge in _COMMENT_EDGE.finditer(text, position):
        depth += 1 if edge[0] == "/*" else -1
        if depth == 0:
            return edge.end()
    return None


def _matched(pattern: re.Pattern[str], text: str, position: int) -> int:
    return found.end() if (found := pattern.match(text, position)) else len(text)


def past(token: str, text: str, position: int) -> int:
    """The end of the comment, string or name that the token opens. psql reports one that never ends."""
    if token == "--":
        return line_end(text, position)
    if token == "'":
        escaped = re.fullmatch(r"(?:^|[^\w$])[eE]'", text[max(0, position - 3) : position])
        return _matched(_ESCAPED_STRING if escaped else _STRING, text, position)
    if token == "/*":
        return comment_end(text, position) or len(text)
    return end + len(token) if (end := text.find(token, position)) >= 0 else len(text)


def _after_data(text: str, start: int, end: int) -> int:
    if not has_data(text, start, end):
        return end
    return marker.end() if (marker := END_OF_DATA.search(text, line_end(text, end))) else len(text)
