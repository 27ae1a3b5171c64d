"""Reads the same rows by every kind of plan. It records the answers and compares none."""

import contextlib
from collections.abc import Collection, Iterator, Mapping, Sequence

import psycopg
from psycopg import pq

from kndb_harness.errors import SetupError
from kndb_harness.judging.history import Event, Inspection, Reading
from kndb_harness.servers.cluster import Connection
from kndb_harness.watching.lookups import Lookup, keys_of, lookups_on
from kndb_harness.watching.queries import rows_of, run

SEQUENTIAL, PRUNING, PARALLEL = "a sequential scan", "partition pruning", "a parallel scan"
INDEX_ONLY, BACKWARD = "an index-only scan", "a backward scan"
# Every plan starts from these, whatever its session has set. The owner's own function can make a constraint
# tell the planner anything.
_USUAL = {
    **dict.fromkeys(("enable_seqscan", "enable_indexscan", "enable_indexonlyscan"), "on"),
    **dict.fromkeys(("enable_bitmapscan", "enable_partition_pruning"), "on"),
    **dict.fromkeys(("constraint_exclusion", "debug_parallel_query", "jit"), "off"),
    "max_parallel_workers_per_gather": "0",
}
_NO_INDEX = {"enable_indexscan": "off", "enable_bitmapscan": "off"}
_BY_INDEX = {"enable_seqscan": "off", "enable_bitmapscan": "off", "enable_indexonlyscan": "off"}
# A worker costs as much as all the other plans together. With none to launch, the leader runs its plan.
_BY_THE_LEADER = {
    "parallel_leader_participation": "on",
    "max_parallel_workers_per_gather": "1",
    "max_parallel_workers": "0",
    **dict.fromkeys(("parallel_setup_cost", "parallel_tuple_cost", "min_parallel_table_scan_size"), "0"),
}
# Inside a transaction, whose state has to reach another process. The leader would be done before that had
# started, so it takes no part. The planner then gains nothing from one worker, and is offered two. Where it
# still prefers a plain scan, the worker makes that.
_BY_A_WORKER = {
    "parallel_leader_participation": "off",
    "max_parallel_workers_per_gather": "2",
    "max_parallel_workers": "1",
    "debug_parallel_query": "on",
}
#: The first reads everything, so it is the one that the others are held to.
PLANS = {
    SEQUENTIAL: _NO_INDEX | {"enable_partition_pruning": "off"},
    PRUNING: _NO_INDEX,
    "an index scan": _BY_INDEX,
    INDEX_ONLY: {"enable_seqscan": "off", "enable_bitmapscan": "off"},
    "a bitmap scan": {"enable_seqscan": "off", "enable_indexscan": "off"},
    BACKWARD: _BY_INDEX,
    PARALLEL: _NO_INDEX | _BY_THE_LEADER,
}
_BEFORE_16 = {"debug_parallel_query": "force_parallel_mode"}
_PLACE = "hashtid(ctid) # tableoid::int8"
_ALL_ROWS = 2**31 - 1  # MOVE BACKWARD ALL would only rewind


@contextlib.contextmanager
def undone(connection: Connection, settings: Mapping[str, str]) -> Iterator[None]:
    """A transaction, or a savepoint of the one that is open, that is rolled back with its locks."""
    nested = _is_in_transaction(connection)
    names = _BEFORE_16 if connection.pgconn.server_version < 160000 else {}
    local = "".join(f"; SET LOCAL {names.get(name, name)} = {value}" for name, value in settings.items())
    if nested:  # it may be one that has failed, and then there is no savepoint to go back to
        run(connection, "SAVEPOINT kndb_fuzz")
    try:
        _configure(connection, local if nested else f"BEGIN{local}")
        yield
    finally:
        run(connection, "ROLLBACK TO kndb_fuzz; RELEASE kndb_fuzz" if nested else "ROLLBACK")


def _is_in_transaction(connection: Connection) -> bool:
    return connection.pgconn.transaction_status != pq.TransactionStatus.IDLE


def _configure(connection: Connection, sql: str) -> None:
    """Errors of the database are excused, and then nothing would be read and nobody told."""
    try:
        run(connection, sql)
    except psycopg.errors.UndefinedObject as error:
        raise SetupError(f"Tables cannot be inspected on this server: {error.diag.message_primary}") from None


def inspect_table(
    connection: Connection, event: Event, table: str, shunned: Collection[str], place: str = ""
) -> None:
    """Adds the table's readings to the event, or the reason why there are none."""
    try:
        readings = read_by_every_plan(connection, table, shunned)
    except psycopg.DatabaseError as error:
        if connection.broken:
            raise
        event.inspections += (Inspection(table, excuse_for(error)),)
    else:
        event.inspections += (Inspection(table),)
        event.readings += tuple(reading._replace(place=place) for reading in readings)


def excuse_for(error: psycopg.DatabaseError) -> str:
    if isinstance(error, psycopg.errors.LockNotAvailable):
        return "a lock kept it out"
    if isinstance(error, psycopg.errors.InFailedSqlTransaction):
        return "its transaction had failed"
    if isinstance(error, psycopg.errors.InsufficientPrivilege):
        return "its role may not read every row"
    return f"its query failed with {error.sqlstate}"


def read_by_every_plan(connection: Connection, table: str, shunned: Collection[str] = ()) -> list[Reading]:
    """Look-ups on the keys of its partitions and of its indexes, but for the `shunned` ones.

    A plan that fails gives no answer. An internal error is an answer. If the first plan fails, as when a lock
    keeps readers out, there is nothing to hold the others to, and its error is raised.
    """
    lookups, partitioned = _lookups_for(connection, table, shunned)
    answers: dict[Lookup, dict[str, str]] = {lookup: {} for lookup in (*lookups, Lookup("true"))}
    for plan in (plan for plan in PLANS if partitioned or plan != PRUNING):
        asked = [lookup for lookup in answers if lookup.backward or plan != BACKWARD]
        given: Sequence[str | None] = ()
        worker = _BY_A_WORKER if plan == PARALLEL and _is_in_transaction(connection) else {}
        excused = contextlib.nullcontext() if plan == SEQUENTIAL else _excused(connection)
        with excused, undone(connection, _USUAL | PLANS[plan] | worker):
            try:
                given = _ask(connection, table, [lookup.condition for lookup in asked], plan)
            except psycopg.DatabaseError as error:
                if not (error.sqlstate or "").startswith("XX"):
                    raise
                given = [f"{error.sqlstate}: {error.diag.message_primary}"] * len(asked)
        for lookup, answer in zip(asked, given, strict=False):
            answers[lookup][plan] = answer or ""
    return [Reading(f"{table} WHERE {lookup.condition}", found) for lookup, found in answers.items()]


def _lookups_for(connection: Connection, table: str, shunned: Collection[str]) -> tuple[list[Lookup], bool]:
    """What to ask of the table, and whether it is partitioned."""
    lookups, partitioned = list[Lookup](), False
    with _excused(connection), undone(connection, _USUAL):
        for key in keys_of(connection, table, shunned):
            partitioned |= key.partitions
            with _excused(connection), undone(connection, PLANS[SEQUENTIAL]):
                lookups += lookups_on(connection, table, key)
    return lookups, partitioned


@contextlib.contextmanager
def _excused(connection: Connection) -> Iterator[None]:
    try:
        yield
    except psycopg.DatabaseError:
        if connection.broken:
            raise


def _ask(connection: Connection, table: str, conditions: list[str], plan: str) -> Sequence[str | None]:
    """An index or a cursor can only count. The other plans also give a checksum of where the rows are."""
    if plan == BACKWARD:
        return [_counted_backward(connection, table, condition) for condition in conditions]
    if plan in (SEQUENTIAL, PARALLEL):  # one scan serves all, and a worker is slow to start
        items = (_answer(f" FILTER (WHERE {condition})") for condition in conditions)
        return rows_of(connection, f"SELECT {', '.join(items)} FROM {table}")[0]
    answer = "count(*)" if plan == INDEX_ONLY else _answer("")
    items = (f"(SELECT {answer} FROM {table} WHERE {condition})" for condition in conditions)
    return rows_of(connection, f"SELECT {', '.join(items)}")[0]


def _answer(only: str) -> str:
    return f"concat_ws(' at places that sum to ', count(*){only}, sum({_PLACE}){only})"


def _counted_backward(connection: Connection, table: str, condition: str) -> str:
    moved = run(
        connection,
        f"""DECLARE kndb_fuzz SCROLL CURSOR FOR SELECT FROM {table} WHERE {condition};
            MOVE ALL IN kndb_fuzz; MOVE BACKWARD {_ALL_ROWS} IN kndb_fuzz""",
    )
    run(connection, "CLOSE kndb_fuzz")
    return str(moved.command_tuples)
