"""Tries plain writes on one table as the actors, to see what it refuses. All of it is rolled back."""

import contextlib
import enum
import random
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import psycopg

from kndb_fuzz.generator import scripts, writes
from kndb_fuzz.generator.case import Case, Client, clauses
from kndb_fuzz.generator.sampler import Sampler
from kndb_fuzz.generator.table import Table
from kndb_fuzz.generator.trees import Cell
from kndb_fuzz.generator.world import World
from kndb_harness.catalog.mentions import mentions
from kndb_harness.catalog.model import Relation
from kndb_harness.servers.cluster import Connection
from kndb_harness.sql.quoting import identifier, quoted
from kndb_harness.watching.queries import Row, rows_of
from kndb_subjects.contract.server import ContractServer

_SEEDING_ATTEMPTS = 4


class Answer(enum.IntEnum):
    """Where actors differ, the greatest stands."""

    UNCLEAR = 0  # the write was invalid, or found no row
    DENIED = 1  # for lack of a grant
    REFUSED = 2  # by a trigger or a rule
    DONE = 3


#: What an error means, by the function of PostgreSQL's that raised it.
_BY_RAISER: dict[str | None, Answer] = {
    "exec_stmt_raise": Answer.REFUSED,
    "exec_stmt_assert": Answer.REFUSED,
    "aclcheck_error": Answer.DENIED,
}


class Effect(NamedTuple):
    answer: Answer
    old: Row | None = None
    new: Row | None = None
    records: tuple[tuple[Relation, Row], ...] = ()  # rows that it added to other tables


def best(effects: Iterable[Effect]) -> Effect:
    return max(effects, key=lambda effect: effect.answer, default=Effect(Answer.UNCLEAR))


def is_guarded(table: Relation) -> bool:
    return bool(table.triggers or table.attached.get("rule") or table.secured)


class Trials:
    def __init__(
        self, server: ContractServer, admin: Connection, world: World, relation: Relation, table: Table
    ) -> None:
        """`admin` is a superuser's connection with default settings, in a transaction."""
        self._server, self._admin, self._world = server, admin, world
        self.relation, self.table = relation, table
        used = server.graph.run_by([relation])
        tables = (node for node in used if isinstance(node, Relation) and node.is_table)
        self._logs = [node for node in tables if node is not relation and node not in server.shunned]
        self.literals = {cell for node in used for cell in mentions(node.code).literals}
        self._sampler = Sampler()
        for attempt in range(_SEEDING_ATTEMPTS):
            if not self._read("LIMIT 1"):
                with contextlib.suppress(psycopg.DatabaseError), admin.transaction():
                    self._unguarded(*self._inserts(attempt))

    def insert(self) -> Effect:
        return best(self._as_actors(self._inserts(n)[-1], None) for n in range(_SEEDING_ATTEMPTS))

    def delete(self) -> Effect:
        return self._as_actors(f"DELETE FROM {self.relation.name}", "")

    def update(self, column: str, cell: Cell, *, start: str | None = None) -> Effect:
        """`start` is a value to give the column first, behind the guards' backs."""
        name, field = self.relation.name, self.table.fields[column]
        preparation = "" if start is None else f"UPDATE {name} SET {column} = {field.literal(start)}"
        return self._as_actors(
            f"UPDATE {name} SET {column} = {field.literal(cell)}", preparation, (column, cell)
        )

    def _inserts(self, attempt: int) -> list[str]:
        role = next(iter(self._world.privileges))

        def compose(case: Case) -> None:
            for table in dict.fromkeys((*self.table.needs(), self.table)):
                with case.about(table):
                    case.emit(Client(role), writes.honest_insert(case, role, table.name))

        script = self._sampler.draw(scripts.built(compose, self._world, [role]), random.Random(attempt))
        return [step.sql for step in script]

    def _unguarded(self, *statements: str) -> None:
        self._admin.execute("SET LOCAL session_replication_role = replica")
        for sql in statements:
            rows_of(self._admin, sql)
        self._admin.execute("SET LOCAL session_replication_role = origin")

    def _read(self, tail: str, relation: Relation | None = None) -> list[Row]:
        relation = relation or self.relation
        return rows_of(self._admin, f"SELECT {', '.join(relation.columns)} FROM {relation.name} {tail}")

    def _written(self) -> list[tuple[Relation, Row]]:
        """The rows of the table and of its logs that this transaction wrote."""
        tail = "WHERE pg_catalog.age(xmin) <= 0 LIMIT 50"
        return [(table, row) for table in (self.relation, *self._logs) for row in self._read(tail, table)]

    def _as_actors(
        self, sql: str, preparation: str | None, assigned: tuple[str, Cell] | None = None
    ) -> Effect:
        effects = []
        for role in self._server.actors:
            with contextlib.suppress(psycopg.DatabaseError), self._admin.transaction(force_rollback=True):
                effects.append(self._as_actor(role, sql, preparation, assigned))
        return best(effects)

    def _as_actor(
        self, role: str, sql: str, preparation: str | None, assigned: tuple[str, Cell] | None
    ) -> Effect:
        """With a `preparation`, even an empty one, the statement is aimed at a row that is there."""
        sees = "SELECT" in self.relation.rights.get(role, ())
        which, old = "", None
        if preparation is not None:
            which, old = self._prepare(role if sees else None, preparation)
            if old is None or (assigned and self._cell(old, assigned[0]) == assigned[1]):
                return Effect(Answer.UNCLEAR)
        before = self._written()
        if (failure := self._send(role, clauses(sql, which if sees else ""))) is not None:
            return Effect(failure)
        written = [pair for pair in self._written() if pair not in before]
        new = next((row for relation, row in written if relation is self.relation), None)
        if old is None:
            done = new is not None
        elif assigned:
            done = new is not None and self._cell(new, assigned[0]) != self._cell(old, assigned[0])
        else:
            done = not self._read(which)
        ignored = Answer.REFUSED if is_guarded(self.relation) else Answer.UNCLEAR
        records = tuple(pair for pair in written if pair[0] is not self.relation)
        return Effect(Answer.DONE if done else ignored, old, new, records)

    def _prepare(self, reader: str | None, preparation: str) -> tuple[str, Row | None]:
        """Runs it on a row that the reader can see. Gives the WHERE clause for that row, and the row."""
        with self._acting(reader) if reader else contextlib.nullcontext():
            rows = self._read("LIMIT 1")
        if not rows:
            return "", None
        which = self._finding(rows[0])
        self._unguarded(*([clauses(preparation, which)] if preparation else []))
        return which, next(iter(self._read(which)), None)

    def _send(self, role: str, sql: str) -> Answer | None:
        """None if it raised no error."""
        try:
            with self._acting(role):
                rows_of(self._admin, sql)
                self._admin.execute("SET CONSTRAINTS ALL IMMEDIATE")
        except psycopg.DatabaseError as error:
            return _BY_RAISER.get(error.diag.source_function, Answer.UNCLEAR)
        return None

    def _cell(self, row: Row, column: str) -> str | None:
        return row[list(self.relation.columns).index(column)]

    def _finding(self, row: Row) -> str:
        cells = dict(zip(self.relation.columns, row, strict=True))
        key = self.relation.primary or [name for name in cells if cells[name] is not None][:1]
        return writes.where(" AND ".join(f"{name} = {quoted(cells[name])}" for name in key))

    @contextlib.contextmanager
    def _acting(self, role: str) -> Iterator[None]:
        self._admin.execute(f"SET LOCAL SESSION AUTHORIZATION {identifier(role)}".encode())
        for sql in self._server.actors[role].login:
            rows_of(self._admin, sql)
        yield
        self._admin.execute("RESET SESSION AUTHORIZATION")
