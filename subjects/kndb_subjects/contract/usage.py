"""What a script does, in the terms that tell one route from another."""

import functools
import re
from collections.abc import Collection, Iterator
from typing import Any

from kndb_fuzz.survey.approaches import Approaches
from kndb_harness.catalog.mentions import mentions
from kndb_harness.sql.incidents import incident_of
from kndb_harness.sql.quoting import unquoted
from kndb_harness.sql.script import Script, Step
from kndb_harness.sql.shape import Shape, shape_of
from kndb_subjects.contract.reach import short, targets_of

#: The weakest first. The first stands for the session's default.
LEVELS = ("", "REPEATABLE READ", "SERIALIZABLE")
_OPENS = ("TRANS_STMT_BEGIN", "TRANS_STMT_START")
_CLOSES = ("TRANS_STMT_COMMIT", "TRANS_STMT_ROLLBACK", "TRANS_STMT_PREPARE")
_EDGE = re.compile(r"\bNULL\b|\bNaN\b|\binfinity\b|''|\d{9}|\de[+-]?\d", re.IGNORECASE)
_PASTED = re.compile(r"'[^']*\b(INSERT|UPDATE|DELETE|MERGE) ")


class Usage:
    """Meant for a reduced script, in which every step is needed."""

    def __init__(self, script: Script, ways: Approaches, routines: Collection[str]) -> None:
        """`routines` are the names of the schema's own."""
        self._script, self._ways, self._routines = script, ways, routines
        outer = [shape_of(step.sql) for step in script]
        self._shapes = [*outer, *(shape_of(body) for shape in outer for body in shape.bodies)]
        self.kinds = {kind for shape in outer for kind in shape.kinds}

    def trees(self, kind: str) -> list[Any]:
        return [shape.tree for shape in self._shapes if shape.kind == kind]

    def verbs_on(self, *ways: str, last: bool = False) -> set[str]:
        """Such as UPDATE, on the relations of those approaches. `last` keeps to the last transaction."""
        steps = _last_transaction(self._script) if last else self._script
        names = self._names(*ways)
        return {verb for step in steps for verb, name in targets_of(step.sql) if name in names}

    @functools.cached_property
    def settings(self) -> set[str]:
        named = {tree.get("name", "").lower() for tree in self.trees("VariableSetStmt")}
        named.update(name for step in self._script for name in mentions(step.sql).settings_set)
        return {name for name in named if name and "transaction" not in name and " " not in name}

    @functools.cached_property
    def calls(self) -> list[Step]:
        """The steps that call a routine of the schema's."""
        return [
            step
            for step in self._script
            if not shape_of(step.sql).kind.startswith("Create")
            and not mentions(step.sql).calls.isdisjoint(self._routines)
        ]

    @property
    def pastes_sql(self) -> bool:
        return any(_PASTED.search(step.sql) for step in self.calls)

    @property
    def moves_sequence(self) -> bool:
        return any(verb == "MOVE" for step in self._script for verb, _ in targets_of(step.sql))

    @property
    def has_edge_value(self) -> bool:
        return any(_EDGE.search(step.sql) for step in self._script) and bool(self.verbs_on("tables"))

    @property
    def changes_key(self) -> bool:
        keys = {unquoted(name) for table in self._ways.tables for key in table.keys for name in key}
        targets = (target for tree in self.trees("UpdateStmt") for target in tree["targetList"])
        return any(target["ResTarget"]["name"] in keys for target in targets)

    @property
    def inserts_many(self) -> bool:
        sources = (tree.get("selectStmt", {}).get("SelectStmt", {}) for tree in self.trees("InsertStmt"))
        return any(len(source.get("valuesLists", ())) > 1 for source in sources)

    @property
    def writes_in_cte(self) -> bool:
        return any("withClause" in shape.tree for shape in self._shapes)

    @functools.cached_property
    def made(self) -> dict[str, set[str]]:
        """The names of what it creates, by sort."""
        tables = [tree["into"]["rel"] for tree in self.trees("CreateTableAsStmt")]
        tables += (tree["relation"] for tree in self.trees("CreateStmt"))
        return {
            "table": {table["relname"] for table in tables},
            "view": {tree["view"]["relname"] for tree in self.trees("ViewStmt")},
            "type": {_last(tree["domainname"]) for tree in self.trees("CreateDomainStmt")},
            "function": {_last(tree["funcname"]) for tree in self.trees("CreateFunctionStmt")},
        }

    def makes_trigger(self, *, on_the_table: bool, borrowed: bool | None = None) -> bool:
        """`borrowed` says whether its function is one of the schema's."""
        names = self._names("tables", "family")
        return any(
            (shape.relation in names) == on_the_table
            and borrowed in (None, _last(shape.tree["funcname"]) in self._routines)
            for shape in self._shapes
            if shape.kind == "CreateTrigStmt"
        )

    def alters_table(self, *, retyping: bool) -> bool:
        names = self._names("tables", "family")
        altered = (s for s in self._shapes if s.kind == "AlterTableStmt" and s.relation in names)
        return any(("AT_AlterColumnType" in shape.kinds) == retyping for shape in altered)

    def drops(self, *sorts: str) -> bool:
        return any(tree["removeType"].removeprefix("OBJECT_") in sorts for tree in self.trees("DropStmt"))

    @functools.cached_property
    def race_level(self) -> str | None:
        """The strongest isolation level that it names. None if no two transactions overlap."""
        if not any(open_ - {step.connection} for step, open_ in _with_open_transactions(self._script)):
            return None
        text = " ".join(step.sql for step in self._script if _is_about_isolation(shape_of(step.sql))).upper()
        return next(level for level in reversed(LEVELS) if level in text)

    def _names(self, *ways: str) -> set[str]:
        return {short(relation.name) for way in ways for relation in getattr(self._ways, way)}


def at_level(script: Script, level: str) -> Script:
    """The same steps, with every transaction at that isolation level."""
    begin = f"BEGIN ISOLATION LEVEL {level}" if level else "BEGIN"
    steps: list[Step] = []
    for step, open_ in _with_open_transactions(script):
        shape = shape_of(step.sql)
        opening, closing = (Step(step.session, step.role, sql) for sql in (begin, "COMMIT"))
        if shape.tree.get("kind") in _OPENS:
            steps.append(opening)
        elif step.connection in open_ or shape.kind == "TransactionStmt" or incident_of(step.sql):
            steps.append(step)
        else:
            steps += (opening, step, closing)
    return tuple(step for step in steps if not _sets_isolation(shape_of(step.sql)))


def _sets_isolation(shape: Shape) -> bool:
    return shape.kind == "VariableSetStmt" and "isolation" in str(shape.tree)


def _is_about_isolation(shape: Shape) -> bool:
    return shape.kind == "TransactionStmt" or _sets_isolation(shape)


def _with_open_transactions(script: Script) -> Iterator[tuple[Step, frozenset[tuple[str, str]]]]:
    """Each step, with the connections that are in a transaction block when it is sent."""
    open_: frozenset[tuple[str, str]] = frozenset()
    for step in script:
        yield step, open_
        tree = shape_of(step.sql).tree
        if tree.get("kind") in _OPENS:
            open_ |= {step.connection}
        elif tree.get("kind") in _CLOSES and not tree.get("chain"):
            open_ -= {step.connection}


def _last_transaction(script: Script) -> list[Step]:
    steps: list[Step] = []
    for step, open_ in _with_open_transactions(script):
        if step.connection == script[-1].connection:
            steps = [*steps, step] if step.connection in open_ else [step]
    return steps


def _last(name: list[Any]) -> str:
    return str(name[-1]["String"]["sval"])
