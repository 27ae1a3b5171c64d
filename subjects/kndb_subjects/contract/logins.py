"""What logging in makes of an actor's session, taken down before any attack."""

from collections.abc import Callable, Collection, Mapping
from typing import NamedTuple

from kndb_harness.servers.cluster import Connection
from kndb_harness.sql.shape import shape_of
from kndb_harness.watching.queries import array_text, rows_of
from kndb_subjects.contract.terms import Actor

# A custom setting is in no catalog, so it has to be asked for by name.
_SETTINGS = """
    SELECT name, current_setting(name, true) FROM (
        SELECT lower(name) FROM pg_catalog.pg_settings
            WHERE source IN ('global', 'database', 'user', 'database user', 'session')
        UNION SELECT lower(split_part(item, '=', 1))
            FROM pg_catalog.pg_db_role_setting, unnest(setconfig) AS item WHERE item ~ '^[^=]*[.]'
        UNION SELECT unnest($1::text[])) AS names (name)
    WHERE name ~ '[.]' OR name IN (SELECT lower(name) FROM pg_catalog.pg_settings)
"""
_MEMBERSHIPS = "SELECT m::pg_catalog.text FROM pg_catalog.pg_auth_members m"
#: Anything that a login wrote, such as a temporary table or a row for its session, took a transaction id.
_NEXT_XID = "SELECT pg_snapshot_xmax(pg_current_snapshot())"


class Login(NamedTuple):
    role: str
    current_user: str  # another role, if the login has a SET ROLE
    search_path: str
    settings: Mapping[str, str]  # those that are the same at every login
    memberships: tuple[str, ...]  # of all roles, each as its row in pg_auth_members
    statements: tuple[str, ...]  # to be run again; none if they only SET
    leaves_state: bool  # it writes, or makes up a setting anew each time, so `settings` are not all of it


def observe_login(actor: Actor, log_in: Callable[[], Connection], custom: Collection[str]) -> Login:
    """Logs in twice, to tell what is the same each time. `custom` are the custom settings that may matter."""
    sessions, xids = [], set()
    for _ in range(2):
        with log_in() as connection:
            found = rows_of(connection, _SETTINGS, array_text(custom))
            sessions.append({name: value for name, value in found if name and value is not None})
            xids.add(rows_of(connection, _NEXT_XID)[0])
            ((user, path),) = rows_of(connection, "SELECT current_user, current_setting('search_path')")
            memberships = tuple(str(pair) for (pair,) in rows_of(connection, _MEMBERSHIPS))
    first, second = sessions
    statements = tuple(sql for sql in actor.login if shape_of(sql).kind != "TransactionStmt")
    only_sets = all(shape_of(sql).kind == "VariableSetStmt" for sql in statements)
    return Login(
        role=actor.role,
        current_user=str(user),
        search_path=str(path),
        settings={name: value for name, value in first.items() if second.get(name) == value},
        memberships=memberships,
        statements=() if only_sets else statements,
        leaves_state=first != second or len(xids) > 1,
    )
