"""A logical subscriber to a server's tables, in another database of the same cluster."""

import contextlib
import time

import psycopg

from kndb_harness.judging.history import Failure
from kndb_harness.running.restoring import copy_database, create_database, drop_database, errors_since
from kndb_harness.running.server import DATABASE, TEMPLATE, Server
from kndb_harness.servers.cluster import Connection
from kndb_harness.sql.quoting import quoted
from kndb_harness.watching.provenance import TREE
from kndb_harness.watching.queries import Row, rows_of

SUBSCRIBER = "kndb_subscriber"
_NAME = "kndb_fuzz"  # of the publication, the subscription and the slot
_OPTIONS = "-c search_path=pg_catalog -c lock_timeout=10s -c statement_timeout=60s"
_MEMBERS = f"""
    WITH RECURSIVE {TREE} SELECT id::regclass::text, relkind = 'r' AND relreplident = 'd'
        AND NOT EXISTS (SELECT FROM pg_index WHERE indrelid = id AND indisprimary)
    FROM tree JOIN pg_class ON oid = id WHERE relpersistence <> 't'
"""
# The versions of the catalog's rows, so that a change shows even if it has been changed back. A table's own
# row gets a new version from VACUUM FULL and the like, but its type's only from a new name, schema or owner.
_DEFINITION = f"""
    WITH RECURSIVE {TREE}
    SELECT concat_ws(' ', id, relam, relpersistence, (SELECT xmin FROM pg_type WHERE oid = reltype),
        ARRAY(SELECT xmin FROM pg_attribute WHERE attrelid = id ORDER BY attnum),
        ARRAY(SELECT xmin FROM pg_constraint WHERE conrelid = id ORDER BY oid),
        ARRAY(SELECT xmin FROM pg_inherits WHERE inhrelid = id ORDER BY inhparent),
        ARRAY(SELECT indexrelid FROM pg_index WHERE indrelid = id AND indisunique ORDER BY 1),
        ARRAY(SELECT oid FROM pg_publication_rel WHERE prrelid = id
              AND prpubid = (SELECT oid FROM pg_publication WHERE pubname = '{_NAME}')))
    FROM tree JOIN pg_class ON oid = id ORDER BY id
"""
# PostgreSQL 18.6 can fail to apply a streamed transaction, whatever the table.
_SUBSCRIBE = f"""
    CREATE SUBSCRIPTION {_NAME} CONNECTION {{}} PUBLICATION {_NAME}
    WITH (create_slot = false, streaming = off, disable_on_error)
"""
_PROGRESS = f"SELECT subenabled, {{}} FROM pg_subscription WHERE subname = '{_NAME}'"
_COPIED = "NOT EXISTS (SELECT FROM pg_subscription_rel WHERE srsubstate NOT IN ('s', 'r'))"
_RECEIVED = "EXISTS (SELECT FROM pg_stat_subscription WHERE subid = oid AND received_lsn >= {})"
_SLOTS = "FROM pg_replication_slots WHERE slot_type = 'logical' AND slot_name ~ '^(kndb_fuzz$|pg_\\d+_sync_)'"


class Subscriber:
    """A slot waits for every transaction that is open, so none may be as it starts."""

    def __init__(self, server: Server) -> None:
        self._server = server
        self._tables = [part.table for part in server.stored.tables]
        self._failure: Failure | None = None
        self._log_position = 0

    def start(self, seconds: float, *, as_template: bool) -> bool:
        """False if the script has left the tables unfit to publish, or a schema that does not load.

        `as_template` says that the template has the same schema and settings, and no rows.
        """
        server = self._server
        with server.connect(options=_OPTIONS) as admin:
            members = [row for table in self._tables for row in rows_of(admin, _MEMBERS, table)]
            try:
                # Or to publish would make PostgreSQL refuse every UPDATE.
                full = (
                    f"ALTER TABLE {name} REPLICA IDENTITY FULL;" for name, lacks in members if lacks == "t"
                )
                admin.execute(
                    f"{''.join(full)} CREATE PUBLICATION {_NAME} FOR TABLE {', '.join(self._tables)}"
                )
            except psycopg.DatabaseError:
                if admin.broken:
                    raise
                return False
            emptied = [name for name, _ in members] + [part.table for part in server.stored.logs]
            options = ["--no-publications", *(f"--exclude-table-data={name}" for name in emptied)]
            if as_template:
                create_database(server, SUBSCRIBER, TEMPLATE)
            elif copy_database(server, SUBSCRIBER, options) != ():
                return False
            self._first = self._definition(admin)
            admin.execute(f"SELECT pg_create_logical_replication_slot('{_NAME}', 'pgoutput')")
        self._log_position = server.cluster.log.stat().st_size
        with server.connect(database=SUBSCRIBER, options=_OPTIONS) as admin:
            admin.execute(_SUBSCRIBE.format(quoted(server.cluster.conninfo(database=DATABASE))))
            self._wait(admin, _COPIED, seconds)
        return True

    def is_comparable(self, publisher: Connection) -> bool:
        """PostgreSQL replicates no DDL, so it is only while the tables are defined as they were."""
        return self._definition(publisher) == self._first

    def wait_for(self, lsn: str, seconds: float) -> Failure | None:
        """Why it has not applied all that was committed before that, if it has not."""
        with self._server.connect(database=SUBSCRIBER, options=_OPTIONS) as admin:
            self._wait(admin, _RECEIVED.format(quoted(lsn)), seconds)
        return self._failure

    def close(self) -> None:
        try:
            self._remove()
        except psycopg.OperationalError:
            # A worker that crashes does so again each time that the server has recovered.
            cluster = self._server.cluster
            cluster.stop(immediate=True)
            cluster.start({"max_logical_replication_workers": "0"})
            self._remove()
            cluster.stop()
            cluster.start()

    def _definition(self, publisher: Connection) -> list[Row]:
        return [row for table in self._tables for row in rows_of(publisher, _DEFINITION, table)]

    def _wait(self, admin: Connection, condition: str, seconds: float) -> None:
        deadline = time.monotonic() + seconds
        while not self._failure:
            ((enabled, done),) = rows_of(admin, _PROGRESS.format(condition))
            if enabled == "f":
                errors = errors_since(self._server, self._log_position)
                self._failure = errors[0] if errors else Failure("it was disabled", by_enforcer=False)
            elif done == "t":
                return
            elif time.monotonic() > deadline:
                self._failure = Failure(f"still behind after {seconds:g} s", by_enforcer=True)
            time.sleep(0.003)

    def _remove(self) -> None:
        server = self._server
        with server.connect(options=_OPTIONS) as admin:
            if rows_of(admin, f"SELECT FROM pg_subscription WHERE subname = '{_NAME}'"):
                with server.connect(database=SUBSCRIBER, options=_OPTIONS) as inside:
                    inside.execute(f"DROP SUBSCRIPTION {_NAME}")
            with contextlib.suppress(psycopg.errors.UndefinedObject):
                admin.execute(f"SELECT pg_drop_replication_slot(slot_name) {_SLOTS}")
            admin.execute(f"DROP PUBLICATION IF EXISTS {_NAME}")
        drop_database(server, SUBSCRIBER)
