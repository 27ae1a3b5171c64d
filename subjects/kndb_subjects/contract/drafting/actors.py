"""Who the actors should be, and which settings say who they are."""

import dataclasses
import re
from collections.abc import Iterator
from typing import NamedTuple

from kndb_harness.catalog.mentions import Graph, Node, mentions
from kndb_harness.catalog.model import Relation
from kndb_harness.catalog.reading import READING_OPTIONS, USER_SCHEMAS
from kndb_harness.servers.cluster import Connection
from kndb_harness.sql.quoting import identifier, quoted
from kndb_harness.watching.queries import rows_of
from kndb_subjects.contract.server import ContractServer
from kndb_subjects.contract.terms import Actor

_MAX_ACTORS = 6
_STAND_IN = "app"
_ROLES = f"""
    WITH tables AS (SELECT oid, relowner FROM pg_class WHERE relkind IN ('r', 'p', 'v')
        AND relnamespace IN {USER_SCHEMAS})
    SELECT r.rolname::text, r.rolcanlogin,
           EXISTS (SELECT FROM tables WHERE pg_has_role(r.oid, relowner, 'MEMBER')),
           EXISTS (SELECT FROM pg_auth_members m JOIN pg_roles member ON member.oid = m.member
                   WHERE roleid = r.oid AND member.rolcanlogin AND NOT member.rolsuper)
    FROM pg_roles r WHERE NOT rolsuper AND rolname !~ '^pg_' AND EXISTS (
        SELECT FROM pg_roles self WHERE pg_has_role(r.oid, self.oid, 'MEMBER') AND (
            EXISTS (SELECT FROM tables t WHERE has_table_privilege(self.oid, t.oid, 'DELETE, TRUNCATE')
                        OR has_any_column_privilege(self.oid, t.oid, 'INSERT, UPDATE'))
            OR EXISTS (SELECT FROM pg_proc p WHERE prosecdef AND prorettype <> 'trigger'::regtype
                           AND pronamespace IN {USER_SCHEMAS}
                               AND has_function_privilege(self.oid, p.oid, 'EXECUTE'))))
    ORDER BY NOT r.rolcanlogin, r.oid
"""
_IDENTITY = re.compile(
    r"user|tenant|org|account|customer|client|actor|member|owner|company|team|jwt|claim|(^|[._])(id|uid|sub)$"
)


class Reading(NamedTuple):
    """A setting that the schema's code reads."""

    name: str
    reader: str
    value: str | None  # SQL for one that names somebody; None if it looks like a switch


class DraftServer(ContractServer):
    """It finds its actors in the schema that it has loaded."""

    passed_over: dict[str, str]  # roles that could be actors, and why they are not
    stand_in = ""  # SQL that makes an actor, if the schema has none

    def load(self) -> None:
        super().load()
        with self.connect(options=READING_OPTIONS) as admin:
            names = self._choose(admin.execute(_ROLES).fetchall()) or [self._make_stand_in(admin)]
        self.passed_over |= dict.fromkeys(names[_MAX_ACTORS:], "Each actor makes a run longer.")
        self.contract = dataclasses.replace(self.contract, actors=tuple(map(Actor, names[:_MAX_ACTORS])))

    def _choose(self, roles: list[tuple[str, bool, bool, bool]]) -> list[str]:
        """The actors, from the rows of `_ROLES`."""
        groups = [name for name, logs_in, _, has_members in roles if has_members and not logs_in]
        owners = [name for name, _, owns, _ in roles if owns]
        self.passed_over = dict.fromkeys(
            groups, "Another role is a member of it, and attacks with its rights."
        )
        names = [name for name, *_ in roles if name not in groups + owners]
        if not names and any(logs_in for _, logs_in, _, _ in roles):  # the application connects as the owner
            return [name for name in owners if name not in groups]
        self.passed_over |= dict.fromkeys(owners, "It owns tables, so it can drop their guards.")
        return names

    def _make_stand_in(self, admin: Connection) -> str:
        name, taken = _STAND_IN, {role for (role,) in admin.execute("SELECT rolname FROM pg_roles")}
        while name in taken:
            name += "_"
        schemas = admin.execute(f"SELECT quote_ident(nspname) FROM pg_namespace WHERE oid IN {USER_SCHEMAS}")
        self.stand_in = _stand_in(name, ", ".join(schema for (schema,) in schemas))
        admin.execute(self.stand_in)
        return name

    def settings(self) -> list[Reading]:
        found: dict[str, Reading] = {}
        for node in (node for node in self.graph.nodes if node not in self.shunned):
            for name in mentions(node.code).settings_read:
                if name not in found and ("." in name or name == "application_name"):
                    value = self._somebody(name) if _is_identity(name, node, self.graph) else None
                    found[name] = Reading(name, node.name, value)
        return list(found.values())

    def _somebody(self, setting: str) -> str:
        """A value that a column which is compared with the setting has, or else one of a likely type."""
        readers = [node for node in self.graph.nodes if setting in mentions(node.code).settings_read]
        with self.connect(options=READING_OPTIONS) as admin:
            for table, column in self._columns_compared_with(setting, readers):
                for (cell,) in rows_of(
                    admin, f"SELECT {column} FROM {table} WHERE {column} IS NOT NULL LIMIT 1"
                ):
                    return self.seeds.name_of(cell or "") or quoted(cell)
        code = " ".join(node.code for node in readers)
        if "uuid" in mentions(code).names:
            return quoted("00000000-0000-4000-8000-000000000001")
        return quoted("{}" if "json" in code else "1")

    def _columns_compared_with(self, setting: str, readers: list[Node]) -> Iterator[tuple[str, str]]:
        calls = "|".join([re.escape(setting), *(re.escape(node.name) + r"\(" for node in readers)])
        for table in self.graph.leading_to(readers):
            if isinstance(table, Relation) and table.is_table and table not in self.shunned:
                for column in table.columns:
                    if re.search(rf"\b{re.escape(column)}\b[^;]{{0,60}}?({calls})", table.code):
                        yield table.name, column


def _is_identity(name: str, reader: Node, graph: Graph) -> bool:
    """Whether the setting seems to say who is calling."""
    if "." not in name or _is_switch(name, graph):
        return False
    filters_rows = isinstance(reader, Relation) and not mentions(reader.code).near.get(name)
    return filters_rows or _IDENTITY.search(name.partition(".")[2]) is not None


def _is_switch(name: str, graph: Graph) -> bool:
    near = (cell.lower() for node in graph.nodes for cell in mentions(node.code).near.get(name, ()))
    is_compared_with_a_flag = not {"on", "off", "true", "false", "yes"}.isdisjoint(near)
    return is_compared_with_a_flag or re.search("skip|bypass|ignore|disable|allow", name) is not None


def login_for(reading: Reading) -> str:
    if reading.value and reading.value.startswith("'"):
        return f"SET {'.'.join(map(identifier, reading.name.split('.')))} = {reading.value}"
    return f"SELECT set_config({quoted(reading.name)}, {reading.value}, false)"


def _stand_in(role: str, schemas: str) -> str:
    return f"""\
-- The schema has no role that can write, so this one stands in for your application's.
-- Make its rights the same as those of the real one.
CREATE ROLE {role} LOGIN;
GRANT USAGE ON SCHEMA {schemas} TO {role};
GRANT SELECT, INSERT, UPDATE, DELETE ON ALL TABLES IN SCHEMA {schemas} TO {role};
GRANT USAGE ON ALL SEQUENCES IN SCHEMA {schemas} TO {role};
"""
