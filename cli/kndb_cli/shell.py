"""`kndb-fuzz shell`: psql, or any command, against a throw-away server."""

import os
import signal
import subprocess

import click

from kndb_cli.options import subject_options
from kndb_fuzz.subject import Subject
from kndb_harness.errors import InputError


@click.command(context_settings={"allow_interspersed_args": False})
@subject_options
@click.argument("command", metavar="[-- COMMAND ...]", nargs=-1)
def shell(subject: Subject, command: tuple[str, ...]) -> int:
    """Open psql on a throw-away server, or run COMMAND there and pass on its exit code.

    PGHOST, PGPORT, PGUSER (a superuser) and PGDATABASE are set, and the server's programs are first on PATH.
    """
    with subject.server({"wal_level": "logical"}) as server:
        environment = server.environment()
        environment["PATH"] += f"{os.pathsep}{server.postgres.pgxs.parent.parent / 'test' / 'isolation'}"
        try:
            child = subprocess.Popen(command or ["psql"], env=environment)
        except OSError as error:
            raise InputError(f"Cannot run {command[0] if command else 'psql'}: {error.strerror}.") from None
        signal.signal(signal.SIGINT, signal.SIG_IGN)  # at a terminal the command gets Ctrl-C too, and decides
        signal.signal(signal.SIGTERM, lambda *_: child.terminate())
        code = child.wait()
    return code if code >= 0 else 128 - code
