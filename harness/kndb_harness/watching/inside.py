"""Looks at the tables as a script's open transaction sees them, and leaves that transaction as it was."""

from collections.abc import Collection, Mapping, Sequence

import psycopg

from kndb_harness.judging.history import Event, Inspection
from kndb_harness.servers.cluster import Connection
from kndb_harness.sql.incidents import incident_of
from kndb_harness.sql.shape import shape_of
from kndb_harness.watching.plans import excuse_for, inspect_table, undone
from kndb_harness.watching.provenance import doubtful_indexes
from kndb_harness.watching.queries import rows_of

# The session is the script's, and may have set anything. With row_security off, a query fails where a policy
# would have run.
_SETTINGS = {
    "statement_timeout": "'10s'",
    "lock_timeout": "1",
    "client_encoding": "UTF8",
    "search_path": "pg_catalog, pg_temp",
    "row_security": "off",
    "transaction_read_only": "on",
    "standard_conforming_strings": "on",
    "array_nulls": "on",
    "DateStyle": "ISO",
    "TimeZone": "UTC",
    "extra_float_digits": "1",
}
_INSIDE = "inside a transaction"
OWN_PREDICATE = "an index of the script's own could spoil any query"
_TRANSACTION = "SELECT current_setting('transaction_isolation'), pg_current_xact_id_if_assigned()"
_IS_TABLE = "SELECT FROM pg_class WHERE oid = to_regclass($1) AND relkind IN ('r', 'p')"
#: PostgreSQL runs these without a snapshot.
SNAPSHOTLESS = frozenset(
    {"TransactionStmt", "LockStmt", "VariableSetStmt", "VariableShowStmt", "ConstraintsSetStmt", "FetchStmt"}
    | {"ListenStmt", "NotifyStmt", "UnlistenStmt", "CheckPointStmt"}
)


def has_snapshot(events: Sequence[Event], connection: tuple[str, str]) -> bool:
    """Whether that session's transaction has taken one. If not, a query of ours would decide when it does."""
    for event in reversed(events):
        if event.step.connection == connection:
            shape = shape_of(event.step.sql)
            if not event.in_transaction or shape.tree.get("chain"):
                return False
            if event.ok and shape.kind not in SNAPSHOTLESS and not incident_of(event.step.sql):
                return True
    return False


def inspect_inside(
    connection: Connection,
    event: Event,
    tables: Mapping[str, Collection[str]],
    snapshot_query: str,
    born: int,
) -> None:
    """`tables` has the doubtful indexes of each as others see them, which an old snapshot may not."""
    before = len(event.inspections)
    try:
        with undone(connection, _SETTINGS):
            ((isolation, xid),) = rows_of(connection, _TRANSACTION)
            if isolation == "serializable":  # what it reads is remembered, and would make others fail
                return
            present = [table for table in tables if rows_of(connection, _IS_TABLE, table)]
            for table in present:
                doubtful = doubtful_indexes(connection, born, table)
                if any(doubtful.values()):
                    event.inspections += (Inspection(table, OWN_PREDICATE),)
                else:
                    inspect_table(connection, event, table, {*tables[table], *doubtful}, _INSIDE)
            if snapshot_query and present and isolation == "repeatable read" and xid is None:
                event.snapshot_rows = tuple(rows_of(connection, snapshot_query))
    except psycopg.DatabaseError as error:  # the transaction has failed already, or its role may not read
        if connection.broken:
            raise
        done = {inspection.table for inspection in event.inspections[before:]}
        event.inspections += tuple(Inspection(t, excuse_for(error)) for t in tables if t not in done)
