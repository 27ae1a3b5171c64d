"""Takes down what the server sends for a step, within bounds."""

from collections.abc import Iterable

from psycopg import pq
from psycopg.errors import Diagnostic

from kndb_harness.judging.history import Message, Result, Row

MAX_ROWS = 100
MAX_NOTICES = 20
MAX_CHARACTERS = 65_536  # in all the rows and notices of one step
MAX_FIELD = 4096  # characters in one field of an error or a notice


def text_of(data: bytes | None) -> str:
    return (data or b"").decode(errors="replace")


class Recorder:
    def __init__(self, result: Result) -> None:
        self._result = result
        self._room = MAX_CHARACTERS

    def rows(self, source: pq.abc.PGresult) -> None:
        columns = range(source.nfields)
        self._result.columns = tuple(text_of(source.fname(column)) for column in columns)
        for number in range(source.ntuples):
            if not self.row(source.get_value(number, column) for column in columns):
                break

    def row(self, cells: Iterable[bytes | None]) -> bool:
        """Whether there was room for it."""
        row: Row = tuple(None if cell is None else text_of(cell) for cell in cells)
        if not self._has_room(len(self._result.rows) < MAX_ROWS, row):
            return False
        self._result.rows += (row,)
        return True

    def error(self, error: Diagnostic) -> None:
        """There is always room for it."""
        self._result.error = self._message(error)

    def notice(self, source: Diagnostic) -> None:
        notice = self._message(source)
        if self._has_room(len(self._result.notices) < MAX_NOTICES, notice):
            self._result.notices += (notice,)

    def _message(self, source: Diagnostic) -> Message:
        fields = (
            source.severity_nonlocalized,
            source.sqlstate,
            source.message_primary,
            source.message_detail,
            source.message_hint,
            source.context,
            source.schema_name,
            source.table_name,
            source.column_name,
            source.datatype_name,
            source.constraint_name,
        )
        texts = [text or "" for text in fields]
        if max(map(len, texts)) > MAX_FIELD:
            self._result.truncated = True
        return Message(*(text[:MAX_FIELD] for text in texts))

    def _has_room(self, in_number: bool, texts: Row) -> bool:
        size = sum(len(text or "") for text in texts)
        if in_number and size <= self._room:
            self._room -= size
            return True
        self._result.truncated = True
        return False
