"""The one invariant that is about refusals: an enforcer that says no to everything must not pass."""

from collections.abc import Iterator

from kndb_harness.judging.history import HANG, Event, History
from kndb_harness.judging.liveness import breakdown
from kndb_harness.judging.violation import Fault, Violation
from kndb_harness.sql.shape import shape_of
from kndb_subjects.kndb import snapshot
from kndb_subjects.kndb.oracle import manual
from kndb_subjects.kndb.oracle.prediction import Foreseen, predictions

#: A literal that its type refuses; constraints; transaction state; serialization; limits; locks; a cancel.
_EXCUSES = ("22003", "22007", "22008", "22P02", "22P04", "23", "25", "40", "53", "54", "55P03", "57")
#: The statement asks for what PostgreSQL gives on no table: FREEZE on an old one, or a missing arbiter.
_MISUSES = {"55000": "freeze", "42P10": "on conflict", "42601": ""}
_BULK_ROWS, _BULK_BYTES = 100, 5000


def check_progress(history: History) -> Iterator[Violation]:
    """A write that the rules accept is not refused, except by a constraint, a lock or a serialization
    failure; nothing crashes, hangs, leaks or raises XX000."""
    return iter(against_the_model(history)[0])


def against_the_model(history: History) -> tuple[list[Violation], list[Violation]]:
    """The breaks of `progress`, and the commits whose rows are not those that the model gives."""
    found, mismatches = [], []
    for step in predictions(history):
        event = step.event
        if step.mismatch:
            mismatches.append(step.mismatch)
        if event.ok and not (event.alarms or event.waited or "tie_break" in event.step.sql):
            continue  # as most are; no check below is about a step that simply succeeded
        has_code = step.scene.has_code or "CreateFunctionStmt" in shape_of(event.step.sql).kinds
        plain_locks = not (has_code or "advisory" in event.step.sql.lower())
        internal = _is_internal_error(event, has_code, code_alters=step.scene.code_alters)
        if event.sqlstate == HANG and _is_its_own_work(step):
            continue
        fault = breakdown(event, internal_error=internal, plain_locks=plain_locks)
        if fault := fault or _refusal(step) or _against_the_manual(step, history):
            found.append(
                Violation("progress", *fault, step.position, (event,), step.seen, event.after or step.seen)
            )
    return found, mismatches


def _is_its_own_work(step: Foreseen) -> bool:
    """Code that writes to every row for each of many rows takes minutes on any table."""
    sent = step.event.step
    is_bulk = "generate_series" in sent.sql or len(sent.copy_data or "") > _BULK_BYTES
    return step.scene.code_writes and (is_bulk or len(step.seen.rows) > _BULK_ROWS)


def _is_internal_error(event: Event, has_code: bool, *, code_alters: bool) -> bool:
    """PostgreSQL's own races count too. It takes a server with no enforcer to tell them apart."""
    if not event.sqlstate.startswith("XX"):
        return False
    if event.by_enforcer:
        return True
    if event.sqlstate != "XX000":
        # A function in an index expression can read the index while it is half built.
        return not has_code
    # The planner can run a function that drops or alters what the statement has already looked up.
    return not code_alters


def _refusal(step: Foreseen) -> Fault | None:
    event = step.event
    if event.ok or not step.delta or event.constraint or (step.scene.reshaped and not event.by_enforcer):
        return None
    if event.sqlstate.startswith(_EXCUSES) and event.sqlstate not in ("23502", "23514"):
        return None
    if not event.by_enforcer and _MISUSES.get(event.sqlstate, "\0") in event.step.sql.lower():
        return None
    return step.failure("an acceptable write was refused", "the write succeeds")


def _against_the_manual(step: Foreseen, history: History) -> Fault | None:
    if not step.seen.follows_manual:
        return None
    if step.scene.has_code:
        return manual.fired_trigger(step)
    if step.plain and (fault := manual.odd_failure(step) or manual.needless_wait(step, history.events)):
        return fault
    is_current = not (isinstance(history, snapshot.History) and history.is_first_version)
    return manual.ignored_setting(step) or (
        manual.harmless_refusal(step, history.events) if is_current else None
    )
