"""Runs a script's steps, on as many sessions as it names, and records the history. It judges nothing."""

import contextlib
import dataclasses
import graphlib
import os
import select
import signal
import time
from collections.abc import Callable, Iterable, Iterator
from typing import Generic, Self, TypeVar

import psycopg

from kndb_harness.errors import InputError, ServerError
from kndb_harness.judging.history import CRASH, HANG, Copy, Event, History
from kndb_harness.running.probes import FLUSH_WAL, Probes
from kndb_harness.running.server import Observer, Reset, Server
from kndb_harness.running.session import Session
from kndb_harness.servers.cluster import wait_until
from kndb_harness.sql.incidents import RESTORES, Incident, incident_of
from kndb_harness.sql.script import Step
from kndb_harness.sql.shape import shape_of
from kndb_harness.sql.variables import Variables, masked
from kndb_harness.watching.inside import has_snapshot

#: Settings for a server that runs scripts. With deadlocks looked for at once, the victim is always the
#: session that closed the cycle, so a schedule gives the same history every time. The rest is for a
#: subscriber, whose workers would otherwise start five seconds apart.
SCRIPT_SETTINGS = {"deadlock_timeout": "1ms", "wal_level": "logical", "wal_retrieve_retry_interval": "20ms"}
MAX_CONNECTIONS = 32
_PATIENCE = 0.002  # seconds before we ask whether a step is blocked
_LESS_PATIENCE = 0.0003  # where it well may be, and the kernel can tell us
_DEADLOCK_CHECK = 0.0013  # by when one that has begun to wait has looked for a deadlock

# Sessions that wait for a pinned buffer wait for some idle session's cursor, and get 0 for its pid.
_BLOCKERS = """
    SELECT pid, pg_blocking_pids(pid) || pg_safe_snapshot_blocking_pids(pid) || ARRAY(
        SELECT 0 FROM pg_stat_get_activity(p.pid) WHERE wait_event_type = 'BufferPin')
    FROM unnest(%s::int[]) AS p (pid)
"""
_PREPARING = {"PREPARE TRANSACTION": 1, "COMMIT PREPARED": -1, "ROLLBACK PREPARED": -1}
_LEAVING = "SELECT FROM pg_stat_get_activity(%s) WHERE pg_blocking_pids(pid) = '{}'"


S = TypeVar("S", bound=Server)


class Runner(Generic[S]):
    """`run` does a whole script. `begin`, `step` and `finish` allow for work between the steps."""

    _observer: Observer

    def __init__(self, server: S, *, hang_seconds: float = 20) -> None:
        self.server = server
        self.hang_seconds = hang_seconds
        self._sessions: dict[tuple[str, str], Session] = {}  # of this script
        self._spares: list[Session] = []  # of earlier scripts, as good as new; the last is the warmest
        self._open = False
        self._quick: Reset | None = None
        self._resets_left = 0
        self._blocked: dict[int, bytes] = {}  # by pid: the sleep in which it was last found to be blocked
        self._probes = Probes(server)
        #: Called again and again while a step is blocked and the next must wait, until it gives False.
        self.meanwhile: Callable[[], bool] = lambda: False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._disconnect()

    def run(self, script: Iterable[Step], *, quick: bool = False) -> History:
        """On a new database; or with `quick`, on one that was only tidied after the last script."""
        script = tuple(script)
        for step in script:  # in one go, while the parser is in the processor's caches
            shape_of(step.sql)
        if quick and self._open and any(incident_of(step.sql) == Incident.CRASH for step in script):
            with contextlib.suppress(psycopg.OperationalError):
                self._admin.execute("CHECKPOINT")  # or recovery would replay the earlier scripts too
        self.begin(quick=quick)
        if self.server.needs_new_sessions(script):
            self._close_spares()
        for step in script:
            self._step(step)
        return self.finish()

    def begin(self, *, quick: bool = False) -> None:
        if self._probes.is_following:  # the last script was not finished
            self._disconnect()
        self._probes.dismiss()
        if not (quick and self._tidy()):
            self._renew(quick)
        self.history = self._observer.begin()
        self._seen = 0  # events that an observation has covered
        self._logins: set[tuple[str, str]] = set()
        self._sent = 0
        self._prepared = 0
        self._unseen = False
        self._variables = Variables()

    def step(self, step: Step) -> Event | None:
        """The step's event; or None if it is blocked, or is queued behind a step of its session that is."""
        self._catch_up()  # the caller's own work may have let a step go
        return self._step(step)

    def _step(self, step: Step) -> Event | None:
        index, self._sent = self._sent, self._sent + 1
        if not self._open:  # a crash ends the script
            return None
        events = self.history.events
        finished = len(events)
        try:
            session, incident = self._session(step), incident_of(step.sql)
        except psycopg.OperationalError as error:
            if not self.server.cluster.has_crashed():
                raise
            self.history.events.append(event := Event(index, step, CRASH, f"logging in failed: {error}"))
            self._crashed(event)
            return event
        if incident and incident not in self.server.incidents:
            raise InputError(f"Step {index + 1}: '{incident}' cannot be used with {self.server.info.name}.")
        if not (incident or any(s.running or s.queue for s in self._sessions.values())):
            self._run(session, index, step, None)  # as nearly always
        elif session.running and incident in (Incident.CANCEL, Incident.TERMINATE):
            self._interrupt(session, incident)
            events.append(Event(index, step, in_transaction=session.in_transaction))
            self._run_queued()
        else:
            session.queue.append((index, step))
            self._run_queued()
        return next((event for event in events[finished:] if event.index == index), None)

    def finish(self) -> History:
        """Roll back what the script left open, as a disconnect would, and let blocked steps go on."""
        released: list[Session] = []
        while self._open and self._wind_down(released):
            self._catch_up()
        if self._open and self.history.events and self.history.events[-1].after is None:
            self._observe()
        if self._open and (self._probes.awaited or self._probes.is_following):
            with self._probing(last := self.history.events[-1]):
                self._probes.start_followers(self.history.events)
                if incident_of(last.step.sql) != Incident.INSPECT or not last.copies:
                    self._probes.compare_followers(last, self._admin)
            self._dismiss()
        return self.history

    def _wind_down(self, released: list[Session]) -> bool:
        """Ends one thing that the script left open. False once there is none."""
        sessions = [self._sessions[key] for key in sorted(self._sessions)]
        idle = [session for session in sessions if not session.running]
        if unfinished := next((session for session in idle if session.in_transaction), None):
            unfinished.command(b"ROLLBACK")
        elif self._prepared:
            self.server.roll_back_prepared(self._admin)
            self._prepared = 0
        elif stuck := next((session for session in sessions if session.running), None):
            holders = [s for s in idle if s.used and s not in released]  # of session-level locks
            if not holders:
                self._give_up(stuck)
            for holder in holders:
                holder.command(b"DISCARD ALL")
            released += holders
        else:
            return False
        return True

    def _session(self, step: Step) -> Session:
        session = self._sessions.get(step.connection)
        if session is None or session.lost:
            queue = session.queue if session else ()
            if session:
                session.close()
            elif len(self._sessions) >= MAX_CONNECTIONS:
                unused = next((key for key, s in self._sessions.items() if not (s.used or s.queue)), None)
                if unused is None:
                    raise InputError(f"A script may use at most {MAX_CONNECTIONS} sessions.")
                self._spares.append(self._sessions.pop(unused))
            session = self._sessions[step.connection] = self._log_in(step.connection)
            session.queue += queue
        return session

    def _log_in(self, connection: tuple[str, str]) -> Session:
        """A script that connects for the second time is given a new backend, with cold caches."""
        role, is_first = connection[1], connection not in self._logins
        self._logins.add(connection)
        if is_first and (spare := next((s for s in reversed(self._spares) if s.role == role), None)):
            self._spares.remove(spare)
            return spare
        if self._spares and len(self._spares) + len(self._sessions) >= MAX_CONNECTIONS:
            self._spares.pop(0).close()
        return Session(self.server, role)

    def _catch_up(self) -> None:
        if any(session.running for session in self._sessions.values()):
            self._settle()
        self._run_queued()

    def _run_queued(self) -> None:
        """One step at a time, in script order, each until every session is idle or blocked."""
        while self._open and (ready := [s for s in self._sessions.values() if s.queue and not s.running]):
            session = self._session(min(candidate.queue[0] for candidate in ready)[1])
            index, step = session.queue.popleft()
            self._run(session, index, step, incident_of(step.sql))

    def _run(self, session: Session, index: int, step: Step, incident: Incident | None) -> None:
        event, alone = self._event(index, step), True
        for other in self._sessions.values():
            if other is not session and (other.running or other.in_transaction):
                event.others_active, alone = True, alone and not other.running
        if incident:
            self._undergo(incident, session, event)
        else:
            session.send(event)
            if not session.answers_within(_LESS_PATIENCE if event.others_active else _PATIENCE):
                self._settle(pause=self._outwait(session))
            elif alone and session.poll():
                self._record([event])
            else:
                self._settle()
        if self._open and self._probes.awaited and self._is_quiet():
            with self._probing(self.history.events[-1]):
                self._probes.start_followers(self.history.events)

    def _event(self, index: int, step: Step) -> Event:
        if (sql := self._variables.filled_in(step.sql)) != step.sql:
            step = dataclasses.replace(step, sql=sql)
        lacks_value = self._variables.came_up_empty and masked(sql) != sql
        return Event(index, step, others_active=self._prepared > 0, lacks_value=lacks_value)

    def _outwait(self, session: Session) -> float:
        """Gives how much longer to wait. If the next step closed a cycle now, either could be the victim."""
        if not session.pulse.sleep():
            return _PATIENCE
        until = time.monotonic() + _DEADLOCK_CHECK
        while time.monotonic() < until and self.meanwhile():
            pass
        return max(until - time.monotonic(), _LESS_PATIENCE / 3)

    def _is_quiet(self) -> bool:
        return not (self._prepared or any(s.running or s.in_transaction for s in self._sessions.values()))

    @contextlib.contextmanager
    def _probing(self, event: Event) -> Iterator[None]:
        """A query of ours, or a replica's worker, can bring the server down as well as a step can."""
        try:
            yield
        except psycopg.OperationalError as error:
            event.sqlstate, event.message = CRASH, f"reading or copying the database failed: {error}"
            self._crashed(event)

    def _undergo(self, incident: Incident, session: Session, event: Event) -> None:
        with self._probing(event):
            self._bring_about(incident, session, event)
        event.in_transaction = session.in_transaction
        if self._open:
            self._settle(event)
        elif event.copies or not event.ok:
            self.history.events.append(event)

    def _bring_about(self, incident: Incident, session: Session, event: Event) -> None:
        if incident in (Incident.DISCONNECT, Incident.TERMINATE):
            self._end(session)
        elif incident == Incident.CHECKPOINT:
            self._admin.execute("CHECKPOINT")
        elif incident in (Incident.RESTART, Incident.CRASH):
            self._bounce(event, incident)
        elif incident in (Incident.STANDBY, Incident.SUBSCRIBE):
            self._probes.awaited.add(incident)
        elif incident == Incident.INSPECT:
            inside = session.in_transaction and has_snapshot(self.history.events, event.step.connection)
            with session.borrowed() as connection:
                self._probes.inspect(event, connection if inside else None)
            self._probes.compare_followers(event, self._admin)
        elif incident in RESTORES and self._is_quiet():
            self._probes.restore(event, incident)

    def _interrupt(self, session: Session, how: Incident | None) -> None:
        """Ends a step that is blocked."""
        self._admin.execute(f"SELECT pg_{how}_backend(%s)", [session.pid])
        select.select([session.socket], [], [], self.hang_seconds)  # until then it would still seem blocked
        self._settle()

    def _end(self, session: Session) -> None:
        """Its backend has temporary objects to drop, which it may have to wait for."""
        session.close()
        wait_until(
            lambda: not self._admin.execute(_LEAVING, [session.pid]).fetchall(), self.hang_seconds, 0.001
        )
        self._forget_closed()

    def _forget_closed(self) -> None:
        self._sessions = {key: s for key, s in self._sessions.items() if s.queue or not s.lost}

    def _bounce(self, event: Event, incident: Incident) -> None:
        """Blocked steps go first, or one might commit unseen as the server ends whoever held it up."""
        while self._open and (blocked := next((s for s in self._sessions.values() if s.running), None)):
            self._interrupt(blocked, Incident.CANCEL)
        if not self._open:
            return
        crash = incident == Incident.CRASH
        before = self._probes.contents(unlogged=not crash)
        self._admin.execute(FLUSH_WAL)
        self.server.cluster.stop(immediate=crash)
        for session in self._sessions.values():
            session.close()
        self._close_spares()
        self._admin.close()
        self._observer.close()
        self._probes.disconnect()
        self._forget_closed()
        self.server.cluster.start()
        # A table that has gone with a session's temporary objects was dropped, as its owner may.
        event.copies = (Copy(incident, before, self._probes.contents()),)
        self._connect()
        try:
            self._observer = self.server.resume()
        except (ServerError, psycopg.errors.LockNotAvailable):  # a prepared transaction keeps it out
            self._disconnect()

    def _settle(self, *done_already: Event, pause: float = _PATIENCE) -> None:
        deadline, asked = time.monotonic() + self.hang_seconds, False
        finished = list(done_already)
        while running := [s for s in self._sessions.values() if s.running]:
            # A step that was blocked is so still, or was let go before the last one answered.
            known = all(s.running and s.running.waited for s in running) and not asked
            asked |= known
            if select.select([s.socket for s in running], [], [], 0 if known else pause)[0]:
                finished += filter(None, (session.poll() for session in running))
            elif done := [event for session in running if (event := session.poll())]:
                finished += done
            elif self._all_blocked(running):
                break
            else:
                pause = min(pause * 1.5, 0.05)
            if time.monotonic() > deadline and (stuck := [s for s in running if s.running]):
                self.history.events += finished
                return self._give_up(stuck[-1])
        # Steps that end together are put in a fixed order: the one just sent, then those it released.
        self._record(sorted(finished, key=lambda event: (event.waited, event.index)))

    def _record(self, finished: list[Event]) -> None:
        lost = []
        for event in finished:
            self.history.events.append(event)
            self._prepared += _PREPARING.get(event.tag, 0)
            # A row that was too long to keep is not the same as no row.
            if event.ok and event.step.gset is not None and len(event.result.rows) >= min(event.row_count, 2):
                self._variables.store(event.step.gset, event.result.columns, event.result.rows)
            self._unseen |= not event.in_transaction or event.tag == "COMMIT"  # COMMIT AND CHAIN
            if event.sqlstate == CRASH:
                lost.append(event)
        if lost:
            self._crashed(*lost)
        elif finished and self._unseen:
            self._observe()

    def _all_blocked(self, running: list[Session]) -> bool:
        # Whoever releases a lock wakes its waiter before answering us. So one that has slept on is blocked.
        sleeps = {session.pid: session.pulse.sleep() for session in running}
        if all(sleeps.values()) and sleeps.items() <= self._blocked.items():
            return True
        self._blocked = {}
        if not all(sleeps.values()) and any(session.pulse.is_working() for session in running):
            return False
        try:
            asked = self._admin.execute(_BLOCKERS, [list(sleeps)], prepare=True)
            waits: dict[int, list[int]] = dict(asked.fetchall())
        except psycopg.OperationalError:
            return False  # a crash, which the sessions are about to report
        # Anyone else, this very query included, is about to get out of the way. 0 is a prepared transaction.
        ours = {0, *(session.pid for session in self._sessions.values())}
        if any(ours.isdisjoint(blockers) for blockers in waits.values()):
            return False
        try:
            graphlib.TopologicalSorter(waits).prepare()
        except graphlib.CycleError:  # nobody is settled: the server has yet to pick a victim
            return False
        for session in running:
            assert session.running is not None
            session.running.waited = True
        self._blocked = sleeps
        return True

    def _observe(self) -> None:
        last = self.history.events[-1]
        last.waiting = tuple(s.running.step for s in self._sessions.values() if s.running)
        try:
            last.after = self._observer.observe(self.history.events[self._seen :])
        except psycopg.errors.LockNotAvailable:
            last.after = None
        except (ServerError, psycopg.OperationalError) as error:
            last.sqlstate, last.message = CRASH, f"reading the table afterwards failed: {error}"
            return self._crashed(last)
        self._unseen = last.after is None
        self._seen = self._seen if self._unseen else len(self.history.events)

    def _give_up(self, session: Session) -> None:
        event = session.running
        assert event is not None
        event.sqlstate, event.message = HANG, f"no answer in {self.hang_seconds:g} s"
        self.history.events.append(event)
        with contextlib.suppress(ProcessLookupError):
            os.kill(session.pid, signal.SIGKILL)  # it may be in a loop that heeds no other signal
        self._restart()

    def _crashed(self, *events: Event) -> None:
        crash = self.server.last_crash()
        for event in events:
            event.crash = crash
        self._restart()

    def _restart(self) -> None:
        self._hang_up()
        self.server.cluster.stop(immediate=True)
        self.server.cluster.start()
        self._dismiss()

    def _tidy(self) -> bool:
        self._resets_left -= 1
        if not (self._open and self._quick and self._quick.usable and self._resets_left >= 0):
            return False
        if self.server.spoils_sessions(self.history):
            self._close_sessions()
        for key, session in reversed(list(self._sessions.items())):
            if session.used and (session.running or session.lost or not session.command(b"DISCARD ALL")):
                return False
            del self._sessions[key]
            if session.lost or (session.used and not session.recycle()):
                session.close()
            else:
                session.used = False
                self._spares.append(session)
        return self._quick.apply(self._admin)

    def _renew(self, quick: bool) -> None:
        self._disconnect()
        try:
            self.server.fresh_database()
        except psycopg.OperationalError:
            self._restart()
            self.server.fresh_database()
        if quick and self._quick is None:
            self._quick = self.server.quick_reset()
            if not self._quick.usable:  # trying it may have brought the server down
                self._restart()
        self._connect()
        self._observer = self.server.observer()
        if self._quick:
            self._quick.prime(self._admin)
        self._open = True
        self._resets_left = self.server.quick_resets

    def _connect(self) -> None:
        self._admin = self.server.connect(options="-c search_path=pg_catalog -c statement_timeout=60s")

    def _close_sessions(self) -> None:
        for session in self._sessions.values():
            if session.used and not (session.running or session.lost):
                session.command(b"DISCARD ALL")  # or its temporary tables would go at a time of their own
            session.close()
        self._sessions.clear()
        self._close_spares()

    def _close_spares(self) -> None:
        while self._spares:
            self._spares.pop().close()

    def _dismiss(self) -> None:
        if self._probes.is_following and self._prepared:  # its locks would keep the publication in place
            with self.server.connect() as admin:
                self.server.roll_back_prepared(admin)
        self._probes.dismiss()

    def _disconnect(self) -> None:
        self._hang_up()
        self._dismiss()

    def _hang_up(self) -> None:
        self._close_sessions()
        self._probes.disconnect()
        if self._open:
            self._admin.close()
            self._observer.close()
        self._open = False
