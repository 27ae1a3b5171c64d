"""Puts any database back as it was, by undoing only what was done to it."""

from collections import Counter
from collections.abc import Callable

import psycopg

from kndb_harness.catalog.model import OWN_SCHEMA, Catalog, Relation
from kndb_harness.catalog.reading import READING_OPTIONS, USER_SCHEMAS
from kndb_harness.running.server import TEMPLATE, Server
from kndb_harness.servers.cluster import Connection
from kndb_harness.watching.copies import Copy, places
from kndb_harness.watching.counters import PUBLISH, Counters
from kndb_harness.watching.queries import Row, rows_of

_CATALOGS = """
    SELECT oid, relname::text FROM pg_class WHERE relnamespace = 11 AND relkind = 'r'
      AND relname NOT IN ('pg_statistic', 'pg_statistic_ext_data', 'pg_shdepend')
"""
# A catalog is as it was if its rows are the same versions. These two change with TRUNCATE and temporary
# tables.
_FINGERPRINTS = {
    "pg_class": """SELECT sum(hashtext(concat_ws(' ', oid, relname, relnamespace, relowner, relam, reloftype,
        relacl,
        relrowsecurity, relforcerowsecurity, relpersistence, reloptions, relreplident, relnatts)))::text
        FROM pg_class WHERE oid >= 16384""",
    "pg_namespace": (
        "SELECT sum(xmin::text::int8)::text FROM pg_namespace WHERE nspname !~ '^pg_(toast_)?temp_'"
    ),
}
_BY_VERSIONS = "SELECT count(*) || ' ' || coalesce(sum(xmin::text::int8), 0) FROM {}"
# Everything in the template is older than the database that was copied from it.
_NEWCOMERS = f"""
    WITH mark AS (SELECT oid AS mark FROM pg_database WHERE datname = current_database())
    SELECT format('DROP %s %s CASCADE', replace(type, 'composite ', ''), identity) FROM (
        SELECT tableoid, oid FROM pg_namespace, mark WHERE oid > mark AND oid IN {USER_SCHEMAS}
        UNION ALL SELECT tableoid, oid FROM pg_class, mark
            WHERE oid > mark AND relkind IN ('r', 'p', 'v', 'm', 'c') AND relpersistence <> 't'
        UNION ALL SELECT tableoid, oid FROM pg_proc, mark WHERE oid > mark AND pronamespace IN {USER_SCHEMAS}
        UNION ALL SELECT tableoid, oid FROM pg_trigger, mark WHERE oid > mark AND NOT tgisinternal
        UNION ALL SELECT tableoid, oid FROM pg_type, mark WHERE oid > mark AND typtype = 'd'
            AND typnamespace IN {USER_SCHEMAS}
        LIMIT 1) AS new, pg_identify_object(new.tableoid, new.oid, 0)
"""
_MAX_NEWCOMERS = 60
#: Triggers and rules that fire even in a replica's session, as statements that turn each off and on again.
_STUBBORN = f"""
    SELECT format('ALTER TABLE ONLY %s DISABLE %s %I', id::regclass, sort, name),
        format('ALTER TABLE ONLY %s ENABLE %s %s %I',
        id::regclass, CASE mode WHEN 'A' THEN 'ALWAYS' ELSE 'REPLICA' END, sort, name), id
    FROM (SELECT tgrelid, 'TRIGGER', tgname, tgenabled FROM pg_trigger
          UNION ALL SELECT ev_class, 'RULE', rulename, ev_enabled FROM pg_rewrite)
              AS hooks (id, sort, name, mode)
    WHERE mode IN ('A', 'R') AND NOT starts_with(name, ' {OWN_SCHEMA}')
"""


class QuickReset:
    """Drops what is new, puts back the rows and sequences that were touched, and checks the outcome.

    Whatever else has changed, such as an altered table, shows in a catalog, and then only a new database
    will do.
    """

    def __init__(self, server: Server, catalog: Catalog, counted: Callable[[], bool]) -> None:
        """`counted` says whether the sessions have been able to publish their counts."""
        self._server, self._counted = server, counted
        self._relations = {
            relation.oid: relation for relation in catalog.relations.values() if relation.kind in "rm"
        }
        self._originals: dict[int, Copy] = {}  # read from the template when first needed
        self._positions: dict[int, Row] = {}  # of sequences, likewise

    @property
    def usable(self) -> bool:
        return self._counted()

    def prime(self, admin: Connection) -> None:
        self._admin = admin
        admin.execute("SET session_replication_role = replica; SET lock_timeout = '2s'")
        for option in READING_OPTIONS.split("-c ")[1:]:
            admin.execute("SELECT set_config(%s, %s, false)", option.strip().replace("\\", "").split("="))
        self._catalogs: dict[int, str] = dict(admin.execute(_CATALOGS).fetchall())
        self._prints = self._fingerprints(admin, list(self._catalogs))
        self._stubborn = admin.execute(_STUBBORN.encode()).fetchall()
        sequences = admin.execute("SELECT seqrelid, seqrelid::regclass::text FROM pg_sequence").fetchall()
        self._sequences: dict[int, str] = dict(sequences)
        self._copies: dict[int, Copy] = {}
        self._writes = Counters(admin, [*self._catalogs, *self._relations])
        self._draws = Counters(admin, self._sequences, sequences=True)
        foreign_method = "SELECT oid FROM pg_class WHERE relkind = 'r' AND relam <> 2 AND oid >= 16384"
        self._uncounted = admin.execute(foreign_method).fetchall()

    def apply(self, admin: Connection) -> bool:
        try:  # another connection means a restart, which the counts do not outlast
            return admin is self._admin and not self._uncounted and self._undo(admin)
        except psycopg.Error:
            return False

    def _undo(self, admin: Connection) -> bool:
        moves = self._writes.moved()
        if not self._restore_catalogs(admin, [oid for oid in moves if oid in self._catalogs]):
            return False
        touched = {oid: writes.replaced for oid, writes in moves.items() if oid in self._relations}
        drawn = list(self._draws.moved())
        self._read_originals(touched, drawn)
        if not all(self._restore(admin, self._relations[oid], anew) for oid, anew in touched.items()):
            return False
        if any(oid in touched for _, _, oid in self._stubborn):
            hooks = [oid for oid, name in self._catalogs.items() if name in ("pg_trigger", "pg_rewrite")]
            self._prints |= self._fingerprints(admin, hooks)
        positions = [(oid, *self._positions[oid]) for oid in drawn]
        settings = (f"setval({oid}::regclass, {last}, '{called}')" for oid, last, called in positions)
        rows_of(admin, f"SELECT ARRAY[{', '.join(settings)}]::int8[], {PUBLISH}")
        self._writes.moved()
        self._draws.moved()
        return True

    def _restore_catalogs(self, admin: Connection, catalogs: list[int]) -> bool:
        """Drops the objects that are new, and says whether these catalogs are then as they were."""
        if not catalogs:
            return True
        for _ in range(_MAX_NEWCOMERS):
            if not (drop := rows_of(admin, _NEWCOMERS)):
                break
            rows_of(admin, drop[0][0] or "")
        return self._fingerprints(admin, catalogs).items() <= self._prints.items()

    def _fingerprints(self, admin: Connection, catalogs: list[int]) -> dict[int, str | None]:
        names = (self._catalogs[oid] for oid in catalogs)
        items = ", ".join(f"({_FINGERPRINTS.get(name) or _BY_VERSIONS.format(name)})" for name in names)
        return dict(zip(catalogs, rows_of(admin, f"SELECT {items}")[0], strict=True))

    def _read_originals(self, tables: dict[int, bool], sequences: list[int]) -> None:
        new_tables = tables.keys() - self._originals.keys()
        new_sequences = set(sequences) - self._positions.keys()
        if not (new_tables or new_sequences):
            return
        with self._server.connect(database=TEMPLATE, options=READING_OPTIONS) as template:
            for oid in new_tables:
                relation = self._relations[oid]
                self._originals[oid] = Copy(f"ONLY {relation.name}", _stored(relation) or "NULL")
                self._originals[oid].refresh(template)
            for oid in new_sequences:
                position = f"SELECT last_value, is_called FROM {self._sequences[oid]}"
                self._positions[oid] = rows_of(template, position)[0]

    def _restore(self, admin: Connection, relation: Relation, anew: bool) -> bool:
        if relation.oid not in self._copies:
            self._copies[relation.oid] = self._originals[relation.oid].twin()
        copy = self._copies[relation.oid]
        gone, come = copy.refresh(admin, anew=anew)
        lost, strays = Counter(gone.values()), {}
        for version, row in come.items():
            if lost[row] > 0:
                lost[row] -= 1
            else:
                strays[version] = row
        if not (strays or lost.total()):
            return True
        hooks = [hook for hook in self._stubborn if hook[2] == relation.oid]
        for off, _, _ in hooks:
            rows_of(admin, off)
        if strays:
            rows_of(admin, f"DELETE FROM ONLY {relation.name} WHERE ctid = ANY ($1::tid[])", places(strays))
        if lost.total():
            with admin.cursor().copy(f"COPY {relation.name} ({_stored(relation)}) FROM STDIN") as stream:
                for row in lost.elements():
                    stream.write_row(row)
        for _, on, _ in hooks:
            rows_of(admin, on)
        gone, come = copy.refresh(admin)
        return gone == strays and Counter(come.values()) == +lost


def _stored(relation: Relation) -> str:
    return ", ".join(name for name, column in relation.columns.items() if not column.generated)
