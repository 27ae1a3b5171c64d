"""Keeps the rows of the template's unlogged tables, which a crash empties like those of any database."""

import os
from pathlib import Path

from kndb_harness.catalog.model import OWN_SCHEMA
from kndb_harness.running.server import TEMPLATE
from kndb_harness.servers.cluster import Cluster

_FILES = f"""
    SELECT pg_relation_filepath(oid), relkind = 'r' AND relnamespace::regnamespace::text <> '{OWN_SCHEMA}'
    FROM pg_class WHERE relpersistence = 'u' AND pg_relation_filepath(oid) IS NOT NULL
"""


class UnloggedFiles:
    def __init__(self, cluster: Cluster) -> None:
        """Restarts the server if there are any, as no ordinary checkpoint writes them out."""
        self._cluster = cluster
        self._files: dict[Path, bytes] = {}
        with cluster.connect(database=TEMPLATE, options="-c search_path=pg_catalog") as admin:
            found = admin.execute(_FILES).fetchall()
        if any(is_a_table for _, is_a_table in found):
            cluster.stop()
            self._files = {cluster.data / name: (cluster.data / name).read_bytes() for name, _ in found}
            cluster.start()
        self._starts = cluster.starts

    def put_back(self) -> None:
        """If the server has restarted. It must not have read the template since."""
        for path, content in self._files.items() if self._starts != self._cluster.starts else ():
            with os.fdopen(os.open(path, os.O_WRONLY | os.O_TRUNC | os.O_NOFOLLOW), "wb") as file:
                file.write(content)
        self._starts = self._cluster.starts
