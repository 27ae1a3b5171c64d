"""One script in the making: its choices, its steps so far, and the objects that those have created."""

import contextlib
import functools
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

from hypothesis import strategies as st
from pglast import ast

from kndb_fuzz.trees import printed, shared_tree
from kndb_harness.script import MAIN, Step

T = TypeVar("T")
_below = functools.cache(lambda count: st.integers(0, count - 1))
_CHANCES = 64


class Actor(NamedTuple):
    role: str
    session: str = MAIN


class Statement(NamedTuple):
    tree: Any  # or, for one that recurs unchanged, its SQL, which is parsed and printed only once
    copy_data: str | bytes | None = None


class Case:
    """Every choice is a Hypothesis draw whose smallest value is the plainest option."""

    def __init__(self, draw: st.DrawFn, roles: Sequence[str], *, first_name: int = 0) -> None:
        self._draw = draw
        self._names = first_name
        self._habits: dict[str, Any] = {}
        self.roles = tuple(roles)
        self.steps: list[Step] = []
        #: Names by (sort of object, scope), where the scope is the role or the table that has them.
        self.objects: defaultdict[tuple[str, str], list[str]] = defaultdict(list)
        #: Columns that a schema change has named. Later writes lean toward them.
        self.touched_columns: list[str] = []
        self.rows_made = 0
        #: While set, rows are mostly ones that should be accepted, since a refusal ends a transaction.
        self.careful = False
        #: While set, every row is for this entity.
        self.entity: str | None = None
        self.depth = 0

    def below(self, count: int) -> int:
        return self._draw(_below(count)) if count > 1 else 0

    def pick(self, options: Sequence[T]) -> T:
        return options[self.below(len(options))]

    def chance(self, probability: float) -> bool:
        return probability > 0 and self.below(_CHANCES) >= _CHANCES * (1 - probability)

    def habit(self, name: str, choose: Callable[[], T]) -> T:
        """A choice made once for the whole script.

        This is swarm testing: a script that keeps to a few values and forms makes them meet, where one
        that draws everything afresh would scatter.
        """
        if name not in self._habits:
            self._habits[name] = choose()
        habit: T = self._habits[name]
        return habit

    def favourite(self, name: str, options: Sequence[T], count: int = 2) -> T:
        """One of the few options that this script keeps to."""
        return self.pick(self.habit(name, lambda: [self.pick(options) for _ in range(count)]))

    def name(self, prefix: str) -> str:
        self._names += 1
        return f"{prefix}{self._names}"

    def emit(self, actor: Actor, statement: str | ast.Node | Statement) -> None:
        tree, data = statement if isinstance(statement, Statement) else (statement, None)
        sql = _normalised(tree) if isinstance(tree, str) else printed(tree)
        self.steps.append(Step(actor.session, actor.role, sql, data))

    @contextlib.contextmanager
    def aside(self) -> Iterator[list[Step]]:
        """Collects the steps emitted inside, for the caller to place."""
        outer, self.steps = self.steps, []
        try:
            yield self.steps
        finally:
            self.steps = outer


@functools.lru_cache(maxsize=4096)
def _normalised(sql: str) -> str:
    return printed(shared_tree(sql))
