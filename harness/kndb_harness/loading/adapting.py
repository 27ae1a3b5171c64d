"""Makes a file that was written for psql fit to load into a throw-away server, line for line.

psql then does the loading, so its variables, conditionals and COPY data work as they do anywhere. Whatever
may leave the server, or is about the server and not the schema, is replaced by a pause.
"""

import enum
import itertools
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from kndb_harness.errors import InputError
from kndb_harness.loading.psql import argument
from kndb_harness.loading.statements import needs_rewriting
from kndb_harness.sql.dumps import SENDING, command_words, has_data, line_end, masked, pieces, variables

#: These only change what psql prints, or keep it from running the commands that a pause is made of.
_NEEDLESS = frozenset(
    {"echo", "qecho", "warn", "pset", "timing", "x", "a", "t", "conninfo", "restrict", "unrestrict"}
    | {"l", "d", "df", "di", "dn", "dp", "dt", "du", "dv"}
)
_HARMLESS = frozenset({"set", "unset", "getenv", "if", "elif", "else", "endif", "copy"}) | SENDING
#: With these on, psql ends statements at other places, or waits for a key.
_MODES = ("SINGLELINE", "SINGLESTEP")
#: A quick test for a :variable, which the times and casts of a dump's many INSERTs do not pass.
_MAY_HAVE_VARIABLE = re.compile(r":(?<![:\d]:)\w")
_CELLS_APART = "(format=unaligned tuples_only=on fieldsep_zero recordsep_zero)"


class Kind(enum.Enum):
    STATEMENT = enum.auto()  # one to rewrite
    VARIABLES = enum.auto()  # those of the statement that follows, which may hide such a one
    GENERATED = enum.auto()  # the statements that \gexec would run
    CONNECT = enum.auto()
    INCLUDE = enum.auto()
    INCLUDE_BESIDE = enum.auto()
    ENCODING = enum.auto()
    QUIT = enum.auto()
    END = enum.auto()  # of a file that the contract names


_PAUSING = {
    "c": Kind.CONNECT,
    "connect": Kind.CONNECT,
    "i": Kind.INCLUDE,
    "include": Kind.INCLUDE,
    "ir": Kind.INCLUDE_BESIDE,
    "include_relative": Kind.INCLUDE_BESIDE,
    "encoding": Kind.ENCODING,
}


@dataclass(frozen=True)
class Pause:
    kind: Kind
    where: str  # the file and the line
    words: tuple[str, ...] = ()  # whose values psql is to give
    sql: str = ""
    depth: int = 0  # how many times variables have been put into `sql` already


def pause_for(kind: Kind, where: str, sql: str) -> Pause:
    """One that asks for the values of the statement's variables."""
    return Pause(kind, where, tuple(sql[span] for span in variables(sql)), sql)


class Adapter:
    def __init__(self, pause: Callable[[Pause], str], generated: Path) -> None:
        """`pause` gives the psql commands for one. \\gexec's statements are written to `generated`."""
        self._pause, self._generated = pause, generated

    def adapted(self, text: str, place: Callable[[int], str]) -> str:
        """`place` names a line of the text for a message."""
        edits: list[tuple[int, int, str]] = []
        line, counted = 1, 0
        replaced_end = None  # of the last statement that was replaced
        for start, end, is_command in pieces(text):
            is_insert = text[start : start + 6].upper() == "INSERT"
            if is_insert and not _MAY_HAVE_VARIABLE.search(text, start, end):
                continue
            if start < counted:  # a statement comes after the commands that stand inside it
                line -= text.count("\n", start, counted)
            else:
                line += text.count("\n", counted, start)
            counted = start
            old, where = text[start:end], place(line)
            if has_data(text, start, end) and masked(text[end : line_end(text, end)]).strip():
                raise InputError(f"{where}: more follows COPY on its line. Move that below the COPY's rows.")
            if is_command:
                new = self._command(old, where)
                if start == replaced_end and command_words(old)[0] in SENDING:
                    new = ""  # it has nothing to send, and would send the statement before again
                edits.append((start, end, new))
            elif needs_rewriting(old):
                while edits and edits[-1][0] > start:
                    edits.pop()
                edits.append((start, end, self._pause(pause_for(Kind.STATEMENT, where, old))))
                replaced_end = None if old.endswith(";") else end
            elif _MAY_HAVE_VARIABLE.search(old) and variables(old):
                edits.append((start, start, self._pause(pause_for(Kind.VARIABLES, where, old))))
        return _edited(text, edits)

    def _command(self, command: str, where: str) -> str:
        name, words = command_words(command)
        unquoted = re.sub(r"'(?:[^'\\]|\\.)*'", "", " ".join(words))
        if _leads_out(name, words, unquoted):
            raise InputError(
                f"{where}: the psql command \\{name} is not run here, as it may reach outside the "
                "throw-away server."
            )
        if name == "copy" and re.search(r"(?i)\bpstdin\b", unquoted):
            raise InputError(f"{where}: there is no standard input to copy from. Name a file with the rows.")
        if name == "set" and words and words[0].strip("'") in _MODES:
            raise InputError(f"{where}: psql's mode {words[0]} is for a terminal. Take this line out.")
        if name in _NEEDLESS:
            return ""
        if name in _PAUSING:
            return self._pause(Pause(_PAUSING[name], where, _before_comment(words)))
        if name in ("q", "quit"):
            return self._pause(Pause(Kind.QUIT, where)) + command
        if name == "gexec":
            write = f"\\g {_CELLS_APART} {argument(str(self._generated))} "
            return write + self._pause(Pause(Kind.GENERATED, where))
        return command


def _leads_out(name: str, words: list[str], unquoted: str) -> bool:
    if "`" in unquoted:
        return True
    if name == "copy":
        return re.search(r"(?i)\b(program|to)\b", unquoted) is not None
    if name in ("g", "gx"):
        return bool(words)
    return name not in {*_NEEDLESS, *_HARMLESS, *_PAUSING, "q", "quit"}


def _before_comment(words: list[str]) -> tuple[str, ...]:
    """A command's arguments, less the semicolon and the comment that people end one with."""
    arguments = itertools.takewhile(lambda word: not word.startswith("--"), words)
    return tuple(bare for word in arguments if (bare := word.rstrip(";")))


def _edited(text: str, edits: list[tuple[int, int, str]]) -> str:
    """The text with each span replaced, and with as many lines as before."""
    parts, done = list[str](), 0
    for start, end, new in sorted(edits):
        parts += (text[done:start], new, "\n" * (text.count("\n", start, end) - new.count("\n")))
        done = end
    return "".join((*parts, text[done:]))
