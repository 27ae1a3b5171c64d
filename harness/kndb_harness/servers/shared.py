"""Keeps what a database does not take from its template: its owner, grants and settings, and the roles."""

from kndb_harness.servers.cluster import Connection
from kndb_harness.servers.server import DATABASE, TEMPLATE

_CATALOGS = ("pg_authid", "pg_auth_members", "pg_db_role_setting")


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
    admin.execute(f"""{undo}
        UPDATE pg_catalog.pg_database new SET datdba = old.datdba, datacl = old.datacl
            FROM pg_catalog.pg_database old WHERE (new.datname, old.datname) = ('{DATABASE}', '{TEMPLATE}');
        INSERT INTO pg_catalog.pg_db_role_setting SELECT new.oid, setrole, setconfig
            FROM pg_catalog.pg_db_role_setting, pg_catalog.pg_database new, pg_catalog.pg_database old
            WHERE (new.datname, old.datname, setdatabase) = ('{DATABASE}', '{TEMPLATE}', old.oid)
    """)
