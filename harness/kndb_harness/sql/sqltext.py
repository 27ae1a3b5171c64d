"""Splits a file of SQL into statements, the way psql would, and refuses what is too big or too deep."""

import dataclasses
import json
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from pglast.parser import ParseError, parse_sql_json

from kndb_harness.errors import InputError
from kndb_harness.sql.dumps import END_OF_DATA, comment_end, past
from kndb_harness.sql.variables import masked

MAX_NESTING = 100  # of brackets
MAX_TREE_DEPTH = 400  # of the syntax tree, which a long chain of operators deepens without a bracket
MAX_STATEMENTS = 10_000

_TOKEN = re.compile(
    r"""(?P<comment>--[^\n]*)
      | (?P<block>/\*)
      | (?P<dollar>\$(?:[^\W\d]\w*)?\$)
      | (?P<meta>\\[^\n]*)
      | (?P<open>[(\[]) | (?P<close>[)\]]) | (?P<end>;)
      | [eE]'(?:[^'\\]|\\.|'')*+' | '[^']*+' | "[^"]*+" | \w[\w$]*+ | \S""",
    re.VERBOSE | re.DOTALL,
)
_NESTING: dict[str | None, int] = {"open": 1, "close": -1}
_GSET = re.compile(r"\\gset\b\s*(\w*)\s*")
_HEX_DATA = re.compile(r"--\s*copy-data-hex:\s*([0-9a-f]*)\s*", re.IGNORECASE)
#: psql commands that change only what psql prints or whether it goes on.
_HARMLESS = re.compile(r"\\(set\s+(ON_ERROR_STOP|VERBOSITY|QUIET|ECHO)|echo|pset|timing|x|(un)?restrict)\b")


@dataclass(frozen=True)
class Statement:
    sql: str
    line: int
    comments: tuple[str, ...]  # the line comments since the statement before
    copy_data: str | bytes | None = None
    gset: str | None = None  # the prefix of the `\gset` that ends it


def statements_in(text: str, path: Path | str, *, variables: bool = False) -> Iterator[Statement]:
    """With `variables`, a statement may end in `\\gset`, and those after it may use what it stores."""
    splitter = _Splitter(text, path, takes_gset=variables)
    for _ in range(MAX_STATEMENTS + 1):
        if (statement := splitter.next()) is None:
            return
        yield statement
    raise splitter.error(splitter.position, f"there are more than {MAX_STATEMENTS} statements")


@dataclass
class _Splitter:
    text: str
    path: Path | str
    takes_gset: bool
    position: int = 0
    has_variables: bool = False

    def next(self) -> Statement | None:
        start, end, depth = None, 0, 0
        comments: list[str] = []
        for token in self._tokens():
            kind = token.lastgroup
            if kind == "comment":
                if start is None:
                    comments.append(token[0])
            elif kind == "meta":
                if start is not None:
                    statement = self._statement(start, end, comments)
                    return dataclasses.replace(statement, gset=self._command(token, ends_query=True))
                self._command(token, ends_query=False)
            elif kind == "end" and depth <= 0:
                if start is not None and not _is_open_body(self.text[start:end]):
                    return self._statement(start, end, comments)
            else:
                depth += _NESTING.get(kind, 0)
                if depth > MAX_NESTING:
                    raise self.error(token.start(), f"brackets nest more than {MAX_NESTING} deep")
                start, end = token.start() if start is None else start, self.position
        return None if start is None else self._statement(start, end, comments)

    def _tokens(self) -> Iterator[re.Match[str]]:
        """Without block comments. Of a string in dollar quotes, only the opening mark is given."""
        while token := _TOKEN.search(self.text, self.position):
            self.position = token.end()
            if token.lastgroup == "dollar":
                self.position = past(token[0], self.text, self.position)
            if token.lastgroup != "block":
                yield token
            elif end := comment_end(self.text, self.position):
                self.position = end
            else:
                raise self.error(token.start(), "this comment is never closed")

    def _command(self, command: re.Match[str], *, ends_query: bool) -> str | None:
        """Checks a psql command. Gives the prefix of a `\\gset`, and None for one that can be skipped."""
        if not (self.takes_gset and _GSET.match(command[0])):
            if ends_query or not _HARMLESS.match(command[0]):
                raise self.error(command.start(), f"the psql command {command[0].split()[0]} is not SQL")
            return None
        if not ends_query:
            raise self.error(command.start(), "\\gset goes at the end of a query, in place of its semicolon")
        if not (gset := _GSET.fullmatch(command[0])):
            raise self.error(command.start(), "only a prefix for the names may follow \\gset on its line")
        self.has_variables = True
        return gset[1]

    def _statement(self, start: int, end: int, comments: list[str]) -> Statement:
        sql = self.text[start:end]
        try:
            tree = json.loads(self._parsed(sql))["stmts"][0]["stmt"]
        except ParseError as error:
            message, offset = str(error.args[0]), error.args[1] if len(error.args) > 1 else None
            if self.takes_gset and not self.has_variables and masked(sql) != sql:
                message += ". No \\gset before it sets a variable"
            raise self.error(end if offset is None else min(start + offset, end), message[:200]) from None
        except RecursionError:
            tree = None
        if tree is None or _depth(tree) > MAX_TREE_DEPTH:
            raise self.error(start, f"the statement nests more than {MAX_TREE_DEPTH} deep")
        copy = tree.get("CopyStmt", {})
        data = self._copy_data(start, comments) if copy.get("is_from") and "filename" not in copy else None
        return Statement(sql, self._line(start), tuple(comments), data)

    def _parsed(self, sql: str) -> str:
        try:
            return parse_sql_json(sql)
        except ParseError:
            if not self.has_variables:
                raise
            return parse_sql_json(masked(sql))

    def _copy_data(self, start: int, comments: list[str]) -> str | bytes:
        if digits := [found[1] for comment in comments if (found := _HEX_DATA.fullmatch(comment))]:
            try:
                return bytes.fromhex("".join(digits))
            except ValueError:
                raise self.error(start, "copy-data-hex has an odd number of digits") from None
        first = self.text.find("\n", self.position) + 1
        marker = END_OF_DATA.search(self.text, first) if first else None
        if marker is None:
            raise self.error(start, "the COPY data does not end with a line holding only \\.")
        self.position = marker.end()
        return self.text[first : marker.start()]

    def _line(self, position: int) -> int:
        return self.text.count("\n", 0, position) + 1

    def error(self, position: int, cause: str) -> InputError:
        return InputError(f"{self.path}, line {self._line(position)}: {cause}")


def _is_open_body(sql: str) -> bool:
    """Whether it stops inside a routine's body in standard SQL, which has semicolons of its own."""
    if not re.search(r"(?i)\bbegin\s+atomic\b", sql):
        return False
    try:
        parse_sql_json(sql)
    except ParseError as error:
        return "end of input" in str(error.args[0])
    return False


def _depth(tree: object) -> int:
    level, depth = [tree], 0
    while level:
        depth += 1
        parents = (
            node.values() if isinstance(node, dict) else node
            for node in level
            if isinstance(node, dict | list)
        )
        level = [child for children in parents for child in children]
    return depth
