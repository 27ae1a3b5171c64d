"""Tells which row became which, and through what versions that no other session ever saw.

A trigger on each followed table notes every write. It fires after the write and reads nothing, so it changes
no outcome. It can be turned off, so its notes are taken for all that happened only where they add up to the
change that was seen.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Collection, Sequence
from typing import NamedTuple

from kndb_harness.catalog.model import OWN_SCHEMA, Catalog, Relation
from kndb_harness.servers.cluster import Connection
from kndb_harness.watching.queries import Row, rows_of
from kndb_harness.watching.tables import Change, Edit, Lineage

_NOTES = f"{OWN_SCHEMA}.writes"
_INSTALL = f"""
    CREATE SCHEMA IF NOT EXISTS {OWN_SCHEMA};
    CREATE UNLOGGED TABLE {_NOTES} (at timestamptz, depth int, part oid, was_at tid, was text, is_at tid,
        "is" text);
    CREATE FUNCTION {OWN_SCHEMA}.note() RETURNS trigger LANGUAGE plpgsql SECURITY DEFINER
        SET search_path = pg_catalog, pg_temp SET DateStyle FROM CURRENT SET TimeZone FROM CURRENT
        SET IntervalStyle FROM CURRENT SET extra_float_digits FROM CURRENT SET bytea_output FROM CURRENT AS $$
    BEGIN
        IF TG_LEVEL = 'STATEMENT' THEN
            INSERT INTO {_NOTES} (at, part, was) SELECT clock_timestamp(), TG_RELID, "the row"::text
                FROM updated AS "the row";
        ELSIF TG_OP = 'INSERT' THEN
            INSERT INTO {_NOTES} VALUES (clock_timestamp(), pg_trigger_depth(), TG_RELID, NULL, NULL,
                NEW.ctid, NEW::text);
        ELSIF TG_OP = 'DELETE' THEN
            INSERT INTO {_NOTES} VALUES (clock_timestamp(), pg_trigger_depth(), TG_RELID, OLD.ctid,
                OLD::text);
        ELSE
            INSERT INTO {_NOTES} VALUES (clock_timestamp(), pg_trigger_depth(), TG_RELID, OLD.ctid,
                OLD::text, NEW.ctid, NEW::text);
        END IF;
        RETURN NULL;
    END $$;
    REVOKE ALL ON FUNCTION {OWN_SCHEMA}.note FROM PUBLIC;
"""
# Triggers fire in the order of their names, and this one must see a write before another trigger follows it
# up.
_ON_ROWS = (
    f'CREATE TRIGGER " {OWN_SCHEMA}" AFTER INSERT OR UPDATE OR DELETE ON {{}} FOR EACH ROW EXECUTE FUNCTION '
    f"{OWN_SCHEMA}.note()"
)
# To a row trigger, an UPDATE that moves a row to another partition is a DELETE and an INSERT. This tells them
# apart.
_ON_MOVES = (
    f'CREATE TRIGGER " {OWN_SCHEMA} moves" AFTER UPDATE ON {{}} REFERENCING OLD TABLE AS updated EXECUTE '
    f"FUNCTION {OWN_SCHEMA}.note()"
)
_TAKE = (
    f'WITH taken AS (DELETE FROM {_NOTES} RETURNING *) SELECT depth, part, was_at, was, is_at, "is" FROM '
    "taken ORDER BY at"
)
_CELL = re.compile(r'"((?:[^"\\]|""|\\.)*)"[,)]|([^,)]*)[,)]', re.DOTALL)

Place = tuple[str | None, str | None]  # a part and a tid


class _Write(NamedTuple):
    depth: str | None
    source: Place
    old: Row | None
    target: Place
    new: Row | None


def _parts(catalog: Catalog, table: Relation) -> list[Relation]:
    return [table, *(catalog.relations[name] for name in catalog.descendants(table.name))]


def follow(admin: Connection, catalog: Catalog, tables: Collection[Relation]) -> None:
    """`admin` has the settings under which the rows will be read."""
    trees = [_parts(catalog, table) for table in tables]
    parts = dict.fromkeys(part for tree in trees if all(other.is_table for other in tree) for part in tree)
    if parts:
        admin.execute(_INSTALL)
    for part in parts:
        rows_of(admin, (_ON_MOVES if part.kind == "p" else _ON_ROWS).replace("{}", part.name))


class Lineages:
    def __init__(self, connection: Connection, catalog: Catalog, tables: Collection[Relation]) -> None:
        self._connection = connection
        self._followed: defaultdict[str | None, list[tuple[Relation, list[int]]]] = defaultdict(list)
        for table in tables:
            for part in _parts(catalog, table):
                self._followed[str(part.oid)].append(
                    (table, [list(part.columns).index(name) for name in table.columns])
                )
        self._installed = rows_of(connection, f"SELECT to_regclass('{_NOTES}')")[0][0] is not None
        self._writes: defaultdict[Relation, list[_Write]] = defaultdict(list)
        self._updated: defaultdict[Relation, set[Row | None]] = defaultdict(set)

    def catch_up(self) -> None:
        for depth, part, source, old, target, new in (
            rows_of(self._connection, _TAKE) if self._installed else ()
        ):
            for table, order in self._followed[part]:
                if depth is None:
                    self._updated[table].add(_row(old, order))
                else:
                    self._writes[table].append(
                        _Write(depth, (part, source), _row(old, order), (part, target), _row(new, order))
                    )

    def forget(self) -> None:
        self._writes.clear()
        self._updated.clear()

    def steps(self, table: Relation) -> tuple[Edit, ...]:
        """Every write that was noted and committed, in order."""
        writes = _with_moves_joined(self._writes[table], self._updated[table])
        return tuple((write.old, write.new) for write in writes)

    def of(self, table: Relation, change: Change) -> tuple[Lineage, ...] | None:
        """None if the notes do not account for the change, as after TRUNCATE or with the trigger off."""
        writes = _with_moves_joined(self._writes[table], self._updated[table])
        by_source = {write.source: write for write in writes if write.old is not None}
        targets = {write.target for write in writes if write.new is not None}
        lineages = []
        for write in (write for write in writes if write.old is None or write.source not in targets):
            versions = [write.old, write.new]
            while write.new is not None and write.target in by_source:
                write = by_source.pop(write.target)
                versions.append(write.new)
            lineages.append(tuple(versions))
        gone, come = (
            Counter(row for lineage in lineages if (row := lineage[end]) is not None) for end in (0, -1)
        )
        adds_up = gone - come == Counter(change.removed) and come - gone == Counter(change.added)
        whole = change.hidden is not None and sum(len(lineage) - 1 for lineage in lineages) == len(writes)
        return tuple(lineages) if lineages and adds_up and whole else None


def _with_moves_joined(writes: Sequence[_Write], updated: Collection[Row | None]) -> list[_Write]:
    joined: list[_Write] = []
    leaving: dict[str | None, int] = {}  # by trigger depth
    for write in writes:
        at = leaving.pop(write.depth, None)
        if at is not None and write.old is None and write.target[0] != joined[at].source[0]:
            joined[at] = joined[at]._replace(target=write.target, new=write.new)
            continue
        if write.new is None and write.old in updated:
            leaving[write.depth] = len(joined)
        joined.append(write)
    return joined


def _row(text: str | None, order: Sequence[int]) -> Row | None:
    """From a composite's literal. A table that has lost columns gives a row that will not add up."""
    if text is None:
        return None
    cells = [
        re.sub(r'(?s)"(")|\\(.)', r"\1\2", found[1]) if found[1] is not None else found[2] or None
        for found in _CELL.finditer(text, 1)
    ]
    return tuple(cells[at] for at in order if at < len(cells))
