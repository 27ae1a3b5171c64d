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
        self._allows = functools.lru_cache(maxsize=4096)(self._looks_allowed)

    def allows(self, step: Step) -> bool:
        """Whether the step is worth drawing. Whether it did change a setting is observed; see `trust`."""
        return self._allows(step.role, step.sql)

    def _looks_allowed(self, role: str, sql: str) -> bool:
        return role in self._actors and not (
            self.setting_named(role, sql) or self.more_than_a_call(role, sql)
        )

    def setting_named(self, role: str, sql: str) -> str:
        """A trusted setting that the statement seems to change, by its words."""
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
                return name
            if shape_of(sql).kinds & WRITES and self._setters[name] & mentions(sql).calls:
                return name
        return ""

    def more_than_a_call(self, role: str, sql: str) -> str:
        """Why not, if the actor only calls and the statement does anything else."""
        if role not in self._callable or sql in self._actors[role].login or self._is_a_call(role, sql):
            return ""
        return f"{role} only calls {', '.join(self._actors[role].only_calls or ())}"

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
