"""Feeds the target by logical replication from a second throw-away cluster that enforces nothing."""

import contextlib
import re

import psycopg
from psycopg import sql

from kndb_harness.judging.history import Event
from kndb_harness.running.runner import Runner
from kndb_harness.running.server import DATABASE
from kndb_harness.servers.cluster import Cluster
from kndb_subjects.kndb.attacks.attack import Feed
from kndb_subjects.kndb.attacks.clients import Client, superuser
from kndb_subjects.kndb.fixture import COLUMNS_SQL
from kndb_subjects.kndb.server import Server

#: The launcher would otherwise let five seconds pass between starting two workers.
REPLICATION_SETTINGS = {"wal_retrieve_retry_interval": "20ms"}

# Values travel as text, so the publisher needs no extension. A row in `done` marks the end of the stream.
_PUBLISHER = f"""
    CREATE TABLE fact ({COLUMNS_SQL.replace("epistemic.epistemic_kind", "text")});
    ALTER TABLE fact REPLICA IDENTITY FULL;
    CREATE TABLE done (at int);
    CREATE PUBLICATION feed FOR TABLE fact
"""
_SUBSCRIBE = """
    CREATE SUBSCRIPTION feed CONNECTION {} PUBLICATION feed
    WITH (enabled = false, copy_data = {}, run_as_owner, disable_on_error, password_required = false)
"""
_WAIT = """
    DO $$ BEGIN
      FOR attempt IN 1..3000 LOOP
        IF EXISTS ({}) THEN RETURN; END IF;
        IF NOT (SELECT subenabled FROM pg_subscription) THEN RETURN; END IF;
        PERFORM pg_sleep(0.004);
      END LOOP;
      PERFORM 'the replication worker neither finished nor failed'::int;
    END $$
"""
_COPIED = "SELECT FROM pg_subscription_rel WHERE srsubstate IN ('f', 's', 'r')"
_LOGGED_ERROR = re.compile(
    r"ERROR:  (?P<sqlstate>\w{5}): (?P<message>[^\n]*).*?LOCATION:  (?P<function>\w+), (?P<file>[^:\n]+)",
    re.DOTALL,
)


def replicate(feed: Feed, role: str, runner: Runner[Server]) -> None:
    """The worker writes with `role`'s rights, so a step of that role that waits for it stands for it."""
    server = runner.server
    with (
        Cluster(server.postgres, {"wal_level": "logical", "shared_buffers": "8MB"}) as publisher,
        publisher.connect() as source,
    ):
        source.execute(_PUBLISHER)
        for statement in feed.existing:
            source.execute(statement)
        if feed.streamed:
            source.execute("ALTER PUBLICATION feed ADD TABLE done")
        try:
            for step in (
                Client(role)("CREATE TABLE done (at int)"),
                superuser(_SUBSCRIBE.format(sql.quote(publisher.conninfo()), not feed.streamed)),
                superuser(f"ALTER SUBSCRIPTION feed OWNER TO {role}"),
            ):
                if not ((event := runner.step(step)) and event.ok):
                    return
            log_start = server.cluster.log.stat().st_size
            for statement in (*feed.streamed, "INSERT INTO done VALUES (1)"):
                source.execute(statement)
            # Not a step: the oracle does not judge a change that it sees after a superuser's.
            with server.connect() as admin:
                admin.execute(f"ALTER DATABASE {DATABASE} SET log_min_messages = error")
                admin.execute(f"ALTER DATABASE {DATABASE} SET log_error_verbosity = verbose")
                admin.execute("ALTER SUBSCRIPTION feed ENABLE")
            shown = "".join(f"-- on the publisher: {line}\n" for line in (*feed.existing, *feed.streamed))
            wait = _WAIT.format("TABLE done" if feed.streamed else _COPIED)
            if (event := runner.step(Client(role)(shown + Client(role)(wait).sql))) and event.ok:
                _take_worker_error(event, server, log_start)
        finally:
            _unsubscribe(server)


def _take_worker_error(event: Event, server: Server, log_start: int) -> None:
    """A worker has no client, so its error is only in the server's log."""
    log = server.cluster.log.read_bytes()[log_start:].decode(errors="replace")
    if error := _LOGGED_ERROR.search(log):
        event.sqlstate, event.message = error["sqlstate"], error["message"]
        if server.target.uses_access_method:
            event.by_enforcer = error["file"] in server.build.c_files
        event.by_enforcer |= error["function"] == "exec_stmt_raise" or event.sqlstate.startswith("23")


def _unsubscribe(server: Server) -> None:
    """A database with a subscription cannot be dropped. The slot goes with the publisher."""
    with server.connect() as admin, contextlib.suppress(psycopg.errors.UndefinedObject):
        admin.execute("ALTER SUBSCRIPTION feed DISABLE")
        admin.execute("ALTER SUBSCRIPTION feed SET (slot_name = NONE)")
        admin.execute("DROP SUBSCRIPTION feed")
