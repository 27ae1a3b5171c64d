"""Chooses conditions that a table's indexes and partitions can answer, from the values that it has."""

import json
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

from kndb_harness.servers.cluster import Connection
from kndb_harness.sql.quoting import quoted
from kndb_harness.watching.provenance import TREE
from kndb_harness.watching.queries import Row, array_text, catalog_rows, rows_of

MAX_KEYS = 8  # of one table
_MAX_VALUES = 1000  # of one key
_MAX_LENGTH = 20_000  # of one value
_INTEGERS = ("smallint", "integer", "bigint")
# For each index and partition key: up to three leading columns, each with its type if an array can hold it.
# An index's own column has the type that is stored, so for a table's column that of the table is taken.
_KEYS = f"""
    WITH RECURSIVE {TREE}, keys (id, index, numbers, predicate) AS (
        SELECT id, indexrelid, (indkey::int2[])[:least(indnkeyatts, 3) - 1], pg_get_expr(indpred, id)
        FROM tree JOIN pg_index ON indrelid = id WHERE indisvalid AND indexrelid <> ALL ($2::oid[])
        UNION ALL SELECT id, NULL, array_remove((partattrs::int2[])[:2], 0::int2), NULL
        FROM tree JOIN pg_partitioned_table ON partrelid = id)
    SELECT DISTINCT (
        SELECT json_agg(json_build_array(
            coalesce(quote_ident(attname), '(' || pg_get_indexdef(index, place::int, false) || ')'),
            (SELECT format_type(oid, -1) FROM pg_type
             WHERE oid = atttypid AND typtype IN ('b', 'e', 'r') AND typarray <> 0)) ORDER BY place)::text
        FROM unnest(numbers) WITH ORDINALITY AS key (number, place)
        LEFT JOIN pg_attribute ON (attrelid, attnum) = (id, number)), predicate, index IS NULL
    FROM keys ORDER BY 3 DESC, 1, 2
"""


class Key(NamedTuple):
    columns: tuple[str, ...]  # or expressions
    types: tuple[str | None, ...]
    predicate: str | None
    partitions: bool


class Lookup(NamedTuple):
    condition: str
    backward: bool = False  # worth reading in that direction too


def keys_of(connection: Connection, table: str, shunned: Collection[str]) -> list[Key]:
    """`shunned` are the OIDs of indexes to leave out."""
    keys = []
    for text, predicate, partitions in catalog_rows(connection, _KEYS, table, array_text(shunned)):
        columns, types = zip(*json.loads(text), strict=True) if text else ((None,), ())
        if None not in columns:  # an old snapshot still lists an index that has been dropped
            keys.append(Key(columns, types, predicate, partitions == "t"))
    return keys[:MAX_KEYS]


def lookups_on(connection: Connection, table: str, key: Key) -> list[Lookup]:
    """Raises if the key's values cannot be computed or compared."""
    texts = ", ".join(f"CASE WHEN num_nulls({c}) = 0 THEN concat({c}) END" for c in key.columns)
    comparable = " AND ".join(f"({c} <= {c} AND {c} = {c}) IS NOT FALSE" for c in key.columns)
    names = ("first", "second", "third")[: len(key.columns)]
    values = rows_of(  # a third column is often a time, and a script must draw the same values on each run
        connection,
        f"""SELECT * FROM (SELECT DISTINCT {texts} FROM {table}
                           WHERE CASE WHEN {key.predicate or "true"} THEN {comparable} END)
                AS v ({", ".join(names)})
            WHERE length(concat(v)) < {_MAX_LENGTH}
            ORDER BY md5(concat({", ".join(names[:2])})), v LIMIT {_MAX_VALUES}""",
    )
    found = list(_lookups(key, values)) if values else []
    if not key.predicate:
        return found
    narrowed = (lookup._replace(condition=f"{key.predicate} AND {lookup.condition}") for lookup in found)
    return [Lookup(key.predicate), *narrowed]


def _lookups(key: Key, values: Sequence[Row]) -> Iterator[Lookup]:
    first, last = values[0], values[-1]
    yield Lookup(_equal(key, first[:1]), backward=True)
    yield Lookup(_equal(key, last))
    if len(key.columns) > 1:  # each value is there, but as a rule not the two together
        yield Lookup(_equal(key, (last[0], first[1])))
    if leading := [row[0] for row in values[:4] if row[0] is not None]:
        listed = dict.fromkeys((*map(quoted, leading), *_strangers(leading[0], key.types[0])))
        yield Lookup(f"{key.columns[0]} IN ({', '.join(listed)})")
        comparison = ("<", "<=", ">", ">=")[len(values) % 4]
        yield Lookup(f"{key.columns[0]} {comparison} {quoted(leading[-1])}", backward=True)
    if len(values) > 1 and None not in key.types[:2]:
        yield Lookup(_among(key, values))


def _equal(key: Key, row: Row) -> str:
    return " AND ".join(
        f"{column} IS NULL" if value is None else f"{column} = {quoted(value)}"
        for column, value in zip(key.columns, row, strict=False)
    )


def _strangers(value: str, sql_type: str | None) -> list[str]:
    """Values that are probably absent, and that an index might take for this one."""
    if sql_type in _INTEGERS:
        return [str(int(value) + 1), str(int(value) + 2**32)]
    return [quoted(f"{value} "), quoted(value[:-1])] if sql_type == "text" else []


def _among(key: Key, values: Sequence[Row]) -> str:
    """Every value at once. It is planned as a join, whose look-ups are made as it runs."""
    pairs = dict.fromkeys(row[:2] for row in values)
    arrays = (
        f"{quoted(array_text(cells))}::{sql_type}[]"
        for cells, sql_type in zip(zip(*pairs, strict=True), key.types, strict=False)
    )
    return f"({', '.join(key.columns[:2])}) IN (SELECT * FROM unnest({', '.join(arrays)}))"
