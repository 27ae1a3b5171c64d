"""Steps that the runner brings about and does not send. In a file, each is a SELECT that does nothing."""

import enum
import functools


class Incident(enum.StrEnum):
    DISCONNECT = "disconnect"
    CANCEL = "cancel"  # these two do not wait their turn behind a blocked step: they end it
    TERMINATE = "terminate"
    CHECKPOINT = "checkpoint"
    RESTART = "restart"
    CRASH = "crash"
    RESTORE = "dump and restore"  # into another database, which is then compared
    RESTORE_BY_INSERTS = "dump and restore by inserts"
    RESTORE_AS_OWNERS = "dump and restore as the owners"
    RESTORE_IN_PARALLEL = "dump and restore in parallel"
    INSPECT = "inspect"  # read by every plan, and ask the subject's own checker
    STANDBY = "standby"  # from here on one follows, and is compared at each inspection and at the end
    SUBSCRIBE = "subscriber"  # the same, by logical replication

    @property
    def sql(self) -> str:
        return f"SELECT 'kndb-fuzz: {self.value}'"


#: Those that need nothing of a subject.
OF_A_SESSION = frozenset({Incident.DISCONNECT, Incident.CANCEL, Incident.TERMINATE, Incident.CHECKPOINT})
RESTORES = frozenset(incident for incident in Incident if incident.startswith(Incident.RESTORE))
#: Those that leave the database as it was.
READ_ONLY = RESTORES | {Incident.INSPECT, Incident.STANDBY, Incident.CHECKPOINT}
_BY_SQL = {incident.sql.lower(): incident for incident in Incident}
_LONGEST = 2 * max(map(len, _BY_SQL))  # allows for spacing


@functools.lru_cache(maxsize=2048)
def incident_of(sql: str) -> Incident | None:
    return _BY_SQL.get(" ".join(sql.lower().split())) if len(sql) < _LONGEST else None
