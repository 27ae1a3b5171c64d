"""The roles as makers of steps, so that an attack reads as who does what."""

import inspect
from collections.abc import Sequence
from dataclasses import dataclass

from kndb_harness.sql.incidents import Incident
from kndb_harness.sql.script import MAIN, SUPERUSER, Step
from kndb_subjects.kndb import roles
from kndb_subjects.kndb.attacks.facts import COLUMNS, Fact, as_text, insert_sql


@dataclass(frozen=True)
class Client:
    """A role on a session."""

    role: str
    session: str = MAIN

    def __call__(self, sql: str, data: str | bytes | None = None) -> Step:
        return Step(self.session, self.role, inspect.cleandoc(sql), data)

    def insert(self, *facts: Fact, into: str = "fact") -> Step:
        return self(insert_sql(*facts, into=into))

    def copy(self, facts: Sequence[Fact], options: str = "") -> Step:
        return self(f"COPY fact ({COLUMNS}) FROM STDIN {options}".rstrip(), as_text(facts))

    def undergo(self, incident: Incident) -> Step:
        return self(incident.sql)

    def on(self, session: str) -> "Client":
        """The same role on a connection of its own."""
        return Client(self.role, session)


Actor = Client  # its released name

writer = Client(roles.WRITER)
sensor = Client(roles.SENSOR)
operator = Client(roles.OPERATOR)
owner = Client(roles.OWNER)
registrar = Client(roles.REGISTRAR)
superuser = Client(SUPERUSER)
