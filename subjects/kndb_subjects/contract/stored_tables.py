"""The watched tables, as `reads` and `durable` are judged on them."""

from collections.abc import Iterable

from kndb_harness.catalog.model import Relation
from kndb_harness.servers.cluster import Connection
from kndb_harness.watching.contents import StoredTables, part_of
from kndb_harness.watching.provenance import TREE
from kndb_harness.watching.queries import rows_of

_DECLARED = f"""
    WITH RECURSIVE {TREE}
    SELECT bool_or(relpersistence = 'u'), bool_or(relkind = 'f' OR EXISTS (
        SELECT FROM pg_depend WHERE (classid, objid, deptype) = ('pg_class'::regclass, id, 'e')))
    FROM tree JOIN pg_class ON oid = id
"""


def stored_tables_of(connection: Connection, watched: Iterable[Relation]) -> StoredTables:
    """Leaves out foreign tables, those of extensions, and the columns that a restore computes."""
    parts = []
    for table in (relation for relation in watched if relation.is_table):
        ((unlogged, anothers),) = rows_of(connection, _DECLARED, table.name)
        if anothers == "f":
            stored = (name for name, column in table.columns.items() if not column.generated)
            parts.append(part_of(table.name, stored, unlogged=unlogged == "t"))
    return StoredTables(tuple(parts))
