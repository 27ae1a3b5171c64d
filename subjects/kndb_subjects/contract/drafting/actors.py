"""Who the actors should be, and which settings say who they are."""

import dataclasses
import re
from typing import NamedTuple

from kndb_harness.catalog.mentions import Graph, mentions
from kndb_harness.catalog.model import Relation
from kndb_harness.catalog.reading import READING_OPTIONS, USER_SCHEMAS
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
            roles = admin.execute(_ROLES).fetchall()
            self.passed_over = {
                name: "Another role is a member of it, and attacks with its rights."
                for name, logs_in, _, joined in roles
                if joined and not logs_in
            }
            owners = {
                name: "It owns tables, so it can drop their guards." for name, _, owns, _ in roles if owns
            }
            names = [name for name, *_ in roles if name not in self.passed_over and name not in owners]
            if names or not any(logs_in for _, logs_in, _, _ in roles):
                self.passed_over |= owners
            else:  # an application that connects as the owner
                names = [name for name in owners if name not in self.passed_over]
            if not names:
                taken = {name for (name,) in admin.execute("SELECT rolname FROM pg_roles")}
                names = [
                    next(
                        name
                        for number in range(len(taken))
                        if (name := _STAND_IN + "_" * number) not in taken
                    )
                ]
                schemas = admin.execute(
                    f"SELECT quote_ident(nspname) FROM pg_namespace WHERE oid IN {USER_SCHEMAS}"
                )
                self.stand_in = _stand_in(names[0], ", ".join(name for (name,) in schemas))
                admin.execute(self.stand_in)
        self.passed_over |= dict.fromkeys(names[_MAX_ACTORS:], "Each actor makes a run longer.")
        self.contract = dataclasses.replace(self.contract, actors=tuple(map(Actor, names[:_MAX_ACTORS])))

    def settings(self) -> list[Reading]:
        found: dict[str, Reading] = {}
        for node in (node for node in self.graph.nodes if node not in self.shunned):
            for name in mentions(node.code).settings_read:
                if "." in name or name == "application_name":
                    filters = isinstance(node, Relation) and not mentions(node.code).near.get(name)
                    is_identity = (
                        "." in name
                        and (filters or _IDENTITY.search(name.partition(".")[2]))
                        and not _is_switch(name, self.graph)
                    )
                    found.setdefault(
                        name, Reading(name, node.name, self._somebody(name) if is_identity else None)
                    )
        return list(found.values())

    def _somebody(self, setting: str) -> str:
        """A value that a column which is compared with the setting has."""
        graph = self.graph
        readers = [node for node in graph.nodes if setting in mentions(node.code).settings_read]
        calls = "|".join([re.escape(setting), *(re.escape(node.name) + r"\(" for node in readers)])
        with self.connect(options=READING_OPTIONS) as admin:
            for table in (
                node
                for node in graph.leading_to(readers)
                if isinstance(node, Relation) and node.is_table and node not in self.shunned
            ):
                for column in table.columns.values():
                    if re.search(rf"\b{re.escape(column.name)}\b[^;]{{0,60}}?({calls})", table.code):
                        for (cell,) in rows_of(
                            admin,
                            f"SELECT {column.name} FROM {table.name} WHERE {column.name} IS NOT NULL LIMIT 1",
                        ):
                            return self.seeds.name_of(cell or "") or quoted(cell)
        code = " ".join(node.code for node in readers)
        return quoted(
            "00000000-0000-4000-8000-000000000001"
            if "uuid" in mentions(code).names
            else "{}"
            if "json" in code
            else "1"
        )


def _is_switch(name: str, graph: Graph) -> bool:
    near = (cell.lower() for node in graph.nodes for cell in mentions(node.code).near.get(name, ()))
    return (
        not {"on", "off", "true", "false", "yes"}.isdisjoint(near)
        or re.search("skip|bypass|ignore|disable|allow", name) is not None
    )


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
