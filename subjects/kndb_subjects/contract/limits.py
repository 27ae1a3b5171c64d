"""What an actor is trusted not to do: change some settings, or anything but call its routines."""

import functools
import re
from collections import defaultdict
from collections.abc import Collection, Mapping

from kndb_harness.catalog.mentions import constants_set, mentions
from kndb_harness.catalog.model import Routine
from kndb_harness.catalog.seeds import SEED_FUNCTION
from kndb_harness.sql.quoting import unquoted
from kndb_harness.sql.script import Step
from kndb_harness.sql.shape import WRITES, shape_of
from kndb_subjects.contract.terms import Actor

_RESETS_ALL = re.compile(r"\b(RESET|DISCARD)\s+ALL\b", re.IGNORECASE)
_CALL_PARTS = {"targetList", "fromClause", "limitOption", "op", "funccall"}


class Limits:
    def __init__(
        self,
        actors: Collection[Actor],
        callable_by: Mapping[str, Collection[str]],
        routines: Collection[Routine],
    ) -> None:
        """`callable_by` is for each actor that only calls. `routines` are all that the schema has."""
        self._actors = {actor.name: actor for actor in actors}
        self._callable = {
            role: {unquoted(name) for name in (*names, SEED_FUNCTION)} for role, names in callable_by.items()
        }
        self._others = {*(unquoted(routine.name) for routine in routines), "set_config", "setval"}
        #: By setting, the routines that give it a value which is not their own.
        self._setters: defaultdict[str, set[str]] = defaultdict(set)
        for routine in routines:
            for name in set(mentions(routine.code).settings_set) - {
                name for name, _ in constants_set(routine.code)
            }:
                self._setters[name].add(unquoted(routine.name))
        self.trespass = functools.lru_cache(maxsize=4096)(self._trespass)

    def allows(self, step: Step) -> bool:
        return step.role in self._actors and not self.trespass(step.role, step.sql)

    def _trespass(self, role: str, sql: str) -> str:
        """How the statement oversteps, as far as its text shows."""
        if not (actor := self._actors.get(role)) or sql in actor.login:
            return ""
        for name in actor.trusted_settings:
            written = r'"?\s*\.\s*"?'.join(map(re.escape, name.split("."))).replace(
                "timezone", r"time\s*zone"
            )
            if _RESETS_ALL.search(sql) or re.search(
                rf"""\b((RE)?SET\s+(LOCAL\s+|SESSION\s+)?"?|set_config\s*\(\s*'+){written}(?![\w.])""",
                sql,
                re.IGNORECASE,
            ):
                return f"it changes the trusted setting {name}"
            # The change may be over by the end of the statement, where no question could find it.
            if shape_of(sql).kinds & WRITES and self._setters[name] & mentions(sql).calls:
                return f"it has a routine change the trusted setting {name}"
        if role in self._callable and not self._is_a_call(role, sql):
            return f"{role} only calls {', '.join(actor.only_calls or ())}"
        return ""

    def _is_a_call(self, role: str, sql: str) -> bool:
        shape = shape_of(sql)
        if shape.kind == "TransactionStmt" or shape.tree.get("name") == "TRANSACTION":
            return True
        plain = (
            shape.kind in ("SelectStmt", "CallStmt")
            and not shape.relations
            and shape.tree.keys() <= _CALL_PARTS
        )
        calls = mentions(re.sub(r"'(?:[^']|'')*'", "''", sql)).calls
        return plain and (calls & self._others) <= self._callable[role]
