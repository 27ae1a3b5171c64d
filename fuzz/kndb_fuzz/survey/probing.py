"""What the catalog does not say, found by trying: extensions that can be made, and hashes that collide."""

import contextlib

import psycopg
from psycopg import sql

from kndb_harness.servers.cluster import Connection

_KEPT_EXTENSIONS = 2
_TRUSTED = (
    "SELECT DISTINCT name FROM pg_available_extension_versions WHERE trusted AND requires IS NULL ORDER BY 1"
)
_MEMBERS = "SELECT count(*) FROM pg_depend d JOIN pg_extension e ON e.oid = refobjid WHERE extname = %s"
#: For each type, its hash function and the nth value to try. Some of the texts differ in length.
_HASHES = {"text": ("hashtext", "'k' || {}"), "int4": ("hashint4", "{}")}
_TRIED = 200_000  # among so many, 32 bits collide about five times


def creatable_extensions(session: Connection) -> tuple[str, ...]:
    """The smallest few that the session's role can create. They serve as things to depend on."""
    sizes = {}
    for (name,) in session.execute(_TRUSTED).fetchall():
        written = sql.Identifier(name).as_string(session)
        with contextlib.suppress(psycopg.DatabaseError), session.transaction(force_rollback=True):
            session.execute(f"CREATE EXTENSION {written}")
            sizes[written] = session.execute(_MEMBERS, [name]).fetchall()[0][0]
    return tuple(sorted(sizes, key=sizes.__getitem__)[:_KEPT_EXTENSIONS])


def colliding_values(admin: Connection) -> dict[str, tuple[tuple[str, str], ...]]:
    """By type, pairs of values that the server's hash function cannot tell apart."""
    admin.execute("SET LOCAL work_mem = '64MB'")
    found = {}
    for base, (function, value) in _HASHES.items():
        query = f"""
            SELECT ({value.format("min(n)")})::text, ({value.format("max(n)")})::text
            FROM generate_series(1, {_TRIED}) n
            GROUP BY {function}({value.format("n")}) HAVING count(*) > 1 ORDER BY 1
        """
        found[base] = tuple(admin.execute(query).fetchall())
    return found
