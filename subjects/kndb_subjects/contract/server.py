"""A contract at work: its schema, its actors' sessions, and the oracle for its promises."""

import contextlib
from collections.abc import Collection, Sequence
from weakref import WeakKeyDictionary

import psycopg

from kndb_harness.catalog.mentions import constants_set, mentions
from kndb_harness.catalog.outward import DISARMED
from kndb_harness.catalog.reading import READING_OPTIONS
from kndb_harness.errors import InputError
from kndb_harness.files.textfile import read_text
from kndb_harness.judging.liveness import PROGRESS
from kndb_harness.judging.stability import DESCRIPTIONS
from kndb_harness.judging.violation import Violation
from kndb_harness.results import TargetInfo, Verdict
from kndb_harness.running.history import Event, History
from kndb_harness.running.runner import Runner
from kndb_harness.servers.cluster import Connection
from kndb_harness.servers.server import DATABASE, TEMPLATE
from kndb_harness.servers.shared import remember_shared, restore_shared
from kndb_harness.servers.unlogged import UnloggedFiles
from kndb_harness.sql.incidents import RESTORES, Incident
from kndb_harness.sql.quoting import quoted, unquoted
from kndb_harness.sql.script import Script, numbered_steps
from kndb_harness.sql.shape import shape_of
from kndb_harness.watching.counters import PUBLISH
from kndb_harness.watching.lineage import follow
from kndb_harness.watching.queries import Row, rows_of
from kndb_harness.watching.reset import QuickReset
from kndb_subjects.contract import checks
from kndb_subjects.contract.binding import Binder, routines_named
from kndb_subjects.contract.holdings import holdings_of
from kndb_subjects.contract.limits import Limits
from kndb_subjects.contract.observer import Observer
from kndb_subjects.contract.probes import check_probes
from kndb_subjects.contract.schema import SchemaServer
from kndb_subjects.contract.terms import Actor
from kndb_subjects.contract.verdicts import verdict_on

#: A routine may loop or sleep for as long as an argument says, and that is no hang.
_SESSION_OPTIONS = (
    "-c statement_timeout=2s -c idle_in_transaction_session_timeout=0 -c idle_session_timeout=0"
)
_RAISERS = ("exec_stmt_raise", "exec_stmt_assert", "ExecWithCheckOptions")
_DECLARED = ("23514", "23P01", "23505")
#: After these a transaction has no snapshot yet, and a question of ours would give it one.
_SNAPSHOTLESS = ("TransactionStmt", "VariableSetStmt", "LockStmt", "ConstraintsSetStmt")
#: No subscription may start on this server. To restore as the owners or in parallel fails on many a schema.
_INCIDENTS = frozenset(Incident) - {
    Incident.SUBSCRIBE,
    Incident.RESTORE_AS_OWNERS,
    Incident.RESTORE_IN_PARALLEL,
}
_ROLES = "SELECT rolname::text, rolsuper FROM pg_roles WHERE rolname !~ '^pg_'"


class ContractServer(SchemaServer):
    examples: Script = ()
    guide: object = None  # its survey, which takes long enough to keep
    reading_options = "-c session_replication_role=replica"  # event triggers are not for us
    _publishes = True

    def set_up(self) -> None:
        self.load()
        contract = self.contract
        self.actors = {actor.name: actor for actor in contract.actors}
        self._check_actors()
        self.inspect(list(self.actors))
        self.only_calls = {
            a.name: routines_named(self.graph, contract, a) for a in contract.actors if a.only_calls
        }
        routines = self.graph.catalog.routines.values()
        names = {role: [routine.name for routine in allowed] for role, allowed in self.only_calls.items()}
        self.limits = Limits(
            contract.actors, names, [routine for routine in routines if not routine.extension]
        )
        self._committing = [
            unquoted(r.name).lower()
            for r in routines
            if r.is_procedure and "commit" in mentions(r.code).names
        ]
        read = (
            name for node in self.graph.nodes for name in mentions(node.code).settings_read if "." in name
        )
        self._custom_settings = sorted(set(read))[:100]
        # A value that the schema's code gives a setting by itself is not the actor's choice.
        self._own_values = {pair for routine in routines for pair in constants_set(routine.code)}
        self._first_settings: dict[str, Row] = {}  # by role
        self._trusted: WeakKeyDictionary[Connection, dict[str, str | None]] = WeakKeyDictionary()
        with self.connect(options=READING_OPTIONS) as admin:
            admin.execute("SET session_replication_role = replica")  # event triggers are not for us
            binder = Binder(admin, self.graph, contract, self.search_path())
            for promise in contract.promises:
                binder.bind(promise)
            admin.execute("DISCARD TEMP")
            follow(admin, self.graph.catalog, binder.binding.followed)
            self.holdings = holdings_of(admin, binder.binding.watched)
        # A restore would bring back, as they were, the routines of an extension that we have disarmed.
        self.incidents = _INCIDENTS - RESTORES if self.shunned else _INCIDENTS
        #: Those of the invariants for any subject whose name no promise has taken.
        self.standing = DESCRIPTIONS.keys() - {promise.name for promise in contract.promises}
        self.binding = binder.binding
        with self.cluster.connect() as admin:
            admin.execute(
                "SELECT pg_terminate_backend(pid, 5000) FROM pg_stat_activity WHERE datname = %s", [DATABASE]
            )
            admin.execute(f"ALTER DATABASE {DATABASE} RENAME TO {TEMPLATE}")
            remember_shared(admin)
        self._unlogged = UnloggedFiles(self.cluster)
        self.fresh_database()
        self._check_the_start()
        if contract.examples:
            self._rehearse()

    @property
    def info(self) -> TargetInfo:
        return TargetInfo(
            self.contract.label,
            f"the promises of {self.contract.path.name}",
            self.build.sha256 if self.build else "",
        )

    def observer(self) -> Observer:
        return Observer(self, self.graph.catalog, self.binding)

    def resume(self) -> Observer:
        """What the restart itself has changed is for `durable` to judge."""
        with contextlib.ExitStack() as stack:
            observer = stack.enter_context(contextlib.closing(self.observer()))
            observer.begin()
            stack.pop_all()
        return observer

    def quick_reset(self) -> QuickReset:
        return QuickReset(self, self.graph.catalog, lambda: self._publishes)

    def is_enforcers(self, sqlstate: str, source_file: str, source_function: str) -> bool:
        declared = sqlstate in _DECLARED and "Partition" not in source_function
        in_c = self.build is not None and source_file in self.build.c_files
        return sqlstate != DISARMED and (declared or in_c or source_function in _RAISERS)

    def judge(self, history: History, invariants: Collection[str] | None = None) -> list[Violation]:
        promises = [
            bound for bound in self.binding.promises if invariants is None or bound.name in invariants
        ]
        found = checks.judge(
            history,
            promises,
            self._committing,
            liveness=invariants is None or PROGRESS in invariants,
            unlogged={part.table for part in self.holdings.tables if part.unlogged},
        )
        wanted = self.standing if invariants is None else self.standing & set(invariants)
        found += (violation for violation in check_probes(history) if violation.invariant in wanted)
        return sorted(found, key=lambda violation: violation.position)

    def verdict(self, history: History, violations: Sequence[Violation]) -> tuple[Verdict, str]:
        return verdict_on(history, violations)

    def fresh_database(self) -> None:
        self._unlogged.put_back()
        super().fresh_database()

    def furnish(self, admin: Connection) -> None:
        restore_shared(admin)

    def log_in(self, role: str) -> Connection:
        connection = self.connect(role, options=_SESSION_OPTIONS)
        try:
            self._greet(role, connection)
        except psycopg.DatabaseError as error:
            if role not in self._first_settings:  # later, it is a script that has made it fail
                connection.close()
                cause = f"login failed: {error.diag.message_primary or error}."
                raise self.contract.error(("actor", role, "login"), cause) from None
        if role not in self._first_settings:
            self._first_settings[role] = _settings(connection, self._custom_settings)
        return connection

    def recycle(self, role: str, connection: Connection) -> bool:
        self._publishes &= _publish(connection)
        # A login that is more than settings may read or write rows, which have yet to be put back.
        if any(shape_of(sql).kind != "VariableSetStmt" for sql in self.contract.cast.login(role)):
            return False
        try:
            self._greet(role, connection)
            # A custom setting is undefined until it is first set, and from then on is only empty.
            return _settings(connection, self._custom_settings) == self._first_settings[role]
        except psycopg.DatabaseError:
            return False

    def debrief(self, event: Event, connection: Connection) -> None:
        event.trespass = self._trespass(event, connection) if event.ok else ""
        event.counted = not event.in_transaction and _publish(connection)

    def _trespass(self, event: Event, connection: Connection) -> str:
        step, first = event.step, self._trusted.get(connection)
        if first is None:
            return "its login failed"
        if (stated := self.limits.trespass(step.role, step.sql)) or shape_of(step.sql).kind in _SNAPSHOTLESS:
            return stated
        with contextlib.suppress(psycopg.DatabaseError):
            for name, now in zip(first, _settings(connection, list(first)), strict=True):
                if (now or "") != (first[name] or "") and (name, now) not in self._own_values:
                    return f"it changes the trusted setting {name}"
        return ""

    def _greet(self, role: str, connection: Connection) -> None:
        actor = self.actors.get(role) or Actor(role)
        for statement in actor.login:
            rows_of(connection, statement)
        names = actor.trusted_settings
        self._trusted[connection] = dict(zip(names, _settings(connection, names), strict=True))

    def _check_actors(self) -> None:
        with self.connect() as admin:
            roles: dict[str, bool] = dict(admin.execute(_ROLES).fetchall())
        for name in self.actors:
            if name not in roles:
                others = ", ".join(role for role, is_superuser in roles.items() if not is_superuser) or "none"
                raise self.contract.error(
                    ("actor", name),
                    f"the set-up creates no role {name!r}. The roles that it creates are: {others}.",
                )
            if roles[name]:
                raise self.contract.error(
                    ("actor", name), "it is a superuser, against whom no promise can hold."
                )

    def _check_the_start(self) -> None:
        for role in self.actors:
            self.log_in(role).close()
        with contextlib.closing(self.observer()) as observer:
            self.filled = observer.begin().start.filled
            for name, key, why in observer.objections():
                raise self.contract.error(("promise", name, key), why)
            #: Where no row is a stranger's, and no other actor can add one, there is nothing to trespass on.
            self.unrivalled = {
                bound.name
                for bound in self.binding.promises
                if bound.promise.kind == "own-rows"
                and len(self.actors) == 1
                and observer.owns_every_row(bound)
            }

    def _rehearse(self) -> None:
        path = self.contract.examples
        assert path is not None
        numbered = numbered_steps(read_text(path), path, self.contract.cast)
        self.examples = tuple(step for step, _ in numbered)
        with Runner(self) as runner:
            history = runner.run(self.examples)
        for event in history.events:
            if not event.ok:
                raise InputError(
                    f"{path}, line {numbered[event.index][1]}: this example fails with {event.sqlstate}: "
                    f"{event.message}"
                )
            for name, why in event.after.unjudged.items() if event.after else ():
                raise self.contract.error(
                    ("promise", name),
                    f"it cannot be judged after line {numbered[event.index][1]} of {path}: {why}.",
                )
        for violation in self.judge(
            history, [PROGRESS, *(promise.name for promise in self.contract.promises)]
        ):
            line = numbered[history.events[violation.position].index][1]
            raise InputError(
                f"{path}, line {line}: this example breaks the promise {violation.invariant} before any "
                "attack: "
                f"{violation.symptom} ({violation.expected}; observed {violation.observed})."
            )
        self.fresh_database()


def _settings(connection: Connection, names: Sequence[str]) -> Row:
    items = ", ".join(f"pg_catalog.current_setting({quoted(name)}::pg_catalog.text, true)" for name in names)
    return rows_of(connection, f"SELECT {items}")[0] if names else ()


def _publish(connection: Connection) -> bool:
    return connection.pgconn.exec_(f"SELECT {PUBLISH}".encode()).status == psycopg.pq.ExecStatus.TUPLES_OK
