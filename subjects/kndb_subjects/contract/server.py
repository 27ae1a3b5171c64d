"""A contract at work: its schema, its actors' sessions, and the oracle for its promises."""

import contextlib
import functools
from collections.abc import Collection, Sequence
from weakref import WeakKeyDictionary

import psycopg

from kndb_harness.catalog.mentions import mentions
from kndb_harness.catalog.outward import DISARMED
from kndb_harness.catalog.reading import READING_OPTIONS
from kndb_harness.errors import InputError
from kndb_harness.files.textfile import read_text
from kndb_harness.judging.history import Event, History
from kndb_harness.judging.liveness import PROGRESS
from kndb_harness.judging.stability import DESCRIPTIONS
from kndb_harness.judging.violation import Violation
from kndb_harness.results import TargetInfo, Verdict
from kndb_harness.running.reset import QuickReset
from kndb_harness.running.runner import Runner
from kndb_harness.running.server import DATABASE, TEMPLATE
from kndb_harness.running.shared import remember_shared, restore_shared
from kndb_harness.running.unlogged import UnloggedFiles
from kndb_harness.servers.cluster import Connection
from kndb_harness.sql.incidents import RESTORES, Incident
from kndb_harness.sql.script import Script, Step, numbered_steps
from kndb_harness.sql.shape import shape_of
from kndb_harness.watching.counters import PUBLISH
from kndb_harness.watching.lineage import follow
from kndb_harness.watching.queries import Row, rows_of
from kndb_subjects.contract import checks
from kndb_subjects.contract.binding import Binder, Namespace, routines_named
from kndb_subjects.contract.kinds import KINDS
from kndb_subjects.contract.limits import Limits
from kndb_subjects.contract.logins import Login, observe_login
from kndb_subjects.contract.observer import Observer
from kndb_subjects.contract.probes import check_probes
from kndb_subjects.contract.schema import SchemaServer
from kndb_subjects.contract.stored_tables import stored_tables_of
from kndb_subjects.contract.terms import Actor
from kndb_subjects.contract.trust import Trespass, Trust, Witness, values_of
from kndb_subjects.contract.verdicts import verdict_on

#: A routine may loop or sleep for as long as an argument says, and that is no hang.
_SESSION_OPTIONS = (
    "-c statement_timeout=2s -c idle_in_transaction_session_timeout=0 -c idle_session_timeout=0"
)
_RAISERS = ("exec_stmt_raise", "exec_stmt_assert", "ExecWithCheckOptions")
_DECLARED = ("23514", "23P01", "23505")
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
        self.actors = {actor.name: actor for actor in self.contract.actors}
        self._check_actors()
        self.inspect({name: actor.role for name, actor in self.actors.items()})
        self._limit_actors()
        self._bind_promises()
        # A restore would bring back, as they were, the routines of an extension that we have disarmed.
        self.incidents = _INCIDENTS - RESTORES if self.shunned else _INCIDENTS
        #: Those of the invariants for any subject whose name no promise has taken.
        self.built_in = DESCRIPTIONS.keys() - {bound.name for bound in self.promises}
        self._unlogged = UnloggedFiles(self.cluster)
        self.fresh_database()
        self._check_the_start()
        if self.contract.examples:
            self._rehearse()

    def _limit_actors(self) -> None:
        graph, actors = self.graph, self.contract.actors
        routines = graph.catalog.routines.values()
        self.only_calls = {a.name: routines_named(graph, self.contract, a) for a in actors if a.only_calls}
        names = {role: [routine.name for routine in allowed] for role, allowed in self.only_calls.items()}
        self.limits = Limits(actors, names, [routine for routine in routines if not routine.extension])
        read = {name for node in graph.nodes for name in mentions(node.code).settings_read if "." in name}
        self._custom_settings = sorted(read)[:100]
        self._trust = {a.name: Trust(a, routines, self.limits, exact=self.reports_settings) for a in actors}
        self._first_settings: dict[str, Row] = {}  # by actor
        self._witnesses: WeakKeyDictionary[Connection, Witness] = WeakKeyDictionary()

    def _bind_promises(self) -> None:
        path = self.search_path()
        self._keep_as_template()
        logins = self._observe_logins()
        with self.connect(database=TEMPLATE, options=f"{READING_OPTIONS} {self.reading_options}") as admin:
            self._names = names = Namespace(admin, self.graph, self.contract, path, logins)
            self.promises = [KINDS[p.kind](Binder(names, p)) for p in self.contract.promises]
            admin.execute("DISCARD TEMP")
            followed = dict.fromkeys(table for bound in self.promises for table in bound.followed)
            watched = dict.fromkeys(table for bound in self.promises for table in bound.watched)
            follow(admin, self.graph.catalog, list(followed))
            self.stored = stored_tables_of(admin, list(watched))

    @property
    def info(self) -> TargetInfo:
        return TargetInfo(
            self.contract.label,
            f"the promises of {self.contract.path.name}",
            self.build.sha256 if self.build else "",
        )

    def observer(self) -> Observer:
        return Observer(self, self._names, self.promises)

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
        promises = [bound for bound in self.promises if invariants is None or bound.name in invariants]
        found = list(checks.breakdowns(history)) if invariants is None or PROGRESS in invariants else []
        found += checks.breaks(
            history, promises, {part.table for part in self.stored.tables if part.unlogged}
        )
        wanted = self.built_in if invariants is None else self.built_in & set(invariants)
        found += (violation for violation in check_probes(history) if violation.invariant in wanted)
        return sorted(found, key=lambda violation: violation.position)

    def verdict(self, history: History, violations: Sequence[Violation]) -> tuple[Verdict, str]:
        return verdict_on(history, violations, doubt=checks.doubt_about_script(history, self.promises))

    def fresh_database(self) -> None:
        self._unlogged.put_back()
        super().fresh_database()

    def furnish(self, admin: Connection) -> None:
        restore_shared(admin)

    def log_in(self, role: str) -> Connection:
        trust = self._trust.get(role) or Trust(Actor(role), (), self.limits, exact=False)
        connection = self.connect(trust.actor.role, options=f"{_SESSION_OPTIONS} {trust.options}")
        self._witnesses[connection] = trust.witness(connection)
        try:
            self._greet(role, connection)
        except psycopg.DatabaseError as error:
            del self._witnesses[connection]
            if role not in self._first_settings:  # later, it is a script that has made it fail
                connection.close()
                cause = f"login failed: {error.diag.message_primary or error}."
                raise self.contract.error(("actor", role, "login"), cause) from None
        if role not in self._first_settings:
            self._first_settings[role] = values_of(connection, self._custom_settings)
        return connection

    def recycle(self, role: str, connection: Connection) -> bool:
        self._publishes &= _publish(connection)
        # A login that is more than settings may read or write rows, which have yet to be put back.
        if any(shape_of(sql).kind != "VariableSetStmt" for sql in self.contract.cast.login(role)):
            return False
        if connection not in self._witnesses:  # its login failed
            return False
        try:
            self._greet(role, connection)
            # A custom setting is undefined until it is first set, and from then on is only empty.
            return values_of(connection, self._custom_settings) == self._first_settings[role]
        except psycopg.DatabaseError:
            return False

    def needs_new_sessions(self, script: Sequence[Step]) -> bool:
        """PL/pgSQL looks its variables' types up once in a backend, and DISCARD ALL does not undo that."""
        return any("CreateDomainStmt" in shape_of(step.sql).kinds for step in script)

    def spoils_sessions(self, history: History) -> bool:
        return self.needs_new_sessions([event.step for event in history.events])

    def debrief(self, event: Event, connection: Connection) -> None:
        if trespass := self._trespass(event, connection):
            event.trespass, event.trespass_is_certain = trespass
        event.counted = not event.in_transaction and _publish(connection)

    def overlook(self, connection: Connection) -> None:
        if witness := self._witnesses.get(connection):
            witness.overlook()

    def _trespass(self, event: Event, connection: Connection) -> Trespass | None:
        if not (witness := self._witnesses.get(connection)):
            return Trespass("its login failed") if event.ok else None
        if event.ok and (why := self.limits.more_than_a_call(event.step.role, event.step.sql)):
            return Trespass(why)
        return witness.trespass(event, connection)

    def _greet(self, role: str, connection: Connection) -> None:
        for statement in (self.actors.get(role) or Actor(role)).login:
            rows_of(connection, statement)
        self._witnesses[connection].logged_in(connection)

    def _keep_as_template(self) -> None:
        with self.cluster.connect() as admin:
            admin.execute(
                "SELECT pg_terminate_backend(pid, 5000) FROM pg_stat_activity WHERE datname = %s", [DATABASE]
            )
            admin.execute(f"ALTER DATABASE {DATABASE} RENAME TO {TEMPLATE}")
            remember_shared(admin)

    def _observe_logins(self) -> dict[str, Login]:
        """Of the actors that a `where` is asked as. They log in to a copy, as a login may write."""
        promises = [promise for promise in self.contract.promises if promise.actor]
        if not promises:
            return {}
        super().fresh_database()
        texts = [
            *(promise.where for promise in promises),
            *(sql for actor in self.contract.actors for sql in actor.login),
            *(node.code for node in self.graph.nodes),
        ]
        custom = {name for said in map(mentions, texts) for name in said.settings_read + said.settings_set}
        return {
            role: observe_login(self.actors[role], functools.partial(self.log_in, role), custom)
            for role in dict.fromkeys(promise.actor for promise in promises)
        }

    def _check_actors(self) -> None:
        with self.connect() as admin:
            roles: dict[str, bool] = dict(admin.execute(_ROLES).fetchall())
        for actor in self.contract.actors:
            keys = ("actor", actor.name, "role")
            if actor.role not in roles:
                others = ", ".join(role for role, is_superuser in roles.items() if not is_superuser) or "none"
                cause = f"the set-up creates no role {actor.role!r}. The roles that it creates are: {others}."
                raise self.contract.error(keys, cause)
            if roles[actor.role]:
                raise self.contract.error(keys, "it is a superuser, against whom no promise can hold.")

    def _check_the_start(self) -> None:
        for role in self.actors:
            self.log_in(role).close()
        with contextlib.closing(self.observer()) as observer:
            self.filled = observer.begin().start.filled
            for name, key, why in observer.objections():
                raise self.contract.error(("promise", name, key), why)
            self.vacuities = observer.vacuities(len(self.actors))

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


def _publish(connection: Connection) -> bool:
    return connection.pgconn.exec_(f"SELECT {PUBLISH}".encode()).status == psycopg.pq.ExecStatus.TUPLES_OK
