"""Tells which relations have been written to, from the server's own statistics, without reading any.

The counts include work that was rolled back, so they may say too much. They say too little only until the
session that wrote has run PUBLISH.
"""

from collections.abc import Iterable
from typing import NamedTuple

from kndb_harness.servers.cluster import Connection
from kndb_harness.watching.queries import repeated

PUBLISH = "pg_catalog.pg_stat_force_next_flush()"
#: For a server whose counters are read.
COUNTER_SETTINGS = {"track_counts": "on", "stats_fetch_consistency": "none"}
_TABLES = """concat_ws(' ', pg_stat_get_tuples_inserted(id) + pg_stat_get_tuples_updated(id),
    pg_stat_get_tuples_deleted(id), coalesce(pg_relation_filenode(id), 0))"""
_SEQUENCES = "concat_ws(' ', pg_stat_get_blocks_fetched(id), 0, coalesce(pg_relation_filenode(id), 0))"


class Writes(NamedTuple):
    versions: int = 0  # rows inserted or updated
    deletions: int = 0
    replaced: bool = False  # it has other storage, as after TRUNCATE or a rewrite


class Counters:
    def __init__(self, connection: Connection, oids: Iterable[int], *, sequences: bool = False) -> None:
        self._connection, self._oids = connection, list(oids)
        listed = ",".join(map(str, self._oids))
        self._sql = (
            f"SELECT array_to_string(ARRAY(SELECT {_SEQUENCES if sequences else _TABLES} FROM "
            f"unnest('{{{listed}}}'::oid[]) AS id), ',')"
        )
        self._last = self._read()

    def moved(self) -> dict[int, Writes]:
        """The relations that have been written to since the last call."""
        last, self._last = self._last, self._read()
        if last == self._last:
            return {}
        moves = {}
        for oid, old, new in zip(self._oids, last.split(b","), self._last.split(b","), strict=True):
            if old != new:
                versions, deletions, storage = (
                    int(b) - int(a) for a, b in zip(old.split(), new.split(), strict=True)
                )
                moves[oid] = Writes(versions, deletions, storage != 0)
        return moves

    def _read(self) -> bytes:
        return repeated(self._connection, self._sql).get_value(0, 0) or b""
