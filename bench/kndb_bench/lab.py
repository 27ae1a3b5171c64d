"""One server for each target in use, and throw-away databases on them."""

import itertools
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from kndb_bench.systems import System
from kndb_harness.results import TargetInfo
from kndb_harness.running.server import TEMPLATE
from kndb_harness.servers.cluster import Connection
from kndb_harness.servers.postgres import Postgres
from kndb_harness.sql.script import SUPERUSER
from kndb_subjects.kndb.server import Server
from kndb_subjects.kndb.targets import Target

LIVE = "coalesce(upper(sys_time), 'infinity') = 'infinity'"


@dataclass(frozen=True)
class Database:
    server: Server
    name: str

    def connect(self, role: str = SUPERUSER) -> Connection:
        return self.server.connect(role, self.name)

    def environment(self) -> dict[str, str]:
        return {**self.server.environment(), "PGDATABASE": self.name}


class Lab:
    def __init__(
        self,
        systems: Iterable[System],
        postgres: Postgres | None = None,
        settings: Mapping[str, str] | None = None,
    ) -> None:
        targets = dict.fromkeys(map(_target, systems))
        self._servers = {target: Server(target, postgres=postgres, settings=settings) for target in targets}
        self._numbers = itertools.count()

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            for server in self._servers.values():
                with stack.enter_context(server).connect() as admin:
                    run_script(admin, "tiers")
            self._running = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._running.close()

    @property
    def targets(self) -> list[TargetInfo]:
        return [server.info for server in self._servers.values()]

    @contextmanager
    def database(self, system: System) -> Iterator[Database]:
        """A database in which `system` guards an empty `fact`."""
        with self.copy(Database(self._servers[_target(system)], TEMPLATE)) as database:
            with database.connect() as admin:
                admin.execute("CREATE SCHEMA bench; GRANT USAGE ON SCHEMA bench TO PUBLIC")
                for script in system.scripts:
                    run_script(admin, script)
            yield database

    @contextmanager
    def copy(self, original: Database) -> Iterator[Database]:
        """After an error the copy is left to go with its server, which may be past answering."""
        database = Database(original.server, f"bench_{next(self._numbers)}")
        with original.server.connect() as admin:
            admin.execute(f"CREATE DATABASE {database.name} TEMPLATE {original.name}")
        yield database
        with original.server.connect() as admin:
            admin.execute(f"DROP DATABASE {database.name} WITH (FORCE)")


def run_script(connection: Connection, name: str) -> None:
    connection.execute((Path(__file__).with_name("sql") / f"{name}.sql").read_text())


def scalar(connection: Connection, query: str) -> Any:
    return connection.execute(query).fetchall()[0][0]


def _target(system: System) -> Target:
    return Target(system.target, without=system.without)
