"""A physical standby of a server's database, in a throw-away cluster of its own."""

import contextlib
import os
import shutil
import time
from pathlib import Path

import psycopg

from kndb_harness.errors import ServerError
from kndb_harness.judging.history import Failure
from kndb_harness.running.server import DATABASE, Server
from kndb_harness.servers.cluster import Cluster, Connection, wait_until

_SLOT = "kndb_fuzz_standby"
_SETTINGS = {
    "primary_slot_name": _SLOT,
    "wal_retrieve_retry_interval": "10ms",
    "shared_buffers": "8MB",
    "wal_init_zero": "off",
}
_WANTED = f"""
    SELECT 'base/' || oid FROM pg_database WHERE datname = '{DATABASE}'
    UNION ALL SELECT 'pg_wal/' || name FROM pg_ls_waldir(), pg_control_checkpoint()
    WHERE name BETWEEN redo_wal_file AND pg_walfile_name(pg_current_wal_insert_lsn())
"""
#: Of what these hold, only what is wanted is copied.
_SIFTED = ("base", "pg_wal", "pg_replslot", "pg_dynshmem", "pg_stat", "pg_stat_tmp")
_DROP_SLOT = f"""
    SELECT pg_terminate_backend(active_pid) FROM pg_replication_slots WHERE slot_name = '{_SLOT}';
    SELECT pg_drop_replication_slot(slot_name) FROM pg_replication_slots WHERE slot_name = '{_SLOT}'
"""


class Standby:
    """It starts from the files as a checkpoint leaves them, so no transaction may be open meanwhile.

    The other databases are left out. Replay can do without them, as the first change to a page after a
    checkpoint carries the whole page.
    """

    def __init__(self, server: Server) -> None:
        self._server = server
        self._stack = contextlib.ExitStack()
        self._failure: Failure | None = None
        self.reader: Connection | None = None

    def start(self) -> bool:
        """False if there can be none: it would share the folders of any tablespaces with its primary."""
        primary = self._server.cluster
        if any(path.is_symlink() for path in (primary.data / "pg_tblspc").iterdir()):
            return False
        with primary.connect() as admin:
            admin.execute(f"SELECT pg_create_physical_replication_slot('{_SLOT}', true)")
            admin.execute("CHECKPOINT")
            wanted = {primary.data / path for (path,) in admin.execute(_WANTED)}

        def fill(data: Path) -> None:
            _copy(primary.data, data, wanted)
            (data / "standby.signal").touch()

        settings = primary.settings | _SETTINGS | {"primary_conninfo": primary.conninfo()}
        self._cluster = Cluster(primary.postgres, settings, source=fill, database=DATABASE)
        try:
            self._stack.enter_context(self._cluster)
        except ServerError as error:
            self._failure = Failure(str(error), by_enforcer=True)
        else:
            self.reader = self._server.reader(self._cluster)
            self._stack.callback(self.reader.close)
        return True

    def wait_for(self, lsn: str, seconds: float) -> Failure | None:
        """Why it has not replayed that far, if it has not. No script can be to blame."""
        reader, replayed = self.reader, "SELECT WHERE pg_last_wal_replay_lsn() >= %s::pg_lsn"
        if self._failure or not reader:
            return self._failure
        try:
            if not wait_until(lambda: reader.execute(replayed, [lsn]).fetchall(), seconds):
                self._failure = Failure(f"still behind after {seconds:g} s", by_enforcer=True)
        except psycopg.OperationalError:
            self._failure = Failure(self._cluster.log_tail(), by_enforcer=True)
        return self._failure

    def close(self) -> None:
        self._stack.close()
        with self._server.cluster.connect() as admin:
            for _ in range(2000):  # until its sender has let go
                with contextlib.suppress(psycopg.errors.ObjectInUse):
                    admin.execute(_DROP_SLOT)
                    return
                time.sleep(0.005)
        raise ServerError("The standby's replication slot is still in use.")


def _copy(source: Path, target: Path, wanted: set[Path]) -> None:
    target.mkdir()
    sifted = source.name in _SIFTED or source.name.endswith("_trace")
    for entry in os.scandir(source):
        if entry.name.startswith("postmaster.") or (sifted and Path(entry) not in wanted):
            continue
        if entry.is_dir(follow_symlinks=False):
            _copy(Path(entry), target / entry.name, wanted)
        else:
            # A session that is ending drops its temporary tables.
            with contextlib.suppress(FileNotFoundError):
                shutil.copyfile(entry, target / entry.name, follow_symlinks=False)
