"""Puts a database back as it was in a few milliseconds, far faster than making a new one."""

import subprocess
from collections.abc import Iterable
from typing import TYPE_CHECKING, NamedTuple

import psycopg

from kndb_harness.servers.cluster import Connection
from kndb_harness.sql.quoting import quoted
from kndb_harness.sql.sqltext import statements_in
from kndb_harness.watching.queries import array_text, repeated, run
from kndb_subjects.kndb.fixture import delegates_entitlement, enforcer_file, table_sql
from kndb_subjects.kndb.roles import ATTACKERS, SENSOR

if TYPE_CHECKING:
    from kndb_subjects.kndb.server import Server

_OTHER_TABLES = """
    SELECT oid::regclass::text, (
        SELECT string_agg(quote_ident(attname), ', ' ORDER BY attnum) FROM pg_attribute
        WHERE attrelid = c.oid AND attnum > 0 AND NOT attisdropped AND attgenerated = ''),
        relhasrules OR EXISTS (SELECT FROM pg_trigger WHERE tgrelid = c.oid AND tgtype & 8 <> 0)
    FROM pg_class c WHERE oid >= 16384 AND relkind = 'r' AND oid <> 'public.fact'::regclass ORDER BY oid
"""
_CENSUS = """
    SELECT (SELECT count(*) FROM pg_class WHERE relpersistence <> 't'), (SELECT count(*) FROM pg_proc),
           (SELECT count(*) FROM pg_trigger), (SELECT count(*) FROM pg_rewrite),
           (SELECT count(*) FROM pg_constraint)
"""
#: Every look would read their empty pages.
_SWOLLEN = (
    "SELECT string_agg(t::text, ', ') FROM unnest({}::regclass[]) t WHERE pg_relation_size(t) > 4 * 8192"
)
_IS_TABLE = "SELECT 'yes' FROM pg_class WHERE oid = to_regclass('public.fact') AND relkind IN ('r', 'p')"
_REVOCATIONS = ", ".join(f"epistemic.revoke_entitlement('{role}')" for role in ATTACKERS if role != SENSOR)
_ENTITLEMENTS = f"SELECT {_REVOCATIONS}, epistemic.entitle('{SENSOR}', 'MEASURED');"
#: Where our own builds keep them.
_ENTITLED = """
    SELECT string_agg(typacl::text, ' ' ORDER BY oid) FROM pg_type
    WHERE oid IN ('epistemic.derived_writer'::regtype, 'epistemic.measured_writer'::regtype)
"""
#: To change that setting costs the session all its plans.
_UNTRIGGERED = "SET LOCAL session_replication_role = replica; {} SET LOCAL session_replication_role = origin;"
_TIDYING = """
    VACUUM (TRUNCATE off) pg_class, pg_attribute, pg_attrdef, pg_type, pg_constraint, pg_index, pg_depend,
        pg_shdepend, pg_inherits, pg_proc, pg_trigger
"""
_RESETS_BETWEEN_TIDYINGS = 30  # each leaves dead rows in the catalogs, but to tidy them costs every plan


class _Repair(NamedTuple):
    sql: str
    probe: str = "SELECT 'always'"
    sound: bytes | None = None  # what the probe gives while there is no need of the repair


class QuickReset:
    """Drops what the attackers own, `fact` included, makes `fact` again, and refills the other tables.

    An enforcer may keep objects that this would lose. So it is tried once on the untouched database,
    and is `usable` only if the catalogs come out the same size.
    """

    def __init__(self, server: "Server") -> None:
        with server.connect(options="-c search_path=pg_catalog") as admin:
            others = admin.execute(_OTHER_TABLES).fetchall()
            table = _dumped_table(server) if enforcer_file(server.target) else table_sql(server.target)
            self._repairs = [
                _Repair("SET LOCAL client_min_messages = error;"),
                _Repair("DROP TABLE public.fact CASCADE;", _IS_TABLE),  # quicker than to give it away first
                _Repair(f"REASSIGN OWNED BY {', '.join(ATTACKERS)} TO scrap; DROP OWNED BY scrap CASCADE;"),
                *(_refill(admin, *other, always=not server.target.is_ours) for other in others),
                _Repair(table),
            ]
            if delegates_entitlement(admin):
                self._repairs.append(
                    _probed(admin, _ENTITLEMENTS, _ENTITLED)
                    if server.target.is_ours
                    else _Repair(_ENTITLEMENTS)
                )
            swollen = _SWOLLEN.format(quoted(array_text(name for name, *_ in others)))
            probes = (*(repair.probe for repair in self._repairs), swollen)
            self._probes = f"SELECT {', '.join(f'({probe})' for probe in probes)}"
            self._resets = 0
            before = admin.execute(_CENSUS).fetchall()
            with admin.transaction(force_rollback=True):
                self.usable = self._make(admin, self._repairs) and admin.execute(_CENSUS).fetchall() == before

    def prime(self, admin: Connection) -> None:
        """Every new database is the same to it."""

    def apply(self, admin: Connection) -> bool:
        self._resets += 1
        try:
            found = repeated(admin, self._probes)
        except psycopg.Error:
            return False
        *states, swollen = (found.get_value(0, at) for at in range(found.nfields))
        needed = [
            repair for repair, state in zip(self._repairs, states, strict=True) if state != repair.sound
        ]
        chores = [f"VACUUM {swollen.decode()}"] if swollen else []
        chores += [_TIDYING] * (self._resets % _RESETS_BETWEEN_TIDYINGS == 0)
        return self._make(admin, needed, *chores)

    def _make(self, admin: Connection, repairs: Iterable[_Repair], *chores: str) -> bool:
        try:
            for sql in ("".join(repair.sql for repair in repairs), *chores):
                run(admin, sql)
        except psycopg.Error:
            return False
        return True


def _probed(admin: Connection, sql: str, probe: str) -> _Repair:
    return _Repair(sql, probe, run(admin, probe).get_value(0, 0))


def _refill(admin: Connection, table: str, columns: str, guards_deletes: bool, *, always: bool) -> _Repair:
    """One that starts empty is always emptied, as to drop `fact` may write to it.

    Someone else's enforcer may do so to any, or have a cache that only a write to the table clears.
    """
    contents = f"SELECT array_agg(t)::text FROM ONLY {table} t"
    rows = admin.execute(contents).fetchall()[0][0]
    emptying = f"DELETE FROM ONLY {table};"
    if rows is None:
        return _Repair(_UNTRIGGERED.format(emptying) if guards_deletes else emptying)
    sql = f"""{emptying}
        INSERT INTO {table} ({columns}) OVERRIDING SYSTEM VALUE
        SELECT {columns} FROM unnest({psycopg.sql.quote(rows, admin)}::{table}[]);
    """
    sql = _UNTRIGGERED.format(sql)
    return _Repair(sql) if always else _probed(admin, sql, contents)


def _dumped_table(server: "Server") -> str:
    """`fact` with whatever triggers, rules, constraints and grants the enforcer's file gave it."""
    command = [str(server.postgres.program("pg_dump")), "--schema-only", "--table=public.fact"]
    dump = subprocess.run(
        command, env=server.environment(), capture_output=True, encoding="utf-8", check=True
    )
    statements = (statement.sql for statement in statements_in(dump.stdout, "pg_dump's output"))
    return "".join(f"{sql};" for sql in statements if not sql.startswith(("SET ", "SELECT ")))
