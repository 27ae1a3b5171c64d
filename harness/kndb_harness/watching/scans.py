"""Follows a table's rows, by scans.c where that can be had and by plain SQL elsewhere.

The module needs no plan, so it loses none to a script's DDL, and it prints only what has changed.
Both ways give the same line for a row.
"""

import contextlib
import enum
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Generic, NamedTuple, TypeVar

from psycopg import errors

from kndb_harness.errors import SetupError
from kndb_harness.servers.build import module_from
from kndb_harness.servers.cluster import Connection
from kndb_harness.servers.postgres import Postgres
from kndb_harness.sql.quoting import identifier, quoted
from kndb_harness.watching.queries import array_text

T = TypeVar("T")
#: Names a version of a row.
PLACE = "concat(tableoid, ' ', ctid, ' ', xmin)"
#: Its value in one session stays the same until some transaction changes a catalog.
CATALOG_CHANGES = "kndb_fuzz_catalog_changes()"
IS_INSTALLED = "to_regproc('pg_catalog.kndb_fuzz_rows_since') IS NOT NULL"
# In pg_catalog, so that no dump has them. They show a role nothing that it may not select.
_FUNCTIONS = """
    CREATE FUNCTION pg_catalog.kndb_fuzz_catalog_changes() RETURNS int8
        LANGUAGE C AS {module}, 'catalog_changes';
    CREATE FUNCTION pg_catalog.kndb_fuzz_rows_since(text, text[], text, bytea, bool) RETURNS bytea
        LANGUAGE C AS {module}, 'rows_since';
    CREATE FUNCTION pg_catalog.kndb_fuzz_dirty_rows(text, text[], text, bytea, bool) RETURNS bytea
        LANGUAGE C AS {module}, 'dirty_rows'
"""
_SIZE_BYTES = 4


class Form(enum.Enum):
    """How a column appears in a row's JSON array."""

    TEXT = "t", "{}::text"
    JSON = "j", "{}"
    OID = "o", "{}::oid::int8"  # of a regclass
    NULL = "n", "NULL"  # for one that the table lacks


class Scan(NamedTuple):
    table: str
    columns: Sequence[tuple[str, Form]]

    def call(self, known: str, recheck: str, function: str = "kndb_fuzz_rows_since") -> str:
        """An expression whose value is for `Followed.update`. It is NULL where only `query` will do."""
        names = quoted(array_text(name for name, _ in self.columns))
        forms = "".join(form.value[0] for _, form in self.columns)
        return f"{function}({quoted(self.table)}, {names}, '{forms}', {known}, {recheck})"

    @property
    def query(self) -> str:
        """An expression whose value is for `Followed.replace`."""
        cells = ", ".join(form.value[1].format(identifier(name)) for name, form in self.columns)
        line = f"concat({PLACE}, E'\\t', json_build_array({cells}), E'\\r')"
        return f"(SELECT string_agg({line}, '') FROM {self.table})"


def install(admin: Connection, postgres: Postgres) -> None:
    """Does nothing where the module cannot be built or loaded."""
    with contextlib.suppress(SetupError, errors.UndefinedFile, errors.InternalError_):
        module = module_from(Path(__file__).with_suffix(".c"), postgres)
        admin.execute(_FUNCTIONS.format(module=quoted(str(module))).encode())


class Followed(Generic[T]):
    """A table's rows as they were last read. One that has not changed stays the same object."""

    def __init__(self, parse: Callable[[bytes], T]) -> None:
        self._parse = parse
        self.known: bytes | None = None  # for the next call; None to be given every row
        self.rows: tuple[T, ...] = ()
        self.places: tuple[bytes, ...] = ()

    def update(self, answer: bytes) -> None:
        """For an answer that is not empty."""
        end = _SIZE_BYTES + int.from_bytes(answer[:_SIZE_BYTES], sys.byteorder)
        self.replace(answer[end:])
        self.known = answer[_SIZE_BYTES:end]

    def replace(self, lines: bytes) -> None:
        self.known = None
        rows, places = list[T](), list[bytes]()
        for line in lines.split(b"\r")[:-1]:
            place, _, columns = line.partition(b"\t")
            if columns:
                rows.append(self._parse(columns))
                places.append(place)
            else:
                first, end = map(int, place.removeprefix(b"=").split())
                rows += self.rows[first:end]
                places += self.places[first:end]
        self.rows, self.places = tuple(rows), tuple(places)
