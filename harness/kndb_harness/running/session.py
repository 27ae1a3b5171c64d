"""One logged-in connection that runs a step without blocking its caller."""

import collections
import contextlib
import re
import select
from collections.abc import Iterator

import psycopg
from psycopg import pq
from psycopg.errors import Diagnostic

from kndb_harness.judging.history import CRASH, UNCLEAN, Event
from kndb_harness.running.pulse import Pulse
from kndb_harness.running.recording import Recorder
from kndb_harness.running.server import Server
from kndb_harness.servers.cluster import Connection
from kndb_harness.servers.trace import Trace, callback_names
from kndb_harness.sites import Site
from kndb_harness.sql.script import Step
from kndb_harness.watching import setting_changes

_Status = pq.ExecStatus
# As plain numbers, since to look a member up in its enum takes longer than the call that it is compared with.
_COPY_IN, _COPY_OUT, _FAILED = map(int, (_Status.COPY_IN, _Status.COPY_OUT, _Status.FATAL_ERROR))
_IN_TRANSACTION = (int(pq.TransactionStatus.INTRANS), int(pq.TransactionStatus.INERROR))
_CONNECTED = int(pq.ConnStatus.OK)
_ORDERLY_ENDS = ("57P01", "57P05", "25P03", "25P04")  # terminated, or a timeout of the session's own
_WARNING = "01000"
#: The server's files that warn when C code has leaked something, or released it twice.
_BOOKKEEPERS = frozenset({"resowner.c", "snapmgr.c", "spi.c", "dynahash.c", "lock.c", "aset.c"})
_IN_PLPGSQL = re.compile(r"PL/pgSQL function (?:public\.)?(.+) line (\d+) at ")


class Session:
    def __init__(self, server: Server, role: str) -> None:
        self._server, self.role = server, role
        self._connection = server.log_in(role)
        self._pgconn = self._connection.pgconn
        self.pid = self._pgconn.backend_pid
        self.pulse = Pulse(self.pid)
        self.socket = self._pgconn.socket
        self.running: Event | None = None
        self.queue: collections.deque[tuple[int, Step]] = collections.deque()
        self.used = False
        self._copying_out = False
        self._connection.add_notice_handler(self._hear)
        self._trace = (
            Trace(server.cluster.data, self.pid, callback_names(server.postgres)) if server.traced else None
        )

    @property
    def in_transaction(self) -> bool:
        return self._pgconn.transaction_status in _IN_TRANSACTION

    @contextlib.contextmanager
    def borrowed(self) -> Iterator[Connection]:
        """For queries between steps, whose callbacks are no step's."""
        yield self._connection
        self._server.overlook(self._connection)
        if self._trace:
            self._trace.take()

    @property
    def lost(self) -> bool:
        return self._pgconn.status != _CONNECTED

    def close(self) -> None:
        self._connection.close()
        self.pulse.close()
        if self._trace:
            self._trace.close()

    def command(self, sql: bytes) -> bool:
        """For housekeeping between steps, which cannot block."""
        done = self._pgconn.exec_(sql).status == _Status.COMMAND_OK
        if self._trace:
            self._trace.take()
        return done

    def recycle(self) -> bool:
        return self._server.recycle(self.role, self._connection)

    def send(self, event: Event) -> None:
        self.running, self.used = event, True
        self._recorder = Recorder(event.result)
        with contextlib.suppress(psycopg.OperationalError):  # poll() reports the lost connection
            self._pgconn.send_query(event.step.sql.encode())

    def answers_within(self, seconds: float) -> bool:
        """Whether there is anything for `poll` to read by then."""
        return self.lost or bool(select.select([self.socket], [], [], seconds)[0])

    def poll(self) -> Event | None:
        """The running step's event, once it has finished."""
        event = self.running
        assert event is not None
        try:
            if not self._advance(event):
                return None
        except psycopg.OperationalError:
            if not self._pgconn.is_busy() and (last := self._pgconn.get_result()):
                self._note(last, event)
        if (lost := self.lost) and event.sqlstate not in (*_ORDERLY_ENDS, UNCLEAN):
            event.sqlstate, event.message = CRASH, event.message or "the server closed the connection"
        event.in_transaction = self.in_transaction
        event.callbacks = self._trace.take() if self._trace else ()
        if not lost:
            self._server.debrief(event, self._connection)
        self.running = None
        return event

    def _hear(self, notice: Diagnostic) -> None:
        if not self.running or setting_changes.reports(notice):
            return
        self._recorder.notice(notice)
        if notice.sqlstate == _WARNING and notice.source_file in _BOOKKEEPERS:
            self.running.alarms += (f"{notice.source_file}: {notice.message_primary}",)

    def _advance(self, event: Event) -> bool:
        pgconn = self._pgconn
        pgconn.flush()
        pgconn.consume_input()
        while True:
            while self._copying_out:
                size, line = pgconn.get_copy_data(1)
                if size == 0:
                    return False
                self._copying_out = size > 0
                if self._copying_out:
                    self._recorder.row([bytes(line)])
            if pgconn.is_busy():
                return False
            result = pgconn.get_result()
            if result is None:
                return True
            if result.status == _COPY_IN:
                data = event.step.copy_data or b""
                pgconn.put_copy_data(data.encode() if isinstance(data, str) else data)
                pgconn.put_copy_end()
            elif result.status == _COPY_OUT:
                self._copying_out = True
            else:
                self._note(result, event)

    def _note(self, result: pq.abc.PGresult, event: Event) -> None:
        if result.status != _FAILED:
            event.tag = (result.command_status or b"").decode()
            if result.nfields:
                self._recorder.rows(result)
        elif (error := Diagnostic(result)).sqlstate:
            self._note_error(error, event)

    def _note_error(self, error: Diagnostic, event: Event) -> None:
        self._recorder.error(error)
        sqlstate, context = error.sqlstate or "", error.context or ""
        ending = event.sqlstate in (*_ORDERLY_ENDS, UNCLEAN)
        event.sqlstate = UNCLEAN if ending else sqlstate
        event.message, event.constraint = error.message_primary or "", error.constraint_name or ""
        event.in_routine = " function " in context
        # Where an error was raised tells a refusal from a typo or a missing grant; its text is not used.
        file, function = error.source_file or "", error.source_function or ""
        event.by_enforcer = self._server.is_enforcers(sqlstate, file, function)
        event.site = Site(file, int(error.source_line or 0), function)
        if file == "pl_exec.c" and (inside := _IN_PLPGSQL.search(context)):
            event.site = Site(inside[1], int(inside[2]), "")
