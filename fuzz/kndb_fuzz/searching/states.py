"""Abstract states of the schedule and of the locks: small enough to recur, so that a new one is news."""

import contextlib
from collections.abc import Hashable, Iterator
from dataclasses import dataclass

import psycopg

from kndb_harness.running.history import Event, History
from kndb_harness.servers.cluster import Cluster, Connection
from kndb_harness.sql.incidents import incident_of
from kndb_harness.sql.shape import WRITES, shape_of

_LOCKS = """
    SELECT DISTINCT locktype, mode, granted FROM pg_locks
    WHERE locktype <> 'virtualxid' AND mode <> 'AccessShareLock' ORDER BY 1, 2, 3
"""


@dataclass
class _Transaction:
    isolated: bool  # it keeps one snapshot
    wrote: bool = False
    altered: bool = False
    saved: bool = False
    undid: bool = False
    overtaken: bool = False  # another has committed a change since it began

    @property
    def state(self) -> tuple[bool, ...]:
        return self.isolated, self.wrote, self.altered, self.saved, self.undid, self.overtaken


def deed_of(event: Event) -> tuple[str, str]:
    """What the step did and how it ended, roughly."""
    kind = str(incident_of(event.step.sql) or shape_of(event.step.sql).kind)
    outcome = "" if event.ok else "refused" if event.by_enforcer else event.sqlstate[:2]
    return event.tag if kind == "TransactionStmt" else kind, outcome


def schedules(history: History) -> Iterator[tuple[Event, Hashable]]:
    """For each step that touches the target, what its own transaction and the others had done by then."""
    begun: dict[object, _Transaction] = {}
    seen = history.start
    for event in history.events:
        sql, connection = event.step.sql, event.step.connection
        kind, own = shape_of(sql).kind, begun.pop(connection, None)
        if (own or event.others_active) and (event.ok or event.by_enforcer or event.waited):
            others = sorted({(other.wrote, other.altered) for other in begun.values()})
            yield event, (deed_of(event), event.waited, own.state if own else (), tuple(others))
        if event.after:
            for other in begun.values():
                other.overtaken |= event.after.growth(seen) is not None
            seen = event.after
        if event.in_transaction:
            own = begun[connection] = own or _Transaction("REPEATABLE" in sql or "SERIALIZABLE" in sql)
            own.wrote |= event.ok and kind in WRITES
            own.altered |= event.ok and kind.startswith(("Alter", "Create", "Drop", "Index"))
            own.saved |= event.tag == "SAVEPOINT"
            own.undid |= event.tag == "ROLLBACK"


class Locks:
    """Asks from the database `postgres`, which outlives the scripts."""

    def __init__(self, cluster: Cluster) -> None:
        self._cluster = cluster
        self._connection: Connection | None = None

    def now(self) -> Hashable:
        for _ in range(2):  # the server may have been restarted since the last call
            with contextlib.suppress(psycopg.OperationalError):
                if self._connection is None or self._connection.closed:
                    self._connection = self._cluster.connect()
                return tuple(self._connection.execute(_LOCKS, prepare=True))
        return ()

    def close(self) -> None:
        if self._connection:
            self._connection.close()
