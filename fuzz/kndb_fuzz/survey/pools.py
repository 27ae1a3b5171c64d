"""The values worth trying in one column or argument, each vetted by the server."""

import contextlib
import itertools
import json
import random
import re
from collections.abc import Iterable, Sequence

import psycopg
from hypothesis import strategies as st
from hypothesis.errors import HypothesisException

from kndb_fuzz.generator.case import clauses
from kndb_fuzz.generator.copydata import WIRES
from kndb_fuzz.generator.sampler import Sampler
from kndb_fuzz.generator.table import Field
from kndb_fuzz.generator.trees import Cell, Computed
from kndb_fuzz.survey import typical
from kndb_harness.catalog.mentions import Mentions, mentions
from kndb_harness.catalog.model import Column
from kndb_harness.catalog.outward import reaches_out
from kndb_harness.catalog.seeds import Seeds
from kndb_harness.servers.cluster import Connection
from kndb_harness.sql.quoting import unquoted

_HOLDS = """
    CREATE FUNCTION pg_temp.holds(queries text[]) RETURNS SETOF bool LANGUAGE plpgsql AS $$
    DECLARE query text; answer bool;
    BEGIN
        FOREACH query IN ARRAY queries LOOP
            BEGIN EXECUTE query INTO answer; EXCEPTION WHEN OTHERS OR assert_failure
                THEN answer := false; END;
            RETURN NEXT answer;
        END LOOP;
    END $$
"""
_MAX_SEEN, _MAX_NEAR, _MAX_FAR, _MAX_LITERAL = 8, 10, 10, 80
_MIN_ORDINARY = 3
_TIMES = ("timestamptz", "timestamp", "date")
_PATTERN = re.compile(r"~\*? \(?'((?:[^']|'')*)'")
_PRINTABLE = st.characters(min_codepoint=32, max_codepoint=126)
_NAMES_A_ROLE = re.compile(r"user|role|name|owner|_by|who|login|actor|admin")


class Pools:
    def __init__(self, admin: Connection, seeds: Seeds, roles: Sequence[str]) -> None:
        """`admin` is in a transaction that will be rolled back."""
        self.admin, self.seeds, self._roles = admin, seeds, list(roles)
        self._known: dict[str, bool] = {}
        self._sampler = Sampler()
        admin.execute("SET LOCAL session_replication_role = replica")  # event triggers are not for us
        admin.execute(_HOLDS)

    def hold(self, queries: Sequence[str]) -> list[bool]:
        """Whether each gives true, and does not fail."""
        if asked := [query for query in dict.fromkeys(queries) if query not in self._known]:
            answers = self.admin.execute("SELECT pg_temp.holds(%s)", [asked]).fetchall()
            self._known |= {query: bool(answer) for query, (answer,) in zip(asked, answers, strict=True)}
        return [self._known[query] for query in queries]

    def valid(self, column: Column, checks: Sequence[str], cells: Iterable[str]) -> list[str]:
        # A cast would cut or pad a string of the wrong length, where an assignment refuses it.
        found = re.fullmatch(r"character(?: varying)?\((\d+)\)", column.sql_type)
        limit = int(found[1]) if found else None
        fitting = [cell for cell in dict.fromkeys(cells) if limit is None or len(cell) <= limit]
        if bits := re.fullmatch(r"bit\((\d+)\)", column.sql_type):
            fitting = [cell[: int(bits[1])].ljust(int(bits[1]), "0") for cell in fitting]
        field, name = Field("", column.sql_type, ()), column.name if checks else "c"
        test = f"pg_column_size({name}) >= 0" + "".join(f" AND ({check}) IS NOT FALSE" for check in checks)
        queries = [f"SELECT {test} FROM (SELECT {field.typed(cell)} AS {name}) AS t" for cell in fitting]
        return [cell for cell, holds in zip(fitting, self.hold(queries), strict=True) if holds]

    def fitting(self, column: Column, checks: Sequence[str], cells: Sequence[Cell]) -> list[Cell]:
        """The valid ones, and those that are SQL and so cannot be vetted."""
        valid = self.valid(column, checks, (cell for cell in cells if cell and type(cell) is str))
        return [cell for cell in cells if cell in valid or isinstance(cell, Computed)]

    def portable(self, column: Column, cell: str) -> Cell:
        """The cell in a form that means the same on every server. None if it has no such form."""
        if self.seeds.is_stable(column, cell):
            return cell
        return Computed(f"{name}::{column.sql_type}") if (name := self.seeds.name_of(cell)) else None

    def field(
        self,
        column: Column,
        seen: Iterable[Cell],
        code: Sequence[str],
        *,
        checks: Sequence[str] = (),
        is_key: bool = False,
    ) -> Field:
        """`seen` are values that it is known to take, and `code` is whatever may have a rule about it."""
        kind = column.type
        known = [cell for cell in dict.fromkeys(seen) if cell is not None][:_MAX_SEEN]
        said = [mentions(text) for text in code if not reaches_out(text)]
        is_known_key = is_key and bool(known)
        near = [] if is_known_key and kind.category == "N" else self._near(column, said)
        plain = [cell for cell in (*known[:2], *near[:3]) if not isinstance(cell, Computed)]
        beside = [] if is_key else [other for cell in plain for other in typical.neighbours(kind, cell)]
        ordinary = known + self.valid(column, checks, [*near, *kind.labels, *beside])
        if len(set(ordinary)) < _MIN_ORDINARY and not is_known_key:
            ordinary += self.valid(column, checks, typical.ordinary(kind))[: _MIN_ORDINARY + 2]
        ordinary = ordinary or self.valid(column, checks, self._matching([*checks, kind.checks]))
        values: tuple[Cell, ...] = tuple(dict.fromkeys(ordinary + _times(column, said))) or (None,)
        edges = tuple(self._edges(column, checks, plain, said)) or values
        options, wire = _options(column), WIRES.get(kind.base)
        return Field(column.name, column.sql_type, values, edges, _formulas(column), kind.base, options, wire)

    def _near(self, column: Column, said: Sequence[Mentions]) -> list[str]:
        """What the code compares the column with."""
        name = unquoted(column.name) if column.name else ""
        near = _literals(cell for text in said for cell in text.near.get(name, ()))[:_MAX_NEAR]
        asks_who = any(text.names & {"current_user", "session_user", "current_role"} for text in said)
        if column.type.category == "S" and asks_who and _NAMES_A_ROLE.search(name):
            near += self._roles
        if column.type.base in ("json", "jsonb"):
            # The literals are its keys, and what they are compared with.
            near[:0] = (json.dumps({key: value}) for key, value in itertools.pairwise([*near, "1"]))
        return near

    def _edges(
        self, column: Column, checks: Sequence[str], plain: Sequence[str], said: Sequence[Mentions]
    ) -> list[Cell]:
        """Those of its type, near misses of its `plain` values, and the code's other literals."""
        kind = column.type
        odd = [*typical.edges(kind), *(other for cell in plain for other in typical.disguises(kind, cell))]
        if kind.category == "S":
            odd += self._roles
        far = _literals(cell for text in said for cell in text.literals) if kind.category in "SNDE" else []
        edges = self.valid(column, checks, odd) + self.valid(column, checks, far[: 4 * _MAX_FAR])[:_MAX_FAR]
        # NULL slips through more comparisons than any other value.
        nulls = 0 if column.not_null else 1 + len(edges) // 4
        return [*[None] * nulls, *edges]

    def _matching(self, checks: Sequence[str]) -> list[str]:
        """For a column that no typical value suits: strings drawn from the patterns in its checks."""
        found: list[str] = []
        for pattern in _PATTERN.findall(" ".join(checks)):
            with contextlib.suppress(re.error, RuntimeError, HypothesisException, psycopg.Error):
                strings = st.from_regex(pattern, fullmatch=True, alphabet=_PRINTABLE)
                rng = random.Random(pattern)
                found += (self._sampler.draw(strings, rng) for _ in range(8))
        return found


def _literals(cells: Iterable[str]) -> list[str]:
    """Not those that are messages."""
    short = (cell for cell in dict.fromkeys(cells) if len(cell) <= _MAX_LITERAL)
    return [cell for cell in short if cell.count(" ") < (4 if "{" in cell else 2)]


def _times(column: Column, said: Sequence[Mentions]) -> list[str]:
    """Now, tomorrow and yesterday, for a column of times whose code reads the clock."""
    reads_clock = any(text.names & {"now", "current_date", "current_timestamp"} for text in said)
    if not (reads_clock and column.type.base in _TIMES):
        return []
    steps = ("+ '0'", "+ '1 day'", "- interval '1 day'")
    return [Computed(f"(now() {step})::{column.sql_type}") for step in steps]


def _options(column: Column) -> str:
    """For a like column of another table, which has no counter or expression to fill it."""
    if column.identity or column.generated or column.default.startswith("nextval("):
        return ""
    return clauses("NOT NULL" if column.not_null else "", column.default and f"DEFAULT {column.default}")


def _formulas(column: Column) -> tuple[str, ...]:
    name, kind = column.name, column.type
    if kind.base in ("int2", "int4", "int8", "numeric", "float4", "float8"):
        return f"{name} + 1", f"{name} - 1", f"{name} * 2", f"-{name}"
    if kind.category == "S":
        return f"{name} || 'x'", f"upper({name})"
    if kind.base in _TIMES:
        return tuple(f"{name} {sign} interval '{span}'" for sign in "+-" for span in ("1 day", "30 minutes"))
    return {"bool": (f"NOT {name}",), "jsonb": (f"{name} || '{{\"a\": 1}}'",)}.get(kind.base, ())
