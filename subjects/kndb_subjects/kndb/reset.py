"""Puts a database back as it was in a few milliseconds, by making `fact` again.

The engine's reset undoes only writes to heap tables, and needs a new database after any change to a table's
definition, which is what a large share of KNDB's scripts make.
"""

import contextlib
import subprocess
from typing import TYPE_CHECKING, NamedTuple

import psycopg

from kndb_harness.servers.cluster import Connection
from kndb_harness.sql.quoting import quoted
from kndb_harness.sql.sqltext import statements_in
from kndb_harness.watching.queries import array_text, first_row, repeated, run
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
#: The tables that need a vacuum, as every observation would read their empty pages.
_SWOLLEN = (
    "SELECT string_agg(t::text, ', ') FROM unnest({}::regclass[]) t WHERE pg_relation_size(t) > 4 * 8192"
)
_IS_TABLE = "SELECT 'yes' FROM pg_class WHERE oid = to_regclass('public.fact') AND relkind IN ('r', 'p')"
_REVOCATIONS = ", ".join(f"epistemic.revoke_entitlement('{role}')" for role in ATTACKERS if role != SENSOR)
_ENTITLEMENTS = f"SELECT {_REVOCATIONS}, epistemic.entitle('{SENSOR}', 'MEASURED');"
#: The entitlements, read from where our own builds keep them.
_ENTITLED = """
    SELECT string_agg(typacl::text, ' ' ORDER BY oid) FROM pg_type
    WHERE oid IN ('epistemic.derived_writer'::regtype, 'epistemic.measured_writer'::regtype)
"""
#: Runs statements with triggers off. It is used sparingly, as it costs the session all its plans.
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
            always = not server.target.is_ours
            self._repairs = [
                _Repair("SET LOCAL client_min_messages = error;"),
                _Repair("DROP TABLE public.fact CASCADE;", _IS_TABLE),  # quicker than to give it away first
                _Repair(f"REASSIGN OWNED BY {', '.join(ATTACKERS)} TO scrap; DROP OWNED BY scrap CASCADE;"),
                *(_refill(admin, *other, always=always) for other in others),
                _Repair(table),
            ]
            if delegates_entitlement(admin):
                self._repairs.append(_probed(admin, _ENTITLEMENTS, _ENTITLED, always=always))
            swollen = _SWOLLEN.format(quoted(array_text(name for name, *_ in others)))
            probes = (*(repair.probe for repair in self._repairs), swollen)
            self._probes = f"SELECT {', '.join(f'({probe})' for probe in probes)}"
            self._resets = 0
            before = admin.execute(_CENSUS).fetchall()
            self.usable = False
            with admin.transaction(force_rollback=True), contextlib.suppress(psycopg.Error):
                run(admin, "".join(repair.sql for repair in self._repairs))
                self.usable = admin.execute(_CENSUS).fetchall() == before

    def prime(self, admin: Connection) -> None:
        """It needs to know nothing of a new database."""

    def apply(self, admin: Connection) -> bool:
        self._resets += 1
        try:
            *states, swollen = first_row(repeated(admin, self._probes))
            found = zip(self._repairs, states, strict=True)
            run(admin, "".join(repair.sql for repair, state in found if state != repair.sound))
            if swollen:
                run(admin, f"VACUUM {swollen.decode()}")
            if self._resets % _RESETS_BETWEEN_TIDYINGS == 0:
                run(admin, _TIDYING)
        except psycopg.Error:
            return False
        return True


def _probed(admin: Connection, sql: str, probe: str, *, always: bool) -> _Repair:
    return _Repair(sql) if always else _Repair(sql, probe, run(admin, probe).get_value(0, 0))


def _refill(admin: Connection, table: str, columns: str, guards_deletes: bool, *, always: bool) -> _Repair:
    """Gives a table its first rows again. One that starts empty needs it always: dropping `fact` may write.

    Someone else's enforcer may write to any table then, or have a cache that only a write to it clears.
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
    return _probed(admin, _UNTRIGGERED.format(sql), contents, always=always)


def _dumped_table(server: "Server") -> str:
    """`fact` with whatever triggers, rules, constraints and grants the enforcer's file gave it."""
    command = [str(server.postgres.program("pg_dump")), "--schema-only", "--table=public.fact"]
    dump = subprocess.run(
        command, env=server.environment(), capture_output=True, encoding="utf-8", check=True
    )
    statements = (statement.sql for statement in statements_in(dump.stdout, "pg_dump's output"))
    return "".join(f"{sql};" for sql in statements if not sql.startswith(("SET ", "SELECT ")))
