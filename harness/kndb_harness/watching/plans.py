"""Reads the same rows by every kind of plan. It records the answers and compares none."""

import contextlib

import psycopg
from psycopg import sql

from kndb_harness.running.history import Reading
from kndb_harness.servers.cluster import Connection

_VALUES = 6  # of each column
_NO_INDEX = {"enable_indexscan": "off", "enable_bitmapscan": "off"}
#: The first reads everything, so it is the one that the others are held to.
PLANS = {
    "a sequential scan": _NO_INDEX | {"enable_partition_pruning": "off"},
    "partition pruning": _NO_INDEX,
    "an index scan": {"enable_seqscan": "off", "enable_bitmapscan": "off", "enable_indexonlyscan": "off"},
    "an index-only scan": {"enable_seqscan": "off", "enable_bitmapscan": "off"},
    "a bitmap scan": {"enable_seqscan": "off", "enable_indexscan": "off"},
    "a parallel scan": {"debug_parallel_query": "on", "max_parallel_workers_per_gather": "1"}
    | dict.fromkeys(("parallel_setup_cost", "parallel_tuple_cost", "min_parallel_table_scan_size"), "0"),
}
# With a partial index, as with a constraint, the owner's own function can tell the planner anything.
_KEYS = """
    WITH tree AS (SELECT %(table)s::regclass AS id
                  UNION SELECT relid FROM pg_partition_tree(%(table)s::regclass))
    SELECT DISTINCT ARRAY(SELECT attname::text FROM unnest(numbers) WITH ORDINALITY AS key (number, place)
                          JOIN pg_attribute ON (attrelid, attnum) = (id, number) ORDER BY place)
    FROM tree, LATERAL (SELECT (indkey::int2[])[:last] FROM pg_index, generate_series(0, 1) last
                        WHERE indrelid = id AND indisvalid
                        UNION SELECT partattrs::int2[] FROM pg_partitioned_table
                        WHERE partrelid = id) keys (numbers)
    WHERE NOT EXISTS (SELECT FROM pg_index JOIN tree ON id = indrelid WHERE indpred IS NOT NULL)
    ORDER BY 1
"""


def read_by_every_plan(connection: Connection, table: str) -> list[Reading]:
    """Look-ups of values that the table has, on the leading columns of its indexes and partition keys.

    Nothing is returned for a look-up that fails, as when a lock keeps readers out.
    """
    readings = []
    with contextlib.suppress(psycopg.DatabaseError):
        for (columns,) in connection.execute(_KEYS, {"table": table}).fetchall():
            if conditions := _conditions(connection, table, columns):
                answers = {plan: _ask(connection, table, conditions, plan) for plan in PLANS}
                readings += [
                    Reading(f"{table} WHERE {condition}", {plan: rows[at] for plan, rows in answers.items()})
                    for at, condition in enumerate(conditions)
                ]
    return readings


def _use(connection: Connection, plan: str) -> None:
    settings = PLANS[plan] | {"constraint_exclusion": "off"}
    connection.execute("".join(f"SET LOCAL {name} = {value};" for name, value in settings.items()))


def _conditions(connection: Connection, table: str, columns: list[str]) -> list[str]:
    if not columns:
        return []
    names = [sql.Identifier(column).as_string(connection) for column in columns]
    with connection.transaction():
        _use(connection, next(iter(PLANS)))
        rows = connection.execute(
            f"SELECT * FROM (SELECT DISTINCT {', '.join(f'{name}::text' for name in names)} FROM {table}) v"
            f" ORDER BY md5(v::text) LIMIT {_VALUES}"
        ).fetchall()
    return [
        " AND ".join(
            f"{name} = {sql.quote(value, connection)}" for name, value in zip(names, row, strict=True)
        )
        for row in rows
        if None not in row
    ]


def _ask(connection: Connection, table: str, conditions: list[str], plan: str) -> list[str]:
    """An index can answer a count alone. The other plans also say where the rows are."""
    place = "'(' || tableoid::regclass || ' ' || ctid || ')'"
    answer = (
        "count(*)"
        if plan == "an index-only scan"
        else f"count(*) || ' at ' || string_agg({place}, ' ' ORDER BY {place})"
    )
    query = " UNION ALL ".join(
        f"SELECT {at}, coalesce(({answer})::text, '0') FROM {table} WHERE {condition}"
        for at, condition in enumerate(conditions)
    )
    with connection.transaction():
        _use(connection, plan)
        return [rows for _, rows in sorted(connection.execute(query).fetchall())]
