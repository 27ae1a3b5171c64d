"""One script in the making: its choices, its steps so far, and the objects that those have created."""

import contextlib
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextvars import ContextVar
from typing import Any, NamedTuple, TypeVar

from hypothesis import strategies as st
from pglast import ast

from kndb_fuzz.generator.odds import IN_STORAGE, MOSTLY, SOMETIMES
from kndb_fuzz.generator.table import Row, Table
from kndb_fuzz.generator.trees import Cell, printed, tree_of
from kndb_fuzz.generator.world import Action, Privileges, World
from kndb_harness.sql.quoting import identifier
from kndb_harness.sql.script import MAIN, Step

T = TypeVar("T")
_BLOCK = 64  # bytes
_BYTES = st.binary(min_size=_BLOCK, max_size=_BLOCK)
#: Set while Hypothesis reads its choices from bytes that we give it. It then makes a number of a whole block
#: in one step, where it makes a string a byte at a time. Left to itself, it would favour small numbers.
FED_BYTES = ContextVar("fed_bytes", default=False)
_NUMBER = st.integers(0, 256**_BLOCK - 1)
_CHANCES = 64
_GAPS = re.compile(r"""('[^']*'|"[^"]*"|(\$\w*\$).*?\2)|  +""", re.DOTALL)


class Client(NamedTuple):
    role: str
    session: str = MAIN


class Statement:
    """A write. Most are run as they stand, so the text is parsed only for a wrapper that wants the tree."""

    def __init__(self, tree: Any, copy_data: str | bytes | None = None) -> None:
        self._source, self.copy_data = tree, copy_data

    @property
    def tree(self) -> Any:
        if isinstance(self._source, str):
            self._source = tree_of(self._source)
        return self._source

    @property
    def sql(self) -> str:
        return self._source if isinstance(self._source, str) else printed(self._source)


def clauses(*parts: str | None) -> str:
    return " ".join(filter(None, parts))


def weighted(weights: Mapping[T, int]) -> tuple[T, ...]:
    """Options for `Case.pick`, each as often as its weight."""
    return tuple(option for option, weight in weights.items() for _ in range(weight))


class Case:
    """Every choice comes from bytes that Hypothesis draws, and zeros give the plainest option."""

    def __init__(self, draw: st.DrawFn, world: World, roles: Sequence[str], *, first_name: int = 0) -> None:
        self._draw = draw
        self._bytes: Iterator[int] = iter(())
        self._names = first_name
        self._entered: set[Client] = set()
        self._choices: dict[str, Any] = {}
        self.world = world
        self.roles = tuple(roles)
        #: The table that writes are for. Tables that the script makes are shaped like it.
        self.table = world.main
        #: The table that the script is meant to harm, if it has one aim.
        self.goal: Table | None = None
        #: Its number in a series of scripts that go through some options in order.
        self.turn: int | None = None
        #: Who is acting.
        self.role = self.roles[0]
        #: Rows that the script has inserted, by table.
        self.inserted: defaultdict[str, list[Row]] = defaultdict(list)
        self.steps: list[Step] = []
        #: Names by (sort of object, scope), where the scope is the role or the table that has them.
        self.objects: defaultdict[tuple[str, str], list[str]] = defaultdict(list)
        #: Columns that a schema change has named. Later writes lean toward them.
        self.touched_columns: list[str] = []
        self.rows_made = 0
        #: While set, rows are mostly ones that should be accepted, since a refusal ends a transaction.
        self.careful = False
        #: While set, rows often claim what their writer should be refused.
        self.daring = False
        #: While set, every row has this value in the table's anchor.
        self.anchored: Cell = None
        #: While set, rows keep to few keys, and take values next to one another's.
        self.crowded = False
        #: How many rows a large state has given the table.
        self.extent = 0
        #: How deep in wrappers the statement being made is.
        self.depth = 0
        #: The actions that the body of nested code is drawn from.
        self.bodies: tuple[Action, ...] = ()

    def below(self, count: int) -> int:
        if count <= 1:
            return 0
        # One byte is fair enough for a few options, and exactly so for a chance.
        if count <= 16 or count == _CHANCES:
            return self._byte() % count
        return (self._byte() << 8 | self._byte()) % count

    def _byte(self) -> int:
        if (byte := next(self._bytes, None)) is None:
            is_fed = FED_BYTES.get()
            self._bytes = iter(self._draw(_NUMBER).to_bytes(_BLOCK) if is_fed else self._draw(_BYTES))
            return next(self._bytes)
        return byte

    def pick(self, options: Sequence[T]) -> T:
        return options[self.below(len(options))]

    def in_turn(self, options: Sequence[T]) -> T:
        """In a series of scripts, each option gets its share. In any other script it is `pick`."""
        if self.turn is None:
            return self.pick(options)
        distinct = [option for at, option in enumerate(options) if option not in options[:at]]
        return distinct[self.turn % len(distinct)]

    def some(self, options: Sequence[T], most: int) -> list[T]:
        """So many in a row. In a series of scripts, each goes on where the last one stopped."""
        if not options:
            return []
        first = self.below(len(options)) if self.turn is None else self.turn * most % len(options)
        return [*options[first:], *options[:first]][:most]

    def chance(self, probability: float) -> bool:
        return probability > 0 and self.below(_CHANCES) >= _CHANCES * (1 - probability)

    def once(self, name: str, choose: Callable[[], T]) -> T:
        """A choice made once for the whole script.

        This is swarm testing: a script that keeps to a few values and forms makes them meet, where one
        that draws everything afresh would scatter.
        """
        if name not in self._choices:
            self._choices[name] = choose()
        choice: T = self._choices[name]
        return choice

    def trait(self, name: str, odds: float) -> bool:
        """A chance that is taken once for the whole script."""
        return self.once(name, lambda: self.chance(odds))

    def settled(self, name: str, options: Sequence[T]) -> T:
        """An option that is picked once for the whole script."""
        return self.once(name, lambda: self.pick(options))

    def favourite(self, name: str, options: Sequence[T], count: int = 2) -> T:
        """One of the few options that this script keeps to."""
        return self.pick(self.once(name, lambda: [self.pick(options) for _ in range(count)]))

    def mostly_favourite(self, name: str, options: Sequence[T]) -> T:
        return self.pick(options) if self.chance(SOMETIMES) else self.favourite(name, options)

    def name(self, prefix: str) -> str:
        self._names += 1
        return f"{prefix}{self._names}"

    def emit(self, actor: Client, statement: str | ast.Node | Statement) -> None:
        """A step that the world does not allow its role is left out."""
        if isinstance(statement, Statement):
            step = Step(actor.session, actor.role, statement.sql, statement.copy_data)
        else:
            sql = _tidied(statement) if isinstance(statement, str) else printed(statement)
            step = Step(actor.session, actor.role, sql)
        self.steps += filter(self.world.allows, (*self._entrance(actor), step))

    def _entrance(self, actor: Client) -> list[Step]:
        """A role that must become another to do anything mostly does so as it connects."""
        privileges = self.world.privileges.get(actor.role)
        if not (privileges and privileges.uninherited) or actor in self._entered:
            return []
        self._entered.add(actor)
        becomes = self.trait(f"{actor.role} becomes another", MOSTLY)
        other = self.settled(f"role of {actor.role}", privileges.uninherited) if becomes else ""
        return [Step(actor.session, actor.role, f"SET ROLE {identifier(other)}")] if other else []

    def resend(self, steps: Iterable[Step], session: str = MAIN) -> None:
        """Steps of another script, as they were."""
        for step in steps:
            self.emit(Client(step.role, session), Statement(step.sql, step.copy_data))

    def privileges(self, actor: Client) -> Privileges:
        return self.world.privileges[actor.role]

    def owner(self) -> str | None:
        """The first attacker that owns the table and is free to change it."""
        owners = (role for role in self.roles if self.table.may(role, "OWN"))
        return next((role for role in owners if not self.world.privileges[role].only_calls), None)

    def can_remake(self) -> bool:
        """Whether a table that is made in this one's place has its rules, because its access method has."""
        return self.world.mix == IN_STORAGE and self.table in self.world.watched

    def lookalikes(self, actor: Client) -> list[str]:
        """The tables that the role has made in this one's shape."""
        return self.objects[f"table like {self.table.name}", actor.role]

    def own_name(self, actor: Client, prefix: str) -> str:
        """A name for a new table, function or type, in a schema where the role may put one."""
        schema = (*self.privileges(actor).schemas, "pg_temp")[0]
        return f"{schema}.{self.name(prefix)}".removeprefix("public.")

    def known(self, sort: str, table: str) -> list[str]:
        """The objects of this sort on a table: those that it came with, and those that the script made."""
        if (sort, table) not in self.objects and table == self.table.name:
            given = self.table.keys if sort == "unique key" else self.table.attached.get(sort, ())
            self.objects[sort, table] += given
        return self.objects[sort, table]

    @contextlib.contextmanager
    def about(self, table: Table) -> Iterator[None]:
        outer, self.table = self.table, table
        try:
            yield
        finally:
            self.table = outer

    @contextlib.contextmanager
    def aside(self) -> Iterator[list[Step]]:
        """Collects the steps emitted inside, for the caller to place."""
        outer, self.steps = self.steps, []
        try:
            yield self.steps
        finally:
            self.steps = outer


def _tidied(sql: str) -> str:
    """Less the spaces that a template's empty slots leave."""
    return (_GAPS.sub(lambda found: found[1] or " ", sql) if "  " in sql else sql).strip()
