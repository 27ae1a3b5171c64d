"""A running target: its build, a private cluster, and a database that can be had anew."""

import contextlib
from collections.abc import Mapping
from typing import Self

import psycopg

from kndb_harness import fixture
from kndb_harness.build import build_probe, build_target
from kndb_harness.cluster import Cluster, Connection
from kndb_harness.postgres import Postgres, find_postgres
from kndb_harness.preflight import Traits, preflight
from kndb_harness.results import TargetInfo
from kndb_harness.roles import ATTACKERS, SUPERUSER
from kndb_harness.targets import BUILT_IN, Target

DATABASE = "kndb"
TEMPLATE = "kndb_template"


class Server:
    def __init__(
        self,
        target: Target,
        *,
        postgres: Postgres | None = None,
        settings: Mapping[str, str] | None = None,
        trace: bool = False,
        sanitize: bool = False,
    ) -> None:
        """`trace` and `sanitize` apply only where our own C source enforces."""
        self.target = target
        self.postgres = postgres or find_postgres()
        self.traced = trace and target.is_ours
        self.build = build_target(target, self.postgres, trace=self.traced, sanitize=sanitize)
        self.traits = Traits()
        builds = [self.build] if target.extension_dir else [self.build, build_probe(self.postgres)]
        folders = ":".join(str(build.folder) for build in builds)
        self.cluster = Cluster(
            self.postgres,
            {
                "shared_preload_libraries": self.build.library,
                "dynamic_library_path": f"{folders}:$libdir",
                "extension_control_path": f"{folders}:$system",
                **(settings or {}),
            },
        )

    def __enter__(self) -> Self:
        with contextlib.ExitStack() as stack:
            stack.enter_context(self.cluster)
            with self.cluster.connect() as admin:
                admin.execute((fixture.SQL_FOLDER / "roles.sql").read_text())
                admin.execute(f"CREATE DATABASE {TEMPLATE}")
            with self.connect(database=TEMPLATE) as admin:
                fixture.install(admin, self.target)
            if self.target.name not in BUILT_IN:
                self.traits = preflight(self.cluster, TEMPLATE)
            self.fresh_database()
            stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self.cluster.__exit__()

    @property
    def info(self) -> TargetInfo:
        target = self.target
        return TargetInfo(target.label, target.description, self.build.sha256, list(target.guards))

    def connect(self, role: str = SUPERUSER, database: str = DATABASE, *, options: str = "") -> Connection:
        return self.cluster.connect(role, database, options=options)

    def environment(self) -> dict[str, str]:
        return self.cluster.environment(DATABASE)

    def fresh_database(self) -> None:
        """Replace the database with one that no script has touched. Open connections to it are ended."""
        with self.cluster.connect() as admin:
            for gid, database in admin.execute("SELECT gid, database FROM pg_prepared_xacts").fetchall():
                with self.connect(database=database) as inside:
                    inside.execute(psycopg.sql.SQL("ROLLBACK PREPARED {}").format(gid))
            admin.execute(f"DROP DATABASE IF EXISTS {DATABASE} WITH (FORCE)")
            admin.execute(f"CREATE DATABASE {DATABASE} TEMPLATE {TEMPLATE}")
            admin.execute(f"GRANT CREATE ON DATABASE {DATABASE} TO {', '.join(ATTACKERS)}")
            admin.execute("".join(f"ALTER ROLE {role} RESET ALL;" for role in ATTACKERS))
