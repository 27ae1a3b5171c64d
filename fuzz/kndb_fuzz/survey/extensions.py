"""The extensions that an ordinary role can create, found by trying."""

import psycopg
from psycopg import sql

from kndb_harness.running.server import Server

_KEPT = 2
_TRUSTED = (
    "SELECT DISTINCT name FROM pg_available_extension_versions WHERE trusted AND requires IS NULL ORDER BY 1"
)
_MEMBERS = "SELECT count(*) FROM pg_depend d JOIN pg_extension e ON e.oid = refobjid WHERE extname = %s"


def creatable_extensions(server: Server, role: str) -> tuple[str, ...]:
    """The smallest few, as SQL names. They serve as things to depend on, whatever they do."""
    sizes = {}
    with server.connect(role) as connection:
        for (name,) in connection.execute(_TRUSTED).fetchall():
            written = sql.Identifier(name).as_string(connection)
            try:
                with connection.transaction(force_rollback=True):
                    connection.execute(f"CREATE EXTENSION {written}")
                    sizes[written] = connection.execute(_MEMBERS, [name]).fetchall()[0][0]
            except psycopg.DatabaseError:
                continue
    return tuple(sorted(sizes, key=sizes.__getitem__)[:_KEPT])
