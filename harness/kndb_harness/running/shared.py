"""Keeps what a database does not take from its template: its owner, grants and settings, and the roles."""

from kndb_harness.running.server import DATABASE, TEMPLATE
from kndb_harness.servers.cluster import Connection
from kndb_harness.sql.quoting import quoted
from kndb_harness.sql.script import SUPERUSER

_CATALOGS = ("pg_authid", "pg_auth_members", "pg_db_role_setting")
_FOR_ALL = "setdatabase = 0 AND setrole = 0"
_OF_SYSTEM = (
    "SELECT name || '=' || setting FROM pg_file_settings WHERE sourcefile ~ 'auto.conf$' ORDER BY seqno"
)
#: What our superuser's sessions need, whatever is set for all roles.
_UNHINDERED = {
    "default_transaction_read_only": "off",
    "default_transaction_isolation": "read committed",
    "statement_timeout": "0",
    "lock_timeout": "0",
    "transaction_timeout": "0",
    "idle_session_timeout": "0",
    "idle_in_transaction_session_timeout": "0",
}


def remember_shared(admin: Connection) -> None:
    """`admin` is a superuser's connection to the database `postgres`, where no script runs."""
    for catalog in _CATALOGS:
        admin.execute(f"CREATE TABLE public.first_{catalog} AS TABLE pg_catalog.{catalog}")


def restore_shared(admin: Connection) -> None:
    """Through the catalogs, as no statement copies a setting or a grant from one database to another."""
    undo = "".join(
        f"""
        DELETE FROM pg_catalog.{catalog} now WHERE now::text NOT IN (SELECT first::text
            FROM public.first_{catalog} first);
        INSERT INTO pg_catalog.{catalog} SELECT * FROM public.first_{catalog} first
            WHERE first::text NOT IN (SELECT now::text FROM pg_catalog.{catalog} now);
        """
        for catalog in _CATALOGS
    )
    admin.execute(undo + copying_properties(TEMPLATE, DATABASE))


def copying_properties(source: str, target: str) -> str:
    """SQL that gives `target`, which has no settings, the owner, grants and settings of `source`."""
    names = f"(new.datname, old.datname) = ({quoted(target)}, {quoted(source)})"
    return f"""
        UPDATE pg_catalog.pg_database new SET datdba = old.datdba, datacl = old.datacl
            FROM pg_catalog.pg_database old WHERE {names};
        INSERT INTO pg_catalog.pg_db_role_setting SELECT new.oid, setrole, setconfig
            FROM pg_catalog.pg_db_role_setting, pg_catalog.pg_database new, pg_catalog.pg_database old
            WHERE {names} AND setdatabase = old.oid
    """


def settle_settings(admin: Connection) -> None:
    """After a set-up: what it has set for the server holds for every role, and none of it hinders us.

    ALTER SYSTEM's settings become those of ALTER ROLE ALL, which need no reload and are put back with the
    other shared catalogs. Where both set a parameter, ALTER ROLE ALL wins, as it did before.
    """
    admin.execute("DELETE FROM pg_db_role_setting WHERE setrole = %s::regrole", [SUPERUSER])
    of_system = admin.execute(_OF_SYSTEM).fetchall()
    of_all = admin.execute(f"SELECT unnest(setconfig) FROM pg_db_role_setting WHERE {_FOR_ALL}").fetchall()
    settings = {entry.partition("=")[0].lower(): entry for (entry,) in (*of_system, *of_all)}
    if of_system:
        admin.execute(f"DELETE FROM pg_db_role_setting WHERE {_FOR_ALL}")
        admin.execute("INSERT INTO pg_db_role_setting VALUES (0, 0, %s)", [list(settings.values())])
        admin.execute("ALTER SYSTEM RESET ALL").execute("SELECT pg_reload_conf()")
    if admin.execute("SELECT FROM pg_db_role_setting, unnest(setconfig) s WHERE s ~ '^role='").fetchall():
        admin.execute(f"ALTER ROLE {SUPERUSER} SET role = 'none'")
    for name, value in _UNHINDERED.items():
        if name in settings:
            admin.execute(f"ALTER ROLE {SUPERUSER} SET {name} = {quoted(value)}")
