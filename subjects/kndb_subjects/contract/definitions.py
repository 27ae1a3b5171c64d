"""The views and routines that a promise uses, as the set-up left them. An actor may replace its own."""

from typing import NamedTuple

from kndb_harness.catalog.mentions import Node
from kndb_harness.catalog.model import Routine
from kndb_harness.servers.cluster import Connection
from kndb_harness.watching.queries import rows_of


class Definition(NamedTuple):
    sql: str  # makes it so again
    version_query: str  # gives `version` for as long as nobody has changed, renamed or dropped it
    version: str | None


def definition_of(admin: Connection, node: Node) -> Definition:
    """`admin` has READING_OPTIONS."""
    if isinstance(node, Routine):
        sql = str(rows_of(admin, f"SELECT pg_get_functiondef({node.oid})")[0][0])
        query = f"SELECT xmin::text FROM pg_proc WHERE oid = {node.oid}"
    else:
        body = rows_of(admin, f"SELECT pg_get_viewdef({node.oid}::oid)")[0][0]
        sql = f"CREATE OR REPLACE VIEW {node.name} AS {body}"
        query = (
            "SELECT concat_ws(' ', r.xmin, relname, relnamespace) FROM pg_rewrite r JOIN pg_class c "
            f"ON c.oid = ev_class WHERE ev_class = {node.oid} AND rulename = '_RETURN'"
        )
    return Definition(sql, query, rows_of(admin, query)[0][0])
