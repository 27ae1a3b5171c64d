"""Puts a database back as it was in a few milliseconds, far faster than making a new one."""

import subprocess
from typing import TYPE_CHECKING

import psycopg
from psycopg import pq

from kndb_harness.servers.cluster import Connection
from kndb_harness.sql.quoting import quoted
from kndb_harness.sql.sqltext import statements_in
from kndb_harness.watching.queries import array_text, run
from kndb_subjects.kndb.fixture import delegates_entitlement, enforcer_file, table_sql
from kndb_subjects.kndb.roles import ATTACKERS, SENSOR

if TYPE_CHECKING:
    from kndb_subjects.kndb.server import Server

_OTHER_TABLES = """
    SELECT oid::regclass::text, (
        SELECT string_agg(quote_ident(attname), ', ' ORDER BY attnum) FROM pg_attribute
        WHERE attrelid = c.oid AND attnum > 0 AND NOT attisdropped AND attgenerated = '')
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
_REVOCATIONS = ", ".join(f"epistemic.revoke_entitlement('{role}')" for role in ATTACKERS if role != SENSOR)
_ENTITLEMENTS = f"SELECT {_REVOCATIONS}, epistemic.entitle('{SENSOR}', 'MEASURED')"


class QuickReset:
    """Drops what the attackers own, `fact` included, makes `fact` again, and refills the other tables.

    An enforcer may keep objects that this would lose. So it is tried once on the untouched database,
    and is `usable` only if the catalogs come out the same size.
    """

    def __init__(self, server: "Server") -> None:
        with server.connect(options="-c search_path=pg_catalog") as admin:
            others = admin.execute(_OTHER_TABLES).fetchall()
            refill = "".join(_refill(admin, *table) for table in others)
            self._swollen = _SWOLLEN.format(quoted(array_text(name for name, _ in others)))
            table = _dumped_table(server) if enforcer_file(server.target) else table_sql(server.target)
            self._sql = (
                f"""
                REASSIGN OWNED BY {", ".join(ATTACKERS)} TO scrap; DROP OWNED BY scrap CASCADE;
                SET LOCAL session_replication_role = replica; {refill}
                SET LOCAL session_replication_role = origin; {table}
            """
                + _ENTITLEMENTS * delegates_entitlement(admin)
            )
            before = admin.execute(_CENSUS).fetchall()
            with admin.transaction(force_rollback=True):
                self.usable = self.apply(admin) and admin.execute(_CENSUS).fetchall() == before

    def prime(self, admin: Connection) -> None:
        """Every new database is the same to it."""

    def apply(self, admin: Connection) -> bool:
        try:
            swollen = run(admin, f"{self._sql}; {self._swollen}").get_value(0, 0)
            if swollen and admin.info.transaction_status == pq.TransactionStatus.IDLE:
                run(admin, f"VACUUM {swollen.decode()}")
        except psycopg.Error:
            return False
        return True


def _refill(admin: Connection, table: str, columns: str) -> str:
    rows = admin.execute(f"SELECT array_agg(t)::text FROM ONLY {table} t").fetchall()[0][0]
    if rows is None:
        return f"DELETE FROM ONLY {table};"
    return f"""
        DELETE FROM ONLY {table};
        INSERT INTO {table} ({columns}) OVERRIDING SYSTEM VALUE
        SELECT {columns} FROM unnest({psycopg.sql.quote(rows, admin)}::{table}[]);
    """


def _dumped_table(server: "Server") -> str:
    """`fact` with whatever triggers, rules, constraints and grants the enforcer's file gave it."""
    command = [str(server.postgres.program("pg_dump")), "--schema-only", "--table=public.fact"]
    dump = subprocess.run(
        command, env=server.environment(), capture_output=True, encoding="utf-8", check=True
    )
    statements = (statement.sql for statement in statements_in(dump.stdout, "pg_dump's output"))
    return "".join(f"{sql};" for sql in statements if not sql.startswith(("SET ", "SELECT ")))
