"""Tells which row became which, and through what versions that no other session ever saw.

A trigger on each followed table notes every write. It fires after the write and reads nothing, so it changes
no outcome. A table's owner can turn it off, so its notes are taken for all that happened only where they add
up to the change that was seen.
"""

import dataclasses
import re
from collections import Counter, defaultdict, deque
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

from kndb_harness.catalog.model import OWN_SCHEMA, Catalog, Relation
from kndb_harness.servers.cluster import Connection
from kndb_harness.sql.quoting import quoted
from kndb_harness.watching.queries import Row, rows_of, run
from kndb_harness.watching.tables import Change, Lineage

_NOTES = f"{OWN_SCHEMA}.writes"
_FORMATS = """json_build_object('TimeZone', current_setting('TimeZone'), 'DateStyle',
    current_setting('DateStyle'), 'IntervalStyle', current_setting('IntervalStyle'), 'bytea_output',
    current_setting('bytea_output'))::text"""
# A row is printed by format(), as the owner of a table can give it a cast to text.
_INSTALL = f"""
    CREATE SCHEMA IF NOT EXISTS {OWN_SCHEMA};
    CREATE UNLOGGED TABLE {_NOTES} (depth int, part oid, was_at tid, was text, is_at tid, "is" text,
        at timestamptz DEFAULT clock_timestamp(), xid xid8 DEFAULT pg_current_xact_id(),
        formats text DEFAULT nullif({_FORMATS}, $our_formats));
    CREATE FUNCTION {OWN_SCHEMA}.printed(content record) RETURNS text LANGUAGE plpgsql
        SET DateStyle FROM CURRENT SET TimeZone FROM CURRENT SET IntervalStyle FROM CURRENT
        SET extra_float_digits FROM CURRENT SET bytea_output FROM CURRENT
        AS $$ BEGIN RETURN format('%s', content); END $$;
    CREATE FUNCTION {OWN_SCHEMA}.note() RETURNS trigger LANGUAGE plpgsql SECURITY DEFINER
        SET search_path = pg_catalog, pg_temp AS $$
    BEGIN
        IF TG_OP = 'TRUNCATE' THEN
            EXECUTE format('INSERT INTO {_NOTES} SELECT -1, tableoid, ctid, {OWN_SCHEMA}.printed(t.*)
                FROM ONLY %s AS t', TG_RELID::regclass);
        ELSIF TG_LEVEL = 'STATEMENT' THEN
            INSERT INTO {_NOTES} (part, was) SELECT TG_RELID, {OWN_SCHEMA}.printed(updated.*) FROM updated;
        ELSIF TG_OP = 'INSERT' THEN
            INSERT INTO {_NOTES} VALUES (pg_trigger_depth(), TG_RELID, NULL, NULL, NEW.ctid,
                {OWN_SCHEMA}.printed(NEW));
        ELSIF TG_OP = 'DELETE' THEN
            INSERT INTO {_NOTES} VALUES (pg_trigger_depth(), TG_RELID, OLD.ctid, {OWN_SCHEMA}.printed(OLD));
        ELSE
            INSERT INTO {_NOTES} VALUES (pg_trigger_depth(), TG_RELID, OLD.ctid, {OWN_SCHEMA}.printed(OLD),
                NEW.ctid, {OWN_SCHEMA}.printed(NEW));
        END IF;
        RETURN NULL;
    END $$;
    REVOKE ALL ON FUNCTION {OWN_SCHEMA}.note, {OWN_SCHEMA}.printed FROM PUBLIC;
"""
# Triggers fire in the order of their names, and ours must see a write before another trigger follows it up.
_ROWS_TRIGGER = f" {OWN_SCHEMA}"
_ON_TABLES = {
    _ROWS_TRIGGER: "AFTER INSERT OR UPDATE OR DELETE ON {} FOR EACH ROW",
    f" {OWN_SCHEMA} truncate": "BEFORE TRUNCATE ON {}",
}
# To a row trigger, an UPDATE that moves a row to another partition is a DELETE and an INSERT. This tells them
# apart.
_ON_PARTITIONED = {f" {OWN_SCHEMA} moves": "AFTER UPDATE ON {} REFERENCING OLD TABLE AS updated"}
_TAKE = f"""
    WITH taken AS (DELETE FROM {_NOTES} RETURNING *)
    SELECT xid, formats, depth, part, was_at, was, is_at, "is" FROM taken ORDER BY at
"""
# To turn a trigger off and on again makes it an ordinary one, which a replica's session skips.
_UNTOUCHED = f"SELECT tgrelid FROM pg_trigger WHERE tgname = '{_ROWS_TRIGGER}' AND tgenabled = 'A'"
_VIRTUAL = "SELECT quote_ident(attname) FROM pg_attribute WHERE attrelid = $1 AND attgenerated = 'v'"
_CELL = re.compile(r'"((?:[^"\\]|""|\\.)*)"[,)]|([^,)]*)[,)]', re.DOTALL)

Place = tuple[str | None, str | None]  # a part and a tid


class _Write(NamedTuple):
    transaction: str | None
    formats: str | None
    depth: str | None
    source: Place
    old: Row | None
    target: Place
    new: Row | None


def _followable(catalog: Catalog, tables: Collection[Relation]) -> Iterator[tuple[Relation, list[Relation]]]:
    """Each table whose parts can all have our triggers, with those parts."""
    for table in tables:
        parts = [table, *(catalog.relations[name] for name in catalog.descendants(table.name))]
        if all(part.is_table for part in parts):
            yield table, parts


def follow(admin: Connection, catalog: Catalog, tables: Collection[Relation]) -> None:
    """`admin` has the settings under which the rows will be read."""
    parts = dict.fromkeys(part for _, family in _followable(catalog, tables) for part in family)
    if parts:
        ((formats,),) = rows_of(admin, f"SELECT {_FORMATS}")
        run(admin, _INSTALL.replace("$our_formats", quoted(str(formats))))
    for part in parts:
        for name, when in (_ON_PARTITIONED if part.kind == "p" else _ON_TABLES).items():
            run(
                admin,
                f'CREATE TRIGGER "{name}" {when.format(part.name)} EXECUTE FUNCTION {OWN_SCHEMA}.note();'
                f'ALTER TABLE ONLY {part.name} ENABLE ALWAYS TRIGGER "{name}"',
            )


class Lineages:
    def __init__(self, connection: Connection, catalog: Catalog, tables: Collection[Relation]) -> None:
        self._connection = connection
        self._followed: defaultdict[str | None, list[tuple[Relation, list[int]]]] = defaultdict(list)
        self._leaves: dict[Relation, set[Row]] = {}  # the oids of the parts that hold each table's rows
        self._virtual: dict[Relation, set[int]] = {}  # the places of the columns that a trigger sees as NULL
        for table, parts in _followable(catalog, tables):
            for part in parts:
                order = [list(part.columns).index(name) for name in table.columns]
                self._followed[str(part.oid)].append((table, order))
            self._leaves[table] = {(str(part.oid),) for part in parts if part.kind != "p"}
            virtual = rows_of(connection, _VIRTUAL, str(table.oid))
            self._virtual[table] = {at for at, name in enumerate(table.columns) if (name,) in virtual}
        self._writes: defaultdict[Relation, list[_Write]] = defaultdict(list)
        self._updated: defaultdict[Relation, set[Row | None]] = defaultdict(set)

    def catch_up(self) -> None:
        notes = rows_of(self._connection, _TAKE) if self._leaves else []
        for xid, formats, depth, part, source, was, target, now in notes:
            for table, order in self._followed[part]:
                old, new = self._as_noted(table, _row(was, order)), self._as_noted(table, _row(now, order))
                if depth is None:
                    self._updated[table].add(old)
                else:
                    write = _Write(xid, formats, depth, (part, source), old, (part, target), new)
                    self._writes[table].append(write)

    def forget(self) -> None:
        self._writes.clear()
        self._updated.clear()

    def added_to(self, table: Relation, change: Change) -> Change:
        """The change with the writes that were noted, and with its lineages if those writes are all of it."""
        if table not in self._leaves:
            return change
        writes = _with_moves_joined(self._writes[table], self._updated[table])
        by_transaction: defaultdict[str | None, list[_Write]] = defaultdict(list)
        for write in writes:
            by_transaction[write.transaction].append(write)
        noted = dataclasses.replace(
            change,
            transactions=tuple(map(_chained, by_transaction.values())),
            steps=tuple((write.old, write.new) for write in writes),
            formats=tuple(dict.fromkeys(write.formats for write in writes if write.formats)),
        )
        return noted if self._adds_up(table, noted) else dataclasses.replace(noted, transactions=None)

    def _adds_up(self, table: Relation, change: Change) -> bool:
        gone = Counter(old for old, _ in change.steps if old is not None)
        come = Counter(new for _, new in change.steps if new is not None)
        removed, added, rewritten = (
            Counter(self._as_noted(table, row) for row in rows)
            for rows in (change.removed, change.added, change.rewritten)
        )
        if gone - come != removed or come - gone != added or rewritten - Counter(come.elements()):
            return False
        if change.hidden == come.total() - added.total() - rewritten.total():
            return True
        # Other versions may have been written. If the trigger was on, they were rolled back.
        return self._leaves[table] <= set(rows_of(self._connection, _UNTOUCHED))

    def _as_noted(self, table: Relation, row: Row | None) -> Row | None:
        if row is None or not self._virtual[table]:
            return row
        return tuple(None if at in self._virtual[table] else cell for at, cell in enumerate(row))


def _chained(writes: Sequence[_Write]) -> tuple[Lineage, ...]:
    """Joins one transaction's writes. A nested write may be noted before the one that it follows."""
    waiting: defaultdict[tuple[Place, Row | None], deque[int]] = defaultdict(deque)
    for number, write in enumerate(writes):
        waiting[write.source, write.old].append(number)
    targets = {(write.target, write.new) for write in writes if write.new is not None}
    follows_another = [(write.source, write.old) in targets for write in writes]
    lineages = []
    for number in sorted(range(len(writes)), key=follows_another.__getitem__):
        write = writes[number]
        if number not in waiting[write.source, write.old]:
            continue
        waiting[write.source, write.old].remove(number)
        versions = [write.old, write.new]
        while write.new is not None and waiting[write.target, write.new]:
            write = writes[waiting[write.target, write.new].popleft()]
            versions.append(write.new)
        lineages.append(tuple(versions))
    return tuple(lineages)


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
