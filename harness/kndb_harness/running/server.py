"""A subject at work: a private cluster that holds its schema, and a database that can be had anew.

Each subject fills in what is abstract here. The runner asks for nothing else.
"""

import abc
import contextlib
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any, Protocol, Self

import psycopg

from kndb_harness.catalog.reading import READING_OPTIONS
from kndb_harness.coverage.meter import Meter
from kndb_harness.errors import SetupError
from kndb_harness.judging.history import Event, History
from kndb_harness.judging.violation import Violation
from kndb_harness.results import TargetInfo, Verdict
from kndb_harness.servers.cluster import Cluster, Connection
from kndb_harness.servers.crashes import crash_in
from kndb_harness.servers.postgres import Postgres
from kndb_harness.sites import Crash
from kndb_harness.sql.incidents import OF_A_SESSION, Incident
from kndb_harness.sql.script import SUPERUSER, Step
from kndb_harness.watching.contents import StoredTables

DATABASE = "kndb"
TEMPLATE = "kndb_template"
# The short lock_timeout is not a race: the sessions are all idle or blocked while we look.
_READER_OPTIONS = (
    f"{READING_OPTIONS} -c default_transaction_read_only=on -c lock_timeout=1 -c statement_timeout=60s"
    " -c TimeZone=UTC -c plan_cache_mode=force_generic_plan"
)


class Observer(Protocol):
    def begin(self) -> History:
        """A history that starts from the state as it is now."""

    def observe(self, since: Sequence[Event] = ()) -> Any:
        """An Observation, or None while a lock keeps readers out. `since` finished after the last one."""

    def close(self) -> None: ...


class Reset(Protocol):
    """Puts the database back as it was, far faster than making a new one."""

    @property
    def usable(self) -> bool: ...

    def prime(self, admin: Connection) -> None:
        """Take note of a new database, before any script runs on it."""

    def apply(self, admin: Connection) -> bool:
        """False if only a new database will do."""


class Server(abc.ABC):
    postgres: Postgres
    cluster: Cluster
    traced = False  # whether its backends record the callbacks that they enter
    meter: Meter | None = None  # where it records which lines of the enforcer run
    incidents: Collection[Incident] = OF_A_SESSION  # those that its observer can follow
    stored = StoredTables()
    reading_role = SUPERUSER  # may read all of them
    reading_options = ""  # beside those that any reader has
    quick_resets = 100  # then a new database, as the catalogs fill with dead rows
    born = 0  # the transaction that ended the making of the database

    def __enter__(self) -> Self:
        with contextlib.ExitStack() as stack:
            stack.enter_context(self.cluster)
            try:
                self.set_up()
            except psycopg.OperationalError:
                raise SetupError(f"The server went down during set-up:\n{self.cluster.log_tail()}") from None
            stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self.cluster.__exit__()

    @abc.abstractmethod
    def set_up(self) -> None:
        """Make the roles and the database TEMPLATE, and end with `fresh_database`."""

    @property
    @abc.abstractmethod
    def info(self) -> TargetInfo: ...

    @abc.abstractmethod
    def observer(self) -> Observer: ...

    @abc.abstractmethod
    def quick_reset(self) -> Reset: ...

    @abc.abstractmethod
    def is_enforcers(self, sqlstate: str, source_file: str, source_function: str) -> bool:
        """Whether an error that was raised at this place in C is the enforcer's refusal."""

    @abc.abstractmethod
    def judge(self, history: History, invariants: Collection[str] | None = None) -> list[Violation]:
        """The subject's oracle, which reads nothing but the history."""

    @abc.abstractmethod
    def verdict(self, history: History, violations: Sequence[Violation]) -> tuple[Verdict, str]: ...

    @abc.abstractmethod
    def furnish(self, admin: Connection) -> None:
        """Give a new database what a copy does not take from its template, such as grants on it."""

    def log_in(self, role: str) -> Connection:
        """The connection on which a role's steps run."""
        return self.connect(role)

    def recycle(self, role: str, connection: Connection) -> bool:
        """Make a connection that has just discarded its state as good as new. False if it cannot be."""
        return True

    def debrief(self, event: Event, connection: Connection) -> None:
        """Ask the session whose step has just finished for what only it knows, and note that in the event."""
        return None

    def overlook(self, connection: Connection) -> None:
        """The runner has used a script's session for its own queries, which are not the script's doing."""
        return None

    def complaints(self, reader: Connection) -> tuple[tuple[str, str], ...]:
        """Those of the subject's own checker: what kind each is, and in words."""
        return ()

    def resume(self) -> Observer:
        """An observer for the rest of a script, once the server has restarted."""
        return self.observer()

    def spoils_sessions(self, history: History) -> bool:
        """Whether backends may remember something of this script that a quick reset would not undo."""
        return False

    def needs_new_sessions(self, script: Sequence[Step]) -> bool:
        """Whether backends that earlier scripts have used might run this one otherwise than new ones."""
        return False

    def connect(self, role: str = SUPERUSER, database: str = DATABASE, *, options: str = "") -> Connection:
        return self.cluster.connect(role, database, options=options)

    def reader(self, cluster: Cluster | None = None, database: str = DATABASE) -> Connection:
        """For reading the stored tables, here or in a copy."""
        options = f"{_READER_OPTIONS} {self.reading_options}"
        return (cluster or self.cluster).connect(self.reading_role, database, options=options)

    @property
    def libraries(self) -> list[Path]:
        """The folders from which it loads C code."""
        path = self.cluster.settings.get("dynamic_library_path", "$libdir")
        return [
            self.postgres.folder("pkglibdir") if part == "$libdir" else Path(part) for part in path.split(":")
        ]

    def last_crash(self) -> Crash | None:
        """Before the server is started again."""
        extensions = set(self.libraries) - {self.postgres.folder("pkglibdir")}
        return crash_in(self.cluster.log_of_death(), extensions)

    def environment(self) -> dict[str, str]:
        return self.cluster.environment(DATABASE)

    def roll_back_prepared(self, admin: Connection) -> None:
        for gid, database in admin.execute("SELECT gid, database FROM pg_prepared_xacts").fetchall():
            with contextlib.ExitStack() as stack:
                is_there = database == admin.info.dbname
                inside = admin if is_there else stack.enter_context(self.connect(database=database))
                inside.execute(psycopg.sql.SQL("ROLLBACK PREPARED {}").format(gid))

    def fresh_database(self) -> None:
        """Replace the database with one that no script has touched. Open connections to it are ended."""
        with self.cluster.connect() as admin:
            self.roll_back_prepared(admin)
            admin.execute(f"DROP DATABASE IF EXISTS {DATABASE} WITH (FORCE)")
            admin.execute(f"CREATE DATABASE {DATABASE} TEMPLATE {TEMPLATE}")
            self.furnish(admin)
            self.born = int(admin.execute("SELECT pg_current_xact_id()::text").fetchall()[0][0])
