"""Dumps a server's database and restores it beside the original."""

import re
import tempfile
from collections.abc import Sequence

from kndb_harness.judging.history import Failure
from kndb_harness.running.server import DATABASE, Server
from kndb_harness.servers.programs import run_program
from kndb_harness.sql.incidents import Incident

COPY = "kndb_restored"
_SECONDS = 60
_ERROR = re.compile(r"ERROR:  (\w{5}): ([^\n]*).*?LOCATION:  (\w+), ([^:\n]+)", re.DOTALL)
#: pg_dump's options for each way.
WAYS = {
    Incident.RESTORE: (),
    Incident.RESTORE_BY_INSERTS: ("--column-inserts", "--rows-per-insert=20"),
    Incident.RESTORE_AS_OWNERS: ("--use-set-session-authorization",),
    Incident.RESTORE_IN_PARALLEL: ("--format=custom", "--compress=0"),
}
_HAS_STANDBY = "SELECT FROM pg_replication_slots WHERE slot_type = 'physical'"


def create_database(server: Server, name: str, template: str = "template0") -> None:
    """One whose sessions log their errors, with the place in C that raised each."""
    with server.cluster.connect() as admin:
        # To copy the files is quicker, but our standby has no copy of the templates.
        strategy = "WAL_LOG" if admin.execute(_HAS_STANDBY).fetchall() else "FILE_COPY"
        admin.execute(f"CREATE DATABASE {name} TEMPLATE {template} STRATEGY {strategy}")
        admin.execute(f"""ALTER DATABASE {name} SET log_min_messages = error;
                          ALTER DATABASE {name} SET log_error_verbosity = verbose;
                          ALTER DATABASE {name} SET log_min_error_statement = panic""")


def drop_database(server: Server, name: str) -> None:
    with server.cluster.connect() as admin:
        admin.execute(f"DROP DATABASE IF EXISTS {name} WITH (FORCE)")


def errors_since(server: Server, position: int) -> tuple[Failure, ...]:
    """Those in the server's log. A worker has no client, and pg_restore does not say who raised one."""
    return tuple(
        Failure(f"{sqlstate}: {message}", server.is_enforcers(sqlstate, file, function))
        for sqlstate, message, function, file in _ERROR.findall(server.cluster.log_since(position))
    )


def copy_database(server: Server, name: str, options: Sequence[str]) -> tuple[Failure, ...] | None:
    """Gives the restore's errors. None if there was no dump to try, and then no database is made."""

    def run(program: str, *words: str) -> int:
        command = [str(server.postgres.program(program)), *words]
        return run_program(command, env=server.environment(), timeout=_SECONDS).returncode

    with tempfile.NamedTemporaryFile(dir=server.cluster.folder) as dump:
        usual = ("--lock-wait-timeout=100", "--no-subscriptions", "--no-sync", f"--file={dump.name}")
        if run("pg_dump", *usual, *options, DATABASE):
            return None
        create_database(server, name)
        if "--use-set-session-authorization" in options:  # the owners get their grants only at the end
            with server.connect(database=name) as admin:
                admin.execute(
                    f"GRANT CREATE ON DATABASE {name} TO PUBLIC; GRANT ALL ON SCHEMA public TO PUBLIC"
                )
        position = server.cluster.log.stat().st_size
        if "--format=custom" in options:
            run("pg_restore", "--jobs=2", f"--dbname={name}", dump.name)
        else:
            run("psql", "-Xq", f"--file={dump.name}", name)
        return errors_since(server, position)
