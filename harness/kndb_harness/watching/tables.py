"""Follows some tables, with their partitions and children, from one committed state to the next."""

import json
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from kndb_harness.catalog.model import Relation
from kndb_harness.servers.cluster import Connection
from kndb_harness.watching.copies import Copy
from kndb_harness.watching.counters import Counters, Writes
from kndb_harness.watching.queries import Row, array_text, rows_of

#: pg_class, pg_attribute, pg_inherits and pg_enum: what a table returns may change with these alone.
_CATALOGS = (1259, 1249, 2611, 3501)
# A table is whatever has its name, since that is what an application reads. If nothing has, it is followed
# through a new name. The same goes for a column.
_LAYOUTS = """
    SELECT json_build_array(id::int8, (
        WITH RECURSIVE tree (part) AS (SELECT id UNION SELECT inhrelid FROM pg_inherits
            JOIN tree ON inhparent = part)
        SELECT json_agg(json_build_array(c.oid::int8, c.oid::regclass::text, relam = 2) ORDER BY c.oid)
        FROM tree JOIN pg_class c ON c.oid = part
        WHERE relkind IN ('r', 'm', 'v') AND relpersistence <> 't'), (
        SELECT json_agg(json_build_array(attnum, quote_ident(attname), atttypid::int8, atttypmod,
            (SELECT string_agg(enumlabel, ',' ORDER BY oid) FROM pg_enum WHERE enumtypid = atttypid))
                ORDER BY attnum)
        FROM pg_attribute WHERE attrelid = id AND attnum > 0 AND NOT attisdropped))
    FROM unnest($1::oid[], $2::text[]) WITH ORDINALITY AS w (first, name, n),
         LATERAL (SELECT coalesce(to_regclass(name)::oid, (SELECT oid FROM pg_class WHERE oid = first)))
             AS now (id)
    ORDER BY n
"""


#: It starts with None if the row was inserted, and ends with None if it was deleted.
Lineage = tuple[Row | None, ...]
#: One write to one row: what it was, and what it became.
Edit = tuple[Row | None, Row | None]


@dataclass(frozen=True)
class Change:
    """What became of one table's rows between two observations."""

    removed: tuple[Row, ...]
    added: tuple[Row, ...]
    rewritten: tuple[Row, ...]  # written again, as they were
    #: Versions that were written and are not there to see. None if that is not known.
    hidden: int | None
    updated: bool = False  # every row that is gone is known to have been updated, and not deleted
    #: For each transaction, the rows that it wrote with all their versions, if that is known. See `lineage`.
    transactions: tuple[tuple[Lineage, ...], ...] | None = None
    steps: tuple[Edit, ...] = ()  # the writes that were noted, whether or not those are all
    #: As JSON, each set of settings other than ours under which a writer would have printed a value.
    formats: tuple[str, ...] = ()

    @property
    def lineages(self) -> list[Lineage]:
        return [lineage for transaction in self.transactions or () for lineage in transaction]


class _Followed:
    def __init__(self, relation: Relation) -> None:
        self.relation = relation
        self.layout: Any = None
        self.parts: dict[int, Copy] = {}
        self.gone: Counter[Row] = Counter()
        self.come: Counter[Row] = Counter()
        self.written: int | None = 0
        self.deletions = 0

    def lay_out(self, layout: Any) -> None:
        """Rows keep the columns that the table began with. One that was dropped reads as NULL."""
        self.layout, (oid, parts, columns) = layout, layout
        present = {number: name for number, name, *_ in columns or ()}
        renamed = present if oid == self.relation.oid else {}
        items = ", ".join(
            c.name if c.name in present.values() else renamed.get(c.number, "NULL")
            for c in self.relation.columns.values()
        )
        self.gone.update(row for part in self.parts.values() for row in part.rows.values())
        self.parts = {
            part: Copy(f"ONLY {name}", items or "NULL", versioned=heap) for part, name, heap in parts or ()
        }
        self.written = None

    def change(self) -> Change | None:
        if not (self.gone or self.come or self.written != 0):
            return None
        kept = self.gone & self.come
        removed, added = tuple((self.gone - kept).elements()), tuple((self.come - kept).elements())
        hidden = None
        if self.written is not None and self.written >= self.come.total():
            hidden = self.written - self.come.total()
        # When all was read anew, equal rows say nothing of having been written.
        rewritten = () if self.written is None else tuple(kept.elements())
        if not (removed or added or rewritten or hidden != 0):
            return None
        return Change(removed, added, rewritten, hidden, hidden is not None and not self.deletions)


class Watch:
    def __init__(self, connection: Connection, relations: Sequence[Relation]) -> None:
        """`connection` is a superuser's with READING_OPTIONS. The first `changes` give every row as added."""
        self._connection = connection
        self._tables = {relation.name: _Followed(relation) for relation in relations}
        self._unread: dict[tuple[str, int], bool] = {}  # and whether each must be read anew
        self._counters = Counters(connection, _CATALOGS)
        self.reshaped = False
        self._lay_out()

    def rows(self, name: str) -> Iterable[Row]:
        return (row for part in self._tables[name].parts.values() for row in part.rows.values())

    def keeps_its_columns(self, name: str) -> bool:
        """Whether it is still the table that it was, and has lost none of its first columns."""
        relation, (oid, _, columns) = self._tables[name].relation, self._tables[name].layout
        present = {number for number, *_ in columns or ()}
        return oid == relation.oid and all(column.number in present for column in relation.columns.values())

    def skip(self) -> None:
        """Nothing has committed since the last observation, so what was counted was rolled back."""
        self._counters.moved()

    def catch_up(self, *, counted: bool) -> None:
        """Reads what has changed. If a lock makes it raise, it can be called again later, and loses nothing.

        `counted` says that every session which may have committed has published its counts.
        """
        moves = self._counters.moved()
        for name, table in self._tables.items():
            for oid, part in table.parts.items():
                if oid in moves or not (counted and part.versioned):
                    writes = moves.get(oid, Writes())
                    self._unread[name, oid] = self._unread.get((name, oid), False) or writes.replaced
                    table.deletions += writes.deletions
                    exact = counted and part.versioned and not writes.replaced
                    table.written = (
                        table.written + writes.versions if exact and table.written is not None else None
                    )
        if not counted or not moves.keys().isdisjoint(_CATALOGS):
            self.reshaped = True
            self._lay_out()
        for (name, oid), anew in list(self._unread.items()):
            table = self._tables[name]
            if oid in table.parts:
                gone, come = table.parts[oid].refresh(self._connection, anew=anew)
                table.gone.update(gone.values())
                table.come.update(come.values())
            del self._unread[name, oid]

    def changes(self) -> dict[str, Change]:
        """By table, the changes that `catch_up` has found since `forget`."""
        return {name: change for name, table in self._tables.items() if (change := table.change())}

    def forget(self) -> None:
        self.reshaped = False
        for table in self._tables.values():
            if table.gone or table.come or table.written != 0 or table.deletions:
                table.gone, table.come, table.written, table.deletions = Counter(), Counter(), 0, 0

    def _lay_out(self) -> None:
        oids = array_text(str(table.relation.oid) for table in self._tables.values())
        layouts = rows_of(self._connection, _LAYOUTS, oids, array_text(self._tables))
        changed = False
        for (name, table), (text,) in zip(self._tables.items(), layouts, strict=True):
            if (layout := json.loads(text or "")) != table.layout:
                table.lay_out(layout)
                self._unread |= {(name, oid): True for oid in table.parts}
                changed = True
        if changed:
            parts = (oid for table in self._tables.values() for oid in table.parts)
            self._counters = Counters(self._connection, dict.fromkeys((*_CATALOGS, *parts)))
