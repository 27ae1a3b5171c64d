"""A throw-away PostgreSQL cluster that listens only on a Unix socket in a private folder."""

import contextlib
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, Self

import psutil
import psycopg
from psycopg.rows import TupleRow

from kndb_harness.errors import ServerError, SetupError
from kndb_harness.files.paths import cached, scratch_root, server_account
from kndb_harness.servers import crashes
from kndb_harness.servers.postgres import Postgres
from kndb_harness.servers.preload import preload_environment
from kndb_harness.servers.programs import run_program
from kndb_harness.sql.script import SUPERUSER

PORT = 5432  # only names the socket file
_START_SECONDS = 60
_DEATH_SECONDS = 0.5  # for the postmaster to notice one
_DEFAULTS = {
    "fsync": "off",
    "autovacuum": "off",  # it would take locks at times that no script controls
    "shared_buffers": "64MB",
    "max_wal_size": "128MB",
    "min_wal_size": "32MB",
    "temp_file_limit": "1GB",
    "max_prepared_transactions": "10",
    "jit": "off",
    "update_process_title": "off",
    "timezone": "UTC",
    "log_min_messages": "log",  # LOG ranks above ERROR, so refusals do not fill the disk
    "log_checkpoints": "off",
}
#: glibc would give a query's memory back to the kernel as it ends, and fault it in again for the next.
_ALLOCATOR = {"MALLOC_TRIM_THRESHOLD_": str(64 << 20), "MALLOC_MMAP_THRESHOLD_": str(16 << 20)}
_INITDB = ("--auth=trust", "--encoding=UTF8", "--no-locale", "--no-sync", "--wal-segsize=4")
_SINCE_18 = {"io_method": "sync"}

Connection = psycopg.Connection[TupleRow]


def clean_environment() -> dict[str, str]:
    """Ours, less every variable through which libpq could be pointed at another server."""
    return {key: value for key, value in os.environ.items() if not key.startswith("PG")}


def as_server_account() -> dict[str, Any]:
    """Keywords that make `subprocess` run a program as the account that owns the cluster."""
    account = server_account()
    return {"user": account.pw_uid, "group": account.pw_gid, "extra_groups": []} if account else {}


class Cluster:
    def __init__(
        self,
        postgres: Postgres,
        settings: Mapping[str, str] | None = None,
        *,
        source: Path | Callable[[Path], None] | None = None,
        database: str = "postgres",
    ) -> None:
        """`source` is a data folder to start from a copy of, or makes one. `database` is one that it has."""
        self.postgres = postgres
        self.settings = {**_DEFAULTS, **(_SINCE_18 if postgres.major >= 18 else {}), **(settings or {})}
        self._source, self._database = source, database
        self._process: subprocess.Popen[Any] | None = None
        self.starts = 0
        self._log_start = 0  # where this run of the server begins in its log

    def __enter__(self) -> Self:
        # libpq reads PGHOSTADDR, PGSERVICE and the like from the process, and no argument turns that off.
        for name in os.environ.keys() - clean_environment().keys():
            del os.environ[name]
        self.folder = Path(tempfile.mkdtemp(prefix="kndb-fuzz-", dir=self._parent_folder()))
        self.data = self.folder / "data"
        self.log = self.folder / "server.log"
        self._keeper = subprocess.Popen(
            [sys.executable, "-I", "-S", Path(__file__).with_name("keeper.py"), self.folder],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            start_new_session=True,
        )
        try:
            source = self._source or cached(f"initdb-{self.postgres.key}", self._initdb) / "data"
            if callable(source):
                source(self.data)
            else:
                shutil.copytree(source, self.data, copy_function=shutil.copyfile)
            self.data.chmod(0o700)
            _hand_over(self.folder)
            self.start()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self.stop(immediate=True)
        self._keeper.communicate(b"stopped")

    def start(self, this_time: Mapping[str, str] | None = None) -> None:
        settings = {
            **self.settings,
            **(this_time or {}),
            "listen_addresses": "",
            "port": str(PORT),
            "unix_socket_directories": str(self.folder),
        }
        self.starts += 1
        with self.log.open("ab") as log:
            self._log_start = log.tell()
            self._process = subprocess.Popen(
                [str(self.postgres.program("postgres")), "-D", str(self.data)]
                + [f"--{name}={value}" for name, value in settings.items()],
                cwd=self.folder,
                env=_ALLOCATOR | clean_environment() | preload_environment(),
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=True,  # Ctrl-C is ours to handle
                **as_server_account(),
            )
        self.wait_until_ready()

    def stop(self, *, immediate: bool = False) -> None:
        """An immediate stop writes no checkpoint, so the next start goes through crash recovery."""
        process, self._process = self._process, None
        if process is None or process.poll() is not None:
            return
        children = psutil.Process(process.pid).children()
        process.send_signal(signal.SIGQUIT if immediate else signal.SIGINT)
        # Popen.wait sleeps for twice as long each time, and so may take twice as long as the server does.
        if not wait_until(lambda: process.poll() is not None, 30):
            for child in children:
                with contextlib.suppress(psutil.Error):
                    child.kill()
            process.kill()
            process.wait()

    def wait_until_ready(self) -> None:
        deadline = time.monotonic() + _START_SECONDS
        while self._process and self._process.poll() is None and time.monotonic() < deadline:
            if not self._is_starting():
                with contextlib.suppress(psycopg.OperationalError):
                    return self.connect(database=self._database).close()
            time.sleep(0.003)
        raise ServerError(f"PostgreSQL is not accepting connections. Its log ends:\n{self.log_tail()}")

    def _is_starting(self) -> bool:
        """By its own word. A login that comes too early costs a process, and slows the start."""
        try:
            return b"\nstarting" in (self.data / "postmaster.pid").read_bytes()
        except FileNotFoundError:
            return True

    def has_crashed(self) -> bool:
        """Whether a backend has just died, as one can on its way out, with no client there to see."""
        return "was terminated by signal" in self.log_tail(12)

    def log_of_death(self) -> str:
        """The log since the server started, once it tells of a backend's death, or is not going to."""
        wait_until(lambda: crashes.DEATH.search(self.log_since(self._log_start)), _DEATH_SECONDS, 0.005)
        return self.log_since(self._log_start)

    def log_since(self, position: int) -> str:
        with self.log.open("rb") as log:
            log.seek(position)
            return log.read().decode(errors="replace")

    def log_tail(self, lines: int = 8) -> str:
        said = self.log.read_text(errors="replace").splitlines()
        return "\n".join([line for line in said if not line.startswith("kndb-frame ")][-lines:])

    def conninfo(self, role: str = SUPERUSER, database: str = "postgres") -> str:
        return psycopg.conninfo.make_conninfo(
            host=str(self.folder), port=PORT, user=role, dbname=database, connect_timeout=30
        )

    def connect(self, role: str = SUPERUSER, database: str = "postgres", *, options: str = "") -> Connection:
        return psycopg.connect(
            self.conninfo(role, database), autocommit=True, prepare_threshold=None, options=options
        )

    def environment(self, database: str = "postgres") -> dict[str, str]:
        return {
            **clean_environment(),
            "PGHOST": str(self.folder),
            "PGPORT": str(PORT),
            "PGUSER": SUPERUSER,
            "PGDATABASE": database,
            "PATH": f"{self.postgres.bindir}{os.pathsep}{os.environ.get('PATH', os.defpath)}",
        }

    def _parent_folder(self) -> Path:
        """Memory makes the many small files of DDL cheap; a durable cluster must be on a real disk."""
        memory = Path("/dev/shm")
        usable = self.settings["fsync"] == "off" and "TMPDIR" not in os.environ and os.access(memory, os.W_OK)
        return memory if usable and shutil.disk_usage(memory).free > 4 << 30 else scratch_root()

    def _initdb(self, entry: Path) -> None:
        _hand_over(self.folder)
        data = self.folder / "initdb"
        command: list[str | Path] = [self.postgres.program("initdb"), "-D", data, "-U", SUPERUSER, *_INITDB]
        done = run_program(command, cwd=self.folder, env=clean_environment(), **as_server_account())
        if done.returncode:
            raise SetupError(f"initdb failed: {done.stderr.strip()[-600:]}")
        shutil.copytree(data, entry / "data")
        shutil.rmtree(data)


def wait_until(condition: Callable[[], object], seconds: float, pause: float = 0.002) -> bool:
    """Whether it came to hold in that time."""
    deadline = time.monotonic() + seconds
    while not condition():
        if time.monotonic() > deadline:
            return False
        time.sleep(pause)
    return True


def _hand_over(folder: Path) -> None:
    if account := server_account():
        # The top folder last: until then the account cannot get in to plant a link.
        inside = (f"{top}/{name}" for top, folders, files in os.walk(folder) for name in folders + files)
        for path in (*inside, str(folder)):
            os.chown(path, account.pw_uid, account.pw_gid, follow_symlinks=False)
