"""Dumps a server's database and restores it beside the original."""

import contextlib
import re
import subprocess
from collections.abc import Iterator
from typing import NamedTuple

from kndb_harness.servers.server import DATABASE, Server

COPY = "kndb_restored"
_SECONDS = 60
_ERROR = re.compile(r"ERROR:  (\w{5}): ([^\n]*).*?LOCATION:  (\w+), ([^:\n]+)", re.DOTALL)


class Failure(NamedTuple):
    message: str
    by_enforcer: bool


@contextlib.contextmanager
def restored(server: Server) -> Iterator[list[Failure] | None]:
    """Meanwhile the database COPY exists. Gives the restore's errors, or None if there was no dump to try."""

    def run(program: str, *words: str, given: bytes = b"") -> subprocess.CompletedProcess[bytes]:
        command = [str(server.postgres.program(program)), *words]
        return subprocess.run(
            command, input=given, env=server.environment(), capture_output=True, timeout=_SECONDS
        )

    dump = run("pg_dump", "--lock-wait-timeout=100", "--no-subscriptions", DATABASE)
    if dump.returncode:
        yield None
        return
    with server.cluster.connect() as admin:
        admin.execute(f"CREATE DATABASE {COPY} TEMPLATE template0")
        try:
            said = run("psql", "-Xq", "--set=VERBOSITY=verbose", COPY, given=dump.stdout).stderr
            yield [
                Failure(f"{sqlstate}: {message}", server.is_enforcers(sqlstate, file, function))
                for sqlstate, message, function, file in _ERROR.findall(said.decode(errors="replace"))
            ]
        finally:
            admin.execute(f"DROP DATABASE {COPY} WITH (FORCE)")
