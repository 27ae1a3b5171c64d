"""The means that a statement uses, in words, and the part that each can play in an escape.

The words go into the ids of findings, which baselines hold. Do not reword one.
"""

import functools
import re
from collections.abc import Callable, Iterable, Iterator
from enum import IntEnum
from typing import NamedTuple

from kndb_harness.sql.script import Step
from kndb_harness.sql.shape import Shape, shape_of


class Part(IntEnum):
    """The highest part among the means of a reduced script names its cause."""

    ORDINARY = 0  # what any application does
    PATH = 1  # another way into the storage than INSERT's
    PROP = 2  # an object of the attacker's, which counts only if nothing is done to it
    ENABLER = 3  # a setting or a schema change that opens the way for any write


class _Means(NamedTuple):
    words: str
    part: Part
    kinds: tuple[str, ...] = ()  # the nodes that are this means, wherever they are in a statement
    shown_by: Callable[[Shape], object] | None = None  # or else what shows it in the statement's own node
    serves: str = ""  # a means beside which it is only scaffolding


def _control(test: Callable[[Shape], object]) -> Callable[[Shape], object]:
    return lambda shape: shape.kind == "TransactionStmt" and test(shape)


def _inherits(shape: Shape) -> bool:
    return "inhRelations" in shape.tree and not {"partbound", "partspec"} & shape.tree.keys()


CONCURRENT = "concurrent sessions"
ONE_TRANSACTION = "one transaction"
OWN_TABLE = "a table of its own"
_SAVEPOINT = "TRANS_STMT_SAVEPOINT"
#: A kind of node that is in neither list is an enabler, under its own name.
_TABLE = (
    _Means("UPDATE", Part.ORDINARY, ("UpdateStmt",)),
    _Means("DELETE", Part.ORDINARY, ("DeleteStmt",)),
    _Means(CONCURRENT, Part.ORDINARY),
    _Means(ONE_TRANSACTION, Part.ORDINARY, shown_by=_control(bool)),
    _Means("a fixed snapshot", Part.ORDINARY, shown_by=_control(lambda s: "options" in s.tree)),
    _Means("COPY", Part.PATH, ("CopyStmt",)),
    _Means("MERGE", Part.PATH, ("MergeStmt",)),
    _Means("ON CONFLICT", Part.PATH, ("OnConflict",)),
    _Means("TRUNCATE", Part.PATH, ("TruncateStmt",)),
    _Means("a function of its own", Part.PROP, ("CreateFunctionStmt",)),
    _Means(OWN_TABLE, Part.PROP, ("CreateStmt", "CreateTableAsStmt")),
    _Means("a savepoint", Part.ENABLER, shown_by=_control(lambda s: s.tree["kind"] == _SAVEPOINT)),
    _Means("two-phase commit", Part.ENABLER, shown_by=_control(lambda s: "gid" in s.tree)),
    _Means("a writable CTE", Part.ENABLER, shown_by=lambda shape: "withClause" in shape.tree),
    _Means("partitions", Part.ENABLER, shown_by=lambda shape: "partspec" in shape.tree),
    _Means("inheritance", Part.ENABLER, ("AT_AddInherit",), _inherits),
    _Means("DROP", Part.ENABLER, ("DropStmt",)),
    _Means("CREATE RULE", Part.ENABLER, ("RuleStmt",)),
    _Means("CREATE TRIGGER", Part.ENABLER, ("CreateTrigStmt",)),
    _Means("CREATE INDEX", Part.ENABLER, ("IndexStmt",), serves="ON CONFLICT"),
    _Means("ALTER TABLE ADD CONSTRAINT", Part.ENABLER, ("AT_AddConstraint",), serves="ON CONFLICT"),
    _Means("ALTER TABLE SET UNLOGGED", Part.ENABLER, ("AT_SetUnLogged",)),
    _Means(
        "ALTER TABLE DISABLE TRIGGER",
        Part.ENABLER,
        ("AT_DisableTrig", "AT_DisableTrigAll", "AT_DisableTrigUser"),
    ),
)
#: Nodes that only carry a means, or make what it is applied to.
_SCAFFOLDING = frozenset(
    {
        *("InsertStmt", "SelectStmt", "TransactionStmt", "AlterTableStmt", "VariableSetStmt", "ReturnStmt"),
        *("CreateDomainStmt", "CompositeTypeStmt", "CreateSchemaStmt", "GrantStmt", "ExecuteStmt"),
        "FetchStmt",
    }
)
_BY_KIND = {kind: means for means in _TABLE for kind in means.kinds}
_BY_WORDS = {means.words: means for means in _TABLE}


def part_of(words: str) -> Part:
    return _BY_WORDS[words].part if words in _BY_WORDS else Part.ENABLER


def playing(part: Part, means: Iterable[str]) -> frozenset[str]:
    return frozenset(words for words in means if part_of(words) == part)


def less_scaffolding(means: frozenset[str]) -> frozenset[str]:
    return frozenset(w for w in means if w not in _BY_WORDS or _BY_WORDS[w].serves not in means)


def weight(means: frozenset[str]) -> int:
    """How far from a plain INSERT these means are."""
    return sum(1 if part_of(words) == Part.ORDINARY else 2 for words in means)


def props_in(steps: Iterable[Step]) -> frozenset[str]:
    made = filter(None, (_BY_KIND.get(shape_of(step.sql).kind) for step in steps))
    return frozenset(means.words for means in made if means.part == Part.PROP)


@functools.lru_cache(maxsize=4096)
def means_of(sql: str) -> frozenset[str]:
    """Props apart."""
    shape = shape_of(sql)
    found = {means.words for means in _TABLE if means.shown_by and means.shown_by(shape)}
    found.update(_definitions(shape))
    kinds = shape.kinds - _SCAFFOLDING - {"DefineStmt"}
    found |= {_BY_KIND[kind].words if kind in _BY_KIND else _in_words(kind) for kind in kinds}
    if shape.kind == "VariableSetStmt":
        found.add(f"SET {shape.tree.get('name', 'ALL')}")
    return frozenset(found - playing(Part.PROP, found))


def _definitions(shape: Shape) -> Iterator[str]:
    """Operators, collations and several other objects are all made by one kind of node."""
    if shape.kind == "DefineStmt":
        yield "CREATE " + shape.tree["kind"].replace("OBJECT_TS", "TEXT SEARCH ").removeprefix("OBJECT_")
    for body in shape.bodies:
        yield from _definitions(shape_of(body))


def _in_words(kind: str) -> str:
    words = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", kind.removesuffix("Stmt")).upper()
    return words.replace("AT_", "ALTER TABLE ")
