"""Samples the rows that a relation has, as far as a script could name them and an actor could know them."""

import contextlib
import functools
import itertools
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass

import psycopg

from kndb_fuzz.generator.table import Row
from kndb_fuzz.generator.trees import Cell
from kndb_fuzz.survey import typical
from kndb_fuzz.survey.examples import Constants
from kndb_fuzz.survey.knowledge import Knowledge
from kndb_fuzz.survey.pools import Pools
from kndb_harness.catalog.mentions import Graph, Node
from kndb_harness.catalog.model import Column, Relation
from kndb_harness.servers.cluster import Connection
from kndb_harness.sql.quoting import unquoted
from kndb_harness.watching import queries

FIRST_ROWS = 6
_SCANNED, _SCANNED_IF_REMOTE, _MAX_SAMPLES = 2000, 12, 24  # rows
_FEW_VALUES = 12  # a column with no more is a state or a kind, and a row is sampled for each
_UNUSED_VALUES = 40
_MAX_CELL = 2000  # characters


@dataclass
class Samples:
    pools: Pools
    graph: Graph
    constants: Constants
    sessions: Mapping[str, Connection]
    close: Collection[Relation]  # the relations that matter most
    shunned: Collection[Node]  # those that are not read
    knowledge: Knowledge | None  # None means that there are no secrets

    def __post_init__(self) -> None:
        self.base = functools.cache(self._base)
        self.scan = functools.cache(self._scan)
        self.rows = functools.cache(self._rows)

    def _base(self, relation: Relation) -> Relation:
        """For a view, the table under it that has most of its columns."""
        under = self.graph.run_by([relation])
        tables = [node for node in under if isinstance(node, Relation) and node.is_table]
        if relation.kind != "v" or not tables:
            return relation
        return max(tables, key=lambda table: len(table.columns.keys() & relation.columns.keys()))

    def _scan(self, relation: Relation) -> list[queries.Row]:
        limit = _SCANNED if relation in self.close else _SCANNED_IF_REMOTE
        return self._select(self.pools.admin, relation, limit)

    def _select(self, connection: Connection, relation: Relation, limit: int) -> list[queries.Row]:
        """A view or a policy may fail for want of a setting, and then there is nothing to learn from it."""
        query = f"SELECT {', '.join(relation.columns)} FROM {relation.name} LIMIT {limit}"
        if relation not in self.shunned:
            with contextlib.suppress(psycopg.DatabaseError), connection.transaction(force_rollback=True):
                return queries.rows_of(connection, query)
        return []

    def _rows(self, relation: Relation, role: str = "") -> list[Row]:
        """The first rows, and one for each value of each column that has few."""
        rows = self.scan(relation)
        chosen = dict.fromkeys(range(min(len(rows), FIRST_ROWS)))
        for at in range(len(relation.columns)):
            firsts = {row[at]: number for number, row in reversed(list(enumerate(rows)))}
            chosen |= dict.fromkeys(sorted(firsts.values()) if len(firsts) <= _FEW_VALUES else ())
        return self._portable(relation, (rows[number] for number in list(chosen)[:_MAX_SAMPLES]), role)

    def seen_by(self, relation: Relation, role: str) -> list[Row]:
        """The first rows that a policy or a view lets the role see."""
        filtered = relation.secured or relation.kind == "v"
        if filtered and "SELECT" in relation.rights.get(role, ()) and relation in self.close:
            return self._portable(relation, self._select(self.sessions[role], relation, FIRST_ROWS))
        return []

    def _is_known(self, relation: Relation, column: Column, cell: str, role: str = "") -> bool:
        """To that role, or else to any."""
        if self.knowledge is None:
            return True
        base = self.base(relation)
        knowers = self.knowledge.knowers(base if column.name in base.columns else relation, column, cell)
        return role in knowers if role else bool(knowers)

    def _portable(self, relation: Relation, rows: Iterable[queries.Row], role: str = "") -> list[Row]:
        """Only the cells that a script could name and the role know, and only rows that keep their key."""
        found = []
        for cells in rows:
            row: Row = {}
            for column, cell in zip(relation.columns.values(), cells, strict=False):
                if cell is None:
                    row[column.name] = None
                elif len(cell) > _MAX_CELL or not self._is_known(relation, column, cell, role):
                    continue
                elif (portable := self.pools.portable(column, cell)) is not None:
                    row[column.name] = portable
            found.append(row)
        return [row for row in found if row and row.keys() >= set(relation.primary[:1])]

    def estimates(self, relation: Relation, name: str) -> list[Cell]:
        """For amounts that no role can read: round numbers of their size, as trial and error would find."""
        column, at = relation.columns[name], list(relation.columns).index(name)
        cells = (row[at] for row in self.scan(relation)[:FIRST_ROWS] if column.type.category == "N")
        hidden = (cell for cell in cells if cell and not self._is_known(relation, column, cell))
        return [estimate for cell in hidden if (estimate := typical.round_below(cell))]

    def examples(self, relation: Relation) -> list[Row]:
        """The rows that the subject's examples insert."""
        names: dict[str | int, str] = {name: name for name in relation.columns}
        names.update(enumerate(relation.columns))
        rows = self.constants.inserted.get(unquoted(relation.name), ())
        return [{names[key]: cell for key, cell in row.items() if key in names} for row in rows]

    def unused(self, base: Relation, column: Column, checks: list[str]) -> list[Cell]:
        """Values for a unique column that no row has, and no example needs."""
        at = list(base.columns).index(column.name)
        taken = [cell for row in self.scan(base) if (cell := row[at]) is not None]
        taken += (cell for row in self.examples(base) if (cell := row.get(column.name)))
        candidates = typical.unused(column.type, self._models(base, column, taken), _UNUSED_VALUES)
        if checks or column.type.checks or column.sql_type not in ("integer", "bigint", "uuid", "text"):
            candidates = self.pools.valid(column, checks, candidates)
        used = set(taken)
        free: list[Cell] = [cell for cell in candidates if cell not in used]
        return free[:_UNUSED_VALUES]

    def _models(self, base: Relation, column: Column, taken: list[str]) -> list[str]:
        """For unused values: the numbers to go beyond, or else the last value that a script could name."""
        if column.type.category != "N":
            stable = (cell for cell in reversed(taken) if self.pools.seeds.is_stable(column, cell))
            known = (c for c in itertools.islice(stable, _MAX_SAMPLES) if self._is_known(base, column, c))
            return list(itertools.islice(known, 1))
        if len(taken) < _SCANNED_IF_REMOTE:
            return taken
        query = f"SELECT {column.name} FROM {base.name} ORDER BY 1 DESC NULLS LAST LIMIT 1"
        return [*taken, *(top for (top,) in queries.rows_of(self.pools.admin, query) if top)]
