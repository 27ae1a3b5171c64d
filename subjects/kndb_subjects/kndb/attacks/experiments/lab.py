"""What every experiment is given, and what it gives back."""

import contextlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from kndb_harness.errors import ServerError
from kndb_harness.running.runner import SCRIPT_SETTINGS, Runner
from kndb_harness.servers.postgres import Postgres
from kndb_subjects.kndb.observer import Observer
from kndb_subjects.kndb.server import Server
from kndb_subjects.kndb.snapshot import Snapshot
from kndb_subjects.kndb.targets import Target

HARDENED = Target("hardened")
PAPER = Target("paper")


class Measure(NamedTuple):
    target: str
    condition: str
    measured: str
    paper: str  # the paper's own figure, if it gives one
    as_expected: bool


@dataclass(frozen=True)
class Lab:
    postgres: Postgres
    full: bool = False

    def size(self, small: int, full: int) -> int:
        return full if self.full else small

    def server(self, target: Target, settings: Mapping[str, str] | None = None) -> Server:
        return Server(target, postgres=self.postgres, settings={**SCRIPT_SETTINGS, **(settings or {})})

    @contextlib.contextmanager
    def runner(self, target: Target) -> Iterator[Runner[Server]]:
        with self.server(target) as server, Runner(server) as runner:
            yield runner


def snapshot(server: Server) -> Snapshot:
    with contextlib.closing(Observer(server)) as observer:
        seen = observer.observe()
    if seen is None or seen.unreadable:
        raise ServerError(f"The table cannot be read: {seen.unreadable if seen else 'it is locked'}")
    return seen


def crash_and_recover(server: Server) -> None:
    """All WAL is written out first, so that recovery replays the unfinished work too."""
    with server.connect() as admin:
        admin.execute("SELECT pg_logical_emit_message(true, 'flush', '')")
    server.cluster.stop(immediate=True)
    server.cluster.start()
