"""psql's variables, which carry a value from one step of a script to a later one.

A statement that ends in `\\gset` stores its row under the names of its columns. A later one says :'name' for
the value as a literal, :"name" for it as an identifier, or :name for its text as it is.
"""

import itertools
import re
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from pglast.parser import ParseError, scan

from kndb_harness.sql.quoting import quoted

_REFERENCE = re.compile(r""":(['"]?)(\w+)\1""")
# To PostgreSQL's parser a variable is a syntax error, so a marked constant stands in for it there.
_MASKS = {"'": "'psql literal {}'", '"': '"psql identifier {}"', "": "'psql text {}'"}


class _Reference(NamedTuple):
    name: str
    quote: str
    in_brackets: bool  # where :name may be the end of an array's slice


class Variables:
    """Those of one run of a script. All its sessions share them, as they would in one psql."""

    def __init__(self) -> None:
        self._values: dict[str, str] = {}
        #: Whether some `\\gset` has found no row, or a NULL.
        self.came_up_empty = False

    def store(self, prefix: str, columns: Sequence[str], rows: Sequence[Sequence[str | None]]) -> None:
        """As in psql, only a single row is stored, and a NULL unsets its variable."""
        if not rows:
            self.came_up_empty = True
        if len(rows) != 1:
            return
        for column, value in zip(columns, rows[0], strict=True):
            if value is None:
                self._values.pop(prefix + column, None)
                self.came_up_empty = True
            else:
                self._values[prefix + column] = value

    def filled_in(self, sql: str) -> str:
        """A variable that is not set stays as it is written, and the server will find a syntax error."""
        return _replaced(sql, lambda reference: _as_sql(reference, self._values)) if self._values else sql


def masked(sql: str) -> str:
    """The statement with a constant in the place of each variable, so that it can be parsed."""

    def mask(reference: _Reference) -> str | None:
        if reference.in_brackets and not reference.quote:
            return None
        return _MASKS[reference.quote].format(reference.name)

    return _replaced(sql, mask)


def unmasked(sql: str) -> str:
    if "psql " in sql:
        for quote, mask in _MASKS.items():
            sql = re.sub(mask.format(r"(\w+)"), rf":{quote}\1{quote}", sql)
    return sql


def _as_sql(reference: _Reference, values: Mapping[str, str]) -> str | None:
    value = values.get(reference.name)
    if value is None or not reference.quote:
        return value
    if reference.quote == '"':
        return '"' + value.replace('"', '""') + '"'
    if "\\" in value:  # so that it reads the same whatever standard_conforming_strings is
        return " E" + quoted(value.replace("\\", "\\\\"))
    return quoted(value)


def _replaced(sql: str, replacement: Callable[[_Reference], str | None]) -> str:
    """Nothing inside a string, a routine's body or a comment is a variable."""
    try:
        tokens = scan(sql)
    except ParseError:
        return sql
    parts, done, depth = [], 0, 0
    for token, following in itertools.pairwise(tokens):
        depth += {"[": 1, "]": -1}.get(sql[token.start], 0)
        found = _REFERENCE.fullmatch(sql, token.start, following.end + 1)
        if found and (text := replacement(_Reference(found[2], found[1], depth > 0))) is not None:
            parts += [sql[done : token.start], text]
            done = found.end()
    return "".join(parts) + sql[done:]
