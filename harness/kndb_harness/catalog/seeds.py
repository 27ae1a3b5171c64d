"""Gives a stable name to each value of the set-up that is another on every server, such as a random key.

A script says `kndb_fuzz.seed('public.doc', 'id', 1)` for the id that the first row of that table started
with.
"""

import functools
import re
from collections.abc import Callable, Iterator

from kndb_harness.catalog.model import OWN_SCHEMA, Catalog, Column, Relation
from kndb_harness.servers.cluster import Connection
from kndb_harness.sql.quoting import quoted, unquoted

SEED_FUNCTION = f"{OWN_SCHEMA}.seed"
_ROWS = 200  # of each table
_TOKEN = re.compile(r"[0-9a-f]{8}(?:-[0-9a-f]{4}){3}-[0-9a-f]{12}|[0-9a-f]{16,}")
_RANDOM = re.compile(r"random|uuid|clock_timestamp|nanoid|ulid|txid|xact_id", re.IGNORECASE)
_SCHEMA = f"""
    CREATE SCHEMA {OWN_SCHEMA};
    CREATE TABLE {OWN_SCHEMA}.seeds (relation text, field text, place int, content text, PRIMARY KEY
        (relation, field, place));
    CREATE FUNCTION {SEED_FUNCTION}(text, text, int) RETURNS text LANGUAGE sql STABLE SECURITY DEFINER
        SET search_path = pg_catalog, pg_temp
        RETURN (SELECT content FROM {OWN_SCHEMA}.seeds WHERE (relation, field, place) = ($1, $2, $3));
    GRANT USAGE ON SCHEMA {OWN_SCHEMA} TO PUBLIC;
    GRANT EXECUTE ON FUNCTION {SEED_FUNCTION} TO PUBLIC;
"""


class Seeds:
    def __init__(self, written: Callable[[], str]) -> None:
        """`written` gives the text of the set-up. A value that stands in it is the same on every server."""
        self._written = functools.cache(written)
        self._tokens = functools.cache(lambda: frozenset(_TOKEN.findall(self._written().lower())))
        self._dates = functools.cache(lambda: frozenset(re.findall(r"\d{4}-\d\d-\d\d", self._written())))
        self._names: dict[str, str] = {}

    def name_of(self, cell: str) -> str | None:
        """SQL that gives this value as text on any server with the same set-up."""
        return self._names.get(cell)

    def is_stable(self, column: Column, cell: str) -> bool:
        if cell in self._names:
            return False
        if column.type.category in "DR" and (dates := re.findall(r"\d{4}-\d\d-\d\d", cell)):
            # A time that was read off the clock has a fraction of a second, or a default that says so.
            clocked = re.search(r"\.\d{3}", cell) or re.search(r"(?i)now|current_|clock", column.default)
            return not clocked or self._dates().issuperset(dates)
        if _RANDOM.search(column.default):
            return cell.lower() in self._tokens() or (not _TOKEN.search(cell) and cell in self._written())
        return all(token in self._tokens() for token in _TOKEN.findall(cell))

    def freeze(self, admin: Connection, catalog: Catalog) -> None:
        """Names the values that are not stable, and stores them where SEED_FUNCTION finds them."""
        rows = []
        for relation in catalog.relations.values():
            for column, place, cell in _possible_seeds(admin, relation):
                if cell not in self._names and not self.is_stable(column, cell):
                    name = unquoted(column.name)
                    self._names[cell] = f"{SEED_FUNCTION}({quoted(relation.name)}, {quoted(name)}, {place})"
                    rows.append((relation.name, name, place, cell))
        if rows:
            with admin.transaction():
                admin.execute("SET LOCAL session_replication_role = replica")  # event triggers are not for us
                admin.execute(_SCHEMA)
                with admin.cursor().copy(f"COPY {OWN_SCHEMA}.seeds FROM STDIN") as copy:
                    for row in rows:
                        copy.write_row(row)


def _possible_seeds(admin: Connection, table: Relation) -> Iterator[tuple[Column, int, str]]:
    """The short cells of its first rows, in the columns that may be random, each with its row's number."""
    columns = [
        column
        for column in table.columns.values()
        if column.type.category == "S"
        or column.type.base in ("uuid", "bytea")
        or _RANDOM.search(column.default)
    ]
    if table.kind == "r" and columns:
        items = ", ".join(f"{column.name}::text" for column in columns)
        query = f"SELECT {items} FROM ONLY {table.name} ORDER BY ctid LIMIT {_ROWS}"
        for place, cells in enumerate(admin.execute(query.encode()), 1):
            pairs = zip(columns, cells, strict=True)
            yield from ((column, place, cell) for column, cell in pairs if cell and len(cell) <= 200)
