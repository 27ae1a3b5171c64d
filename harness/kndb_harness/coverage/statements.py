"""Builds the PL/pgSQL plugin, tells it which functions to follow, and reads what they have run."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from pglast.parser import ParseError

from kndb_harness.catalog.model import OWN_SCHEMA
from kndb_harness.catalog.outward import DISARMED
from kndb_harness.coverage.listing import Hit, Listing
from kndb_harness.coverage.mapping import mapped
from kndb_harness.coverage.plpgsql import statement_lines
from kndb_harness.errors import SetupError
from kndb_harness.servers.build import module_from
from kndb_harness.servers.cluster import Connection
from kndb_harness.servers.postgres import Postgres

_FUNCTIONS, _STATEMENTS = 1 << 16, 1 << 20
_LAYOUT = np.dtype(
    [
        ("listed", "u4"),
        ("functions", "u4", (_FUNCTIONS, 4)),
        ("lines", "u4", _STATEMENTS),
    ]
)
_SPARE = 4  # numbers start at 1, and the server adds a RETURN and perhaps a block of its own
_BODIES = f"""
    SELECT p.oid::int8, p.xmin::text::int8, p.oid::regprocedure::text, prosrc
    FROM pg_proc p JOIN pg_language l ON l.oid = prolang JOIN pg_namespace n ON n.oid = pronamespace
    WHERE lanname = 'plpgsql' AND nspname !~ '^pg_' AND nspname NOT IN ('information_schema', '{OWN_SCHEMA}')
        AND NOT starts_with(prosrc, 'BEGIN RAISE SQLSTATE ''{DISARMED}''')
    ORDER BY p.oid LIMIT {_FUNCTIONS}
"""

#: OID, xmin, name and body.
Function = tuple[int, int, str, str]


def plugin_for(postgres: Postgres) -> Path:
    if not (postgres.headers / "plpgsql.h").is_file():
        raise SetupError(f"the headers of PostgreSQL {postgres.major} are not installed")
    return module_from(Path(__file__).with_suffix(".c"), postgres)


def functions_in(admin: Connection) -> list[Function]:
    """Those of the subject, and none that we have added or disarmed."""
    return admin.execute(_BODIES).fetchall()


class Statements:
    def __init__(self, functions: list[Function], cluster: Path) -> None:
        shared = mapped(cluster / "plpgsql.statements", _LAYOUT)
        if shared is None:
            raise SetupError("the server could not map a file for the marks")
        self.listings: list[Listing] = []
        self._spans: list[slice] = []
        used = 0
        for oid, xmin, name, body in functions:
            with contextlib.suppress(ParseError):  # a dump is loaded with no check of its bodies
                needs = statement_lines(body)
                if needs and used + (length := needs.total() + _SPARE) <= _STATEMENTS:
                    listing = Listing(name.removeprefix("public."), "PL/pgSQL", body, dict(needs), {})
                    shared["functions"][len(self.listings)] = oid, xmin, used, length
                    self.listings.append(listing)
                    self._spans.append(slice(used, used + length))
                    used += length
        shared["listed"] = len(self.listings)
        self._lines = shared["lines"][:used]

    def ran(self, *, forget: bool) -> Iterator[Hit]:
        lines = self._lines.tolist()
        if forget:
            self._lines[:] = 0
        for listing, span in zip(self.listings, self._spans, strict=True):
            yield from ((listing, line, number) for number, line in enumerate(lines[span]) if line)
