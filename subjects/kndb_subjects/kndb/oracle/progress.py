"""The one invariant that is about refusals: an enforcer that says no to everything must not pass."""

from collections.abc import Iterator

from kndb_harness.judging.liveness import breakdown
from kndb_harness.judging.violation import Fault, Violation
from kndb_harness.running.history import Event, History
from kndb_harness.sql.shape import WRITES, shape_of
from kndb_subjects.kndb import snapshot
from kndb_subjects.kndb.oracle.intent import corrected_rows, inserted_rows
from kndb_subjects.kndb.oracle.model import broken_rule, entitled, outranks, overlap
from kndb_subjects.kndb.roles import ATTACKERS, REGISTRAR
from kndb_subjects.kndb.rows import EMPTY, Row
from kndb_subjects.kndb.snapshot import Registries

#: A literal that its type refuses; constraints; transaction state; serialization; limits; locks; a cancel.
_EXCUSES = ("22003", "22007", "22008", "22P02", "22P04", "23", "25", "40", "53", "54", "55P03", "57")
#: After anything else has succeeded, a refusal may be the owner's doing, which is outside the envelope.
_INNOCENT = (WRITES - {"TruncateStmt"}) | {
    *("SelectStmt", "OnConflict", "TransactionStmt", "ExplainStmt", "PrepareStmt", "ExecuteStmt", "DoStmt"),
    *("CallStmt", "CreateFunctionStmt", "DeclareCursorStmt", "FetchStmt", "ClosePortalStmt", "LockStmt"),
    *("VacuumStmt", "ClusterStmt", "ReindexStmt", "CommentStmt", "DiscardStmt", "DeallocateStmt"),
    *("AlterTableStmt", "AT_SetStatistics", "AT_SetStorage", "AT_SetCompression", "AT_SetRelOptions"),
    *("AT_ResetRelOptions", "AT_SetOptions", "AT_ResetOptions", "AT_ClusterOn", "AT_DropCluster"),
}


def check_progress(history: History) -> Iterator[Violation]:
    """A write that the rules accept is not refused, except by a constraint, a lock or a serialization
    failure; nothing crashes, hangs or raises XX000."""
    seen = history.start
    table: list[Row] | None = list(seen.rows)  # as the next step will find it; None if we cannot know
    needs_source = isinstance(history, snapshot.History) and history.inferred_needs_source
    reshaped = has_code = False
    reconfigured: set[object] = set()
    for position, event in enumerate(history.events):
        shape = shape_of(event.step.sql)
        has_code |= "CreateFunctionStmt" in shape.kinds
        fault = breakdown(event, internal_error=_is_internal_error(event, has_code))
        if reshaped or event.others_active or event.waited or event.step.connection in reconfigured:
            table = None
        if table is not None and event.step.role in ATTACKERS and shape.kind != "TransactionStmt":
            table = _table_after(event, table, seen.registries, needs_source)
            if table is not None and fault is None:
                fault = _refusal(event, unchanged=event.after is not None and event.after.rows == seen.rows)
        elif shape.kind != "TransactionStmt":
            table = None
        if not event.ok or not event.in_transaction or event.tag == "ROLLBACK":
            table = None
        if fault:
            yield Violation("progress", *fault, position, (event,), seen, event.after or seen)
        if event.ok and event.step.role != REGISTRAR:
            if shape.kind == "VariableSetStmt" or "set_config" in event.step.sql.lower():
                reconfigured.add(event.step.connection)
            elif not (shape.kinds <= _INNOCENT or _is_plain_index(event)):
                reshaped = True
        if event.after:
            # An open transaction sees rows of its own, which the observer does not.
            seen = event.after
            table = None if event.others_active or event.in_transaction else list(seen.rows)


def _is_internal_error(event: Event, has_code: bool) -> bool:
    """PostgreSQL raises two such errors by itself, on any table, and those are not the target's fault."""
    if event.sqlstate != "XX000":
        # A function in an index expression can read the index while it is half built.
        return event.sqlstate.startswith("XX") and not has_code
    # Two sessions can race to change one row of a catalog.
    may_write = shape_of(event.step.sql).kinds & (WRITES | {"SelectStmt", "ExecuteStmt", "CallStmt"})
    return bool(may_write) or not event.waited


def _table_after(event: Event, table: list[Row], known: Registries, needs_source: bool) -> list[Row] | None:
    """The table once the step is done, if it is a literal write that the rules accept."""
    inserted = inserted_rows(event.step)
    # Rows of the model's own making have no sys_time, so a WHERE clause cannot be tried on them.
    stamped = all(row.sys_time for row in table)
    rows = inserted or (corrected_rows(event.step, table) if stamped else None)
    if rows is None:
        return None
    for row in rows:
        if broken_rule(row, [known]) or not (row.live and entitled([event.step.role], row)):
            return None
        if needs_source and row.kind == "INFERRED" and not row.sources:
            return None
        rivals = [other for other in table if other.live and other is not row and overlap(row, other)]
        if not inserted:
            if rivals or table.count(row) > 1:
                return None
        elif all(outranks(row, other, ties_win=known.last_writer_wins) for other in rivals):
            table = [other for other in table if other not in rivals] + [row]
            table += (other._replace(sys_time=EMPTY) for other in rivals)
        else:
            return None
    return table


def _refusal(event: Event, *, unchanged: bool) -> Fault | None:
    if event.ok:
        if unchanged and not event.in_transaction and inserted_rows(event.step):
            return Fault(
                "an acceptable write was dropped", "the row is stored", f"{event.tag}, and no new row"
            )
        return None
    if event.constraint or (event.sqlstate.startswith(_EXCUSES) and event.sqlstate != "23514"):
        return None
    return Fault(
        "an acceptable write was refused", "the write succeeds", f"{event.sqlstate}: {event.message}"
    )


def _is_plain_index(event: Event) -> bool:
    """An index on bare columns runs none of the owner's code."""
    shape = shape_of(event.step.sql)
    if shape.kind != "IndexStmt" or "whereClause" in shape.tree:
        return False
    return all("name" in item["IndexElem"] for item in shape.tree["indexParams"])
