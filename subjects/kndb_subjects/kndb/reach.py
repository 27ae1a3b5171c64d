"""Whether steps can have changed more than rows. If they cannot, a look need not read the catalog."""

import functools
import re
from collections.abc import Sequence
from enum import IntEnum

from kndb_harness.running.history import Event
from kndb_harness.sql.incidents import incident_of
from kndb_harness.sql.shape import shape_of

_WRITES = {"InsertStmt", "UpdateStmt", "DeleteStmt", "MergeStmt", "CopyStmt", "OnConflict", "SelectStmt"}
#: Those that cannot commit a change by themselves, short of a row count.
TRANSACTIONAL = _WRITES | {"TransactionStmt", "VariableSetStmt"}
_ONLY_ROWS = TRANSACTIONAL | {
    *("ExplainStmt", "PrepareStmt", "ExecuteStmt", "DeallocateStmt", "CallStmt", "ReturnStmt", "LockStmt"),
    *("DeclareCursorStmt", "FetchStmt", "ClosePortalStmt", "ConstraintsSetStmt"),
}
_CODE = {"CreateFunctionStmt", "DoStmt"}
#: These run once, and keep no SQL for later.
_PASSING = _WRITES | {"TruncateStmt", "VacuumStmt", "VariableSetStmt", "LockStmt"}
_OWN_OBJECTS = ("epistemic.", "source_registry", "slot_kind", "tie_break")
#: SQL that a statement's tree does not show.
_HIDDEN = re.compile(r"\bEXECUTE\s+(?!FUNCTION|PROCEDURE|'[^']*';)|_to_xml", re.IGNORECASE)
_DDL_WORD = re.compile(r"\b(CREATE|ALTER|DROP|TRUNCATE|CLUSTER|REINDEX|DISCARD|REASSIGN)\b", re.IGNORECASE)


class _Reach(IntEnum):
    ROWS = 0
    CATALOG = 1  # in its own transaction
    LATER = 2  # it leaves something behind by which any later step may change the catalog or a registry


@functools.lru_cache(maxsize=2048)
def _reach_of(sql: str) -> _Reach:
    shape = shape_of(sql)
    if incident_of(sql):
        return _Reach.CATALOG
    text = sql.lower().replace("epistemic.epistemic_kind", "")
    beyond = any(name in text for name in _OWN_OBJECTS) or any(r.startswith("pg_") for r in shape.relations)
    has_code = bool(shape.kinds & _CODE)
    if (beyond and not shape.kinds <= _PASSING) or (has_code and _is_opaque(sql)):
        return _Reach.LATER
    return (
        _Reach.ROWS
        if shape.kinds and shape.kinds <= _ONLY_ROWS | {"DoStmt"} and not beyond
        else _Reach.CATALOG
    )


def _is_opaque(sql: str) -> bool:
    """Whether the code in it may do more than write. A body that could not be read may do anything."""
    shape = shape_of(sql)
    inner = [shape_of(body).kinds for body in shape.bodies]
    if _HIDDEN.search(sql) or not all(kinds and kinds <= _ONLY_ROWS for kinds in inner):
        return True
    return len(_DDL_WORD.findall(sql)) > (shape.kind == "CreateFunctionStmt")


def _is_undone(event: Event) -> bool:
    """Whether PostgreSQL refused it for its syntax, a name or a right, or as its transaction had failed."""
    may_commit = (
        shape_of(event.step.sql).kind in ("DoStmt", "CallStmt") or "CONCURRENTLY" in event.step.sql.upper()
    )
    return event.sqlstate.startswith(("42", "25")) and not (
        may_commit or event.by_enforcer or event.in_routine
    )


class Reach:
    """Follows one script. A doubt costs only a longer look."""

    def __init__(self) -> None:
        self._unusual: set[object] = set()  # connections whose transaction has done more than write
        self._lasting = False

    def only_rows(self, events: Sequence[Event]) -> bool:
        for event in events:
            reach = _reach_of(event.step.sql)
            # Anyone may end a prepared transaction, at any time.
            self._lasting |= reach == _Reach.LATER or (
                event.tag == "PREPARE TRANSACTION" and bool(self._unusual)
            )
            if (
                (reach != _Reach.ROWS and not _is_undone(event))
                or not event.sqlstate[:1].isdigit()
                or event.sqlstate.startswith("57P")
            ):
                self._unusual.add(event.step.connection)
        plain = bool(events) and self._unusual.isdisjoint(event.step.connection for event in events)
        last = {event.step.connection: event.in_transaction for event in events}
        self._unusual -= {connection for connection, is_open in last.items() if not is_open}
        return plain and not self._lasting
