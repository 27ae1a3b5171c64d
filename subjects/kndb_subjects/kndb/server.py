"""A running target: its build, loaded in a server that holds `fact`."""

from collections.abc import Collection, Mapping, Sequence

from psycopg import errors

from kndb_harness.coverage.meter import Meter
from kndb_harness.judging.history import Event, History
from kndb_harness.judging.violation import Violation
from kndb_harness.results import TargetInfo, Verdict
from kndb_harness.running import server
from kndb_harness.running.server import DATABASE, TEMPLATE
from kndb_harness.servers.build import loadable
from kndb_harness.servers.cluster import Cluster, Connection
from kndb_harness.servers.postgres import Postgres, find_postgres
from kndb_harness.sql.incidents import Incident
from kndb_harness.watching import scans
from kndb_harness.watching.queries import catalog_rows
from kndb_subjects.kndb import fixture
from kndb_subjects.kndb.builds import SCAFFOLDING, build_probe, build_target
from kndb_subjects.kndb.observer import Observer
from kndb_subjects.kndb.oracle import judge
from kndb_subjects.kndb.preflight import Traits, examined
from kndb_subjects.kndb.queries import ALWAYS_TRIGGERED, COMPLAINTS, MISFITS, contents_query
from kndb_subjects.kndb.reset import QuickReset
from kndb_subjects.kndb.roles import ATTACKERS, OBSERVER
from kndb_subjects.kndb.stored_tables import stored_tables_of
from kndb_subjects.kndb.targets import BUILT_IN, Target
from kndb_subjects.kndb.verdicts import replay_verdict

#: How epistemic.verify fails on a target that lacks it.
_NO_CHECKER = (errors.UndefinedFunction, errors.UndefinedTable, errors.WrongObjectType)


class Server(server.Server):
    incidents = frozenset(Incident)
    reading_role = OBSERVER
    quick_resets = 500  # its reset vacuums the catalogs

    def __init__(
        self,
        target: Target,
        *,
        postgres: Postgres | None = None,
        settings: Mapping[str, str] | None = None,
        trace: bool = False,
        sanitize: bool = False,
        switches: bool = False,
    ) -> None:
        """`sanitize`, `switches` and the tracing of callbacks, apply only where our own C source enforces."""
        self.target = target
        self.postgres = postgres or find_postgres()
        self.traced = trace and target.is_ours
        self.build = build_target(target, self.postgres, trace=trace, sanitize=sanitize, switches=switches)
        self.traits = Traits()
        self._allowances: list[str] = []
        self.script_observer: Observer | None = None  # the one that follows the running script
        self._registries_always_tell = self._follows_manual = False
        builds = [self.build] if target.extension_dir else [self.build, build_probe(self.postgres)]
        _, paths = loadable(builds, self.postgres)
        self.cluster = Cluster(
            self.postgres, {"shared_preload_libraries": self.build.library, **paths, **(settings or {})}
        )
        self.meter = Meter(self.cluster, self.build, SCAFFOLDING) if trace else None

    def set_up(self) -> None:
        with self.cluster.connect() as admin:
            admin.execute((fixture.SQL_FOLDER / "roles.sql").read_text())
            admin.execute(f"CREATE DATABASE {TEMPLATE}")
        with self.connect(database=TEMPLATE) as admin:
            fixture.install(admin, self.target)
            self.stored = stored_tables_of(admin)
            self._registries_always_tell = admin.execute(ALWAYS_TRIGGERED).fetchall() == [(2,)]
        if self.target.name not in BUILT_IN:
            self.traits, self._allowances = examined(self.cluster, TEMPLATE)
        with self.connect(database=TEMPLATE) as admin:
            scans.install(admin, self.postgres)
            self._follows_manual = contents_query(admin).logs_corrections
        self.fresh_database()

    @property
    def info(self) -> TargetInfo:
        target = self.target
        return TargetInfo(
            target.label, target.description, self.build.sha256, list(target.guards), self._allowances
        )

    def observer(self) -> Observer:
        return Observer(self)

    def resume(self) -> Observer:
        self.script_observer = Observer(self)
        return self.script_observer

    def debrief(self, event: Event, connection: Connection) -> None:
        if self.script_observer:
            event.dirty_read = self.script_observer.dirty_read_after(event)

    def quick_reset(self) -> QuickReset:
        return QuickReset(self)

    def is_enforcers(self, sqlstate: str, source_file: str, source_function: str) -> bool:
        if self.target.uses_access_method and source_file in self.build.c_files:
            return True
        in_sql = self.target.name == "trigger" or self.target.sql_file is not None
        return in_sql and (sqlstate in ("23514", "23P01", "23505") or source_function == "exec_stmt_raise")

    def judge(self, history: History, invariants: Collection[str] | None = None) -> list[Violation]:
        return judge(history, invariants)

    def verdict(self, history: History, violations: Sequence[Violation]) -> tuple[Verdict, str]:
        return replay_verdict(history, violations)

    def furnish(self, admin: Connection) -> None:
        admin.execute(f"GRANT CREATE ON DATABASE {DATABASE} TO {', '.join(ATTACKERS)}")
        admin.execute("".join(f"ALTER ROLE {role} RESET ALL;" for role in ATTACKERS))

    def complaints(self, reader: Connection) -> tuple[tuple[str, str], ...]:
        """About any table of the access method: what the catalog shows, and what the checker says."""
        misfits = catalog_rows(reader, MISFITS) if self._follows_manual else []
        return tuple((what or "", detail or "") for what, detail in (*misfits, *self._verified(reader)))

    def _verified(self, reader: Connection) -> list[tuple[str | None, ...]]:
        """What epistemic.verify reports. Nothing if the target lacks it, or a lock keeps it out."""
        try:
            return catalog_rows(reader, COMPLAINTS)
        except (*_NO_CHECKER, errors.LockNotAvailable):
            return []
        except errors.DatabaseError as error:
            if reader.broken:
                raise
            return [("failure", str(error))]

    def spoils_sessions(self, history: History) -> bool:
        """A backend may cache the registries, and need not notice them being put back behind its triggers."""
        if self._registries_always_tell or self.target.name in BUILT_IN:  # the others of ours cache nothing
            return False
        start = history.start.registries
        return any(event.after and event.after.registries != start for event in history.events)


class ControlServer(Server):
    """`heap`, on which `epistemic` is another name for heap, so that a script's own tables are made too."""

    def set_up(self) -> None:
        super().set_up()
        with self.connect(database=TEMPLATE) as admin:
            admin.execute("CREATE ACCESS METHOD epistemic TYPE TABLE HANDLER heap_tableam_handler")
        self.fresh_database()
