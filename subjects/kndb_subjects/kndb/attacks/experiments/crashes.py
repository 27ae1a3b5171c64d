"""Crashes in the middle of an eviction, and replay of the WAL."""

import contextlib
import time
from collections import Counter
from collections.abc import Iterator

from psycopg import sql

from kndb_harness.errors import ServerError
from kndb_harness.judging.history import Event, History
from kndb_harness.running.server import DATABASE
from kndb_harness.servers.cluster import Connection
from kndb_harness.sql.script import SUPERUSER
from kndb_subjects.kndb.attacks.clients import writer
from kndb_subjects.kndb.attacks.experiments.lab import (
    HARDENED,
    PAPER,
    Lab,
    Measure,
    crash_and_recover,
    snapshot,
)
from kndb_subjects.kndb.attacks.facts import COLUMNS, FORGERY, GUESS, inferred, insert_sql
from kndb_subjects.kndb.oracle import judge
from kndb_subjects.kndb.roles import WRITER
from kndb_subjects.kndb.server import Server
from kndb_subjects.kndb.targets import Target

UNANNOTATED = Target("paper", ("wal_annotation",))

_AUDIT_THROUGH_DBLINK = """
    CREATE EXTENSION dblink;
    CREATE FUNCTION audit_elsewhere() RETURNS trigger LANGUAGE plpgsql SECURITY DEFINER AS $$ BEGIN
      PERFORM public.dblink_exec({}, format('INSERT INTO epistemic.evicted_fact OVERRIDING SYSTEM VALUE
                                             SELECT (%L::epistemic.evicted_fact).*', NEW));
      RETURN NULL;
    END $$;
    CREATE TRIGGER elsewhere BEFORE INSERT ON epistemic.evicted_fact
    FOR EACH ROW WHEN (session_user <> 'postgres') EXECUTE FUNCTION audit_elsewhere()
"""
#: Locks that stop the evicting statement before it has written its record, and after.
_STOPS = ("LOCK epistemic.evicted_fact IN SHARE MODE", "SELECT pg_advisory_xact_lock(0)")
#: Each target, whether it is the control, and what the paper found.
_CRASHED = ((HARDENED, False, ""), (PAPER, False, "torn in 0 of 25"), (PAPER, True, "torn in 1 or 2 of 25"))
_ROWS = 110


def crash_atomicity(lab: Lab) -> Iterator[Measure]:
    """A lock holds an evicting statement just before or just after it writes its audit record, and the
    server is stopped with no checkpoint. The oracle then judges what recovery left."""
    trials = lab.size(2, 25)
    for target, control, paper in _CRASHED:
        with lab.server(target) as server:
            if control:
                with server.connect() as admin:
                    own_address = server.cluster.conninfo(SUPERUSER, DATABASE)
                    admin.execute(_AUDIT_THROUGH_DBLINK.format(sql.quote(own_address)))
            torn = sum(_tears(server, trial) for trial in range(trials))
        condition = f"{trials} crashes, audit through dblink" if control else f"{trials} crashes"
        yield Measure(target.label, condition, f"torn in {torn}", paper, bool(torn) == control)


def _tears(server: Server, trial: int) -> bool:
    winner = FORGERY._replace(entity=trial)
    step = writer(
        f"INSERT INTO fact ({COLUMNS}) VALUES ({winner.sql}) RETURNING pg_advisory_xact_lock_shared(0)"
    )
    with (
        contextlib.closing(server.connect(WRITER)) as victim,
        contextlib.closing(server.connect()) as holder,
    ):
        # A committed eviction first, which recovery must keep.
        for fact in (inferred("first", 0.1, entity=trial), GUESS._replace(entity=trial)):
            victim.execute(insert_sql(fact))
        before = snapshot(server)
        holder.execute(f"BEGIN; {_STOPS[trial % 2]}")
        victim.pgconn.send_query(step.sql.encode())
        _wait_for_a_waiter(holder)
        crash_and_recover(server)
    return bool(judge(History(before, [Event(0, step, "57P01", after=snapshot(server))])))


def _wait_for_a_waiter(connection: Connection) -> None:
    deadline = time.monotonic() + 20
    while not connection.execute("SELECT FROM pg_locks WHERE NOT granted").rowcount:
        if time.monotonic() > deadline:
            raise ServerError("The evicting statement never reached the lock that was to stop it.")
        time.sleep(0.002)


def recovery(lab: Lab) -> Iterator[Measure]:
    """110 rows, ten of which evict another, are written and replayed after a crash. With
    wal_consistency_checking=all, replay stops if any page comes out differently."""
    for target in (HARDENED, PAPER, UNANNOTATED):
        yield recovery_of(lab, target)


def recovery_of(lab: Lab, target: Target) -> Measure:
    with lab.server(target, {"wal_consistency_checking": "all"}) as server:
        with server.connect() as admin, server.connect(WRITER) as client:
            admin.execute("CREATE EXTENSION pg_walinspect; CHECKPOINT")
            start = admin.execute("SELECT pg_current_wal_insert_lsn()").fetchall()[0][0]
            for row in range(_ROWS):
                client.execute(insert_sql((GUESS, FORGERY)[row // 100]._replace(entity=row % 100)))
            markers = admin.execute(
                "SELECT FROM pg_get_wal_records_info(%s, pg_current_wal_flush_lsn())"
                " WHERE resource_manager = 'epistemic'",
                [start],
            ).rowcount
        before = snapshot(server)
        crash_and_recover(server)
        replayed = "redo done" in server.cluster.log_tail(20)
        after = snapshot(server)
    kept = (Counter(before.rows) & Counter(after.rows)).total()
    return Measure(
        target.label,
        f"{markers} annotation records",
        f"{kept} of {_ROWS} rows and {len(after.audit)} of {len(before.audit)} audit records recovered",
        "110 rows recovered" if target.name == "paper" else "",
        replayed and after == before and kept == _ROWS and markers == (_ROWS if target == PAPER else 0),
    )
