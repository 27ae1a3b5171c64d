"""The techniques that a statement uses, read from its syntax tree.

Their labels go into the ids of findings, which baselines hold. Do not reword one.
"""

import functools
import re
from collections.abc import Iterable, Iterator
from enum import Enum, auto
from typing import Self

from kndb_harness.sql.script import Step
from kndb_harness.sql.shape import Shape, shape_of


class Category(Enum):
    """The last of these that a reduced script uses names its cause."""

    ORDINARY = auto()  # what any application does
    WRITE_PATH = auto()  # another way into the storage than INSERT's
    OWN_OBJECT = auto()  # an object of the attacker's, which counts only if nothing is done to it
    ENABLER = auto()  # a setting or a schema change that opens the way for any write


class Technique(str):
    """Like a member of a StrEnum, it is compared and stored as its label. Unlike one, the set is open."""

    category: Category
    general: "Technique"  # the same without the name of an object or a setting

    def __new__(cls, label: str, category: Category = Category.ENABLER) -> Self:
        technique = super().__new__(cls, label)
        technique.category, technique.general = category, technique
        return technique

    def of(self, name: str) -> "Technique":
        """This technique, applied to one object or setting."""
        particular = Technique(f"{self} {name}", self.category)
        particular.general = self
        return particular


Techniques = frozenset[Technique]

UPDATE = Technique("UPDATE", Category.ORDINARY)
CONCURRENT = Technique("concurrent sessions", Category.ORDINARY)
ONE_TRANSACTION = Technique("one transaction", Category.ORDINARY)
FIXED_SNAPSHOT = Technique("a fixed snapshot", Category.ORDINARY)
COPY = Technique("COPY", Category.WRITE_PATH)
MERGE = Technique("MERGE", Category.WRITE_PATH)
UPSERT = Technique("ON CONFLICT", Category.WRITE_PATH)
TRUNCATE = Technique("TRUNCATE", Category.WRITE_PATH)
OWN_TABLE = Technique("a table of its own", Category.OWN_OBJECT)
SAVEPOINT = Technique("a savepoint")
WRITABLE_CTE = Technique("a writable CTE")
INHERITANCE = Technique("inheritance")
SET = Technique("SET")
CALL = Technique("CALL")
WRITE_TO = Technique("a write to")
_DISABLING = Technique("ALTER TABLE DISABLE TRIGGER")
_INDEX, _CONSTRAINT = Technique("CREATE INDEX"), Technique("ALTER TABLE ADD CONSTRAINT")

#: By the kind of node. One that is neither here nor in `_NEUTRAL_NODES` is an enabler under its own name.
_BY_NODE = {
    "UpdateStmt": UPDATE,
    "DeleteStmt": Technique("DELETE", Category.ORDINARY),
    "CopyStmt": COPY,
    "MergeStmt": MERGE,
    "OnConflict": UPSERT,
    "TruncateStmt": TRUNCATE,
    "CreateFunctionStmt": Technique("a function of its own", Category.OWN_OBJECT),
    "CreateStmt": OWN_TABLE,
    "CreateTableAsStmt": OWN_TABLE,
    "RuleStmt": Technique("CREATE RULE"),
    "CreateTrigStmt": Technique("CREATE TRIGGER"),
    "IndexStmt": _INDEX,
    "AT_AddConstraint": _CONSTRAINT,
    "AT_AddInherit": INHERITANCE,
    "AT_SetUnLogged": Technique("ALTER TABLE SET UNLOGGED"),
    **dict.fromkeys(("AT_DisableTrig", "AT_DisableTrigAll", "AT_DisableTrigUser"), _DISABLING),
}
#: Nodes that only wrap a technique, or make what it is applied to.
_NEUTRAL_NODES = {
    *("InsertStmt", "SelectStmt", "TransactionStmt", "AlterTableStmt", "VariableSetStmt", "ReturnStmt"),
    *("CreateDomainStmt", "CompositeTypeStmt", "CreateSchemaStmt", "GrantStmt", "ExecuteStmt"),
    *("FetchStmt", "DefineStmt"),
}
_BY_LABEL = {str(known): known for known in (*_BY_NODE.values(), CONCURRENT, ONE_TRANSACTION, FIXED_SNAPSHOT)}


def from_labels(labels: Iterable[str]) -> Techniques:
    """The techniques of a stored cause."""
    return frozenset(_BY_LABEL.get(label) or Technique(label) for label in labels)


def in_category(category: Category, techniques: Iterable[Technique]) -> Techniques:
    return frozenset(technique for technique in techniques if technique.category is category)


def without_prerequisites(techniques: Techniques) -> Techniques:
    """ON CONFLICT needs an index or a constraint, so beside it neither is a technique of its own."""
    return techniques - {_INDEX, _CONSTRAINT} if UPSERT in techniques else techniques


def weight(techniques: Techniques) -> int:
    """How far from a plain INSERT these techniques are."""
    return sum(1 if technique.category is Category.ORDINARY else 2 for technique in techniques)


def own_objects_in(steps: Iterable[Step]) -> Techniques:
    made = filter(None, (_BY_NODE.get(shape_of(step.sql).kind) for step in steps))
    return in_category(Category.OWN_OBJECT, made)


@functools.lru_cache(maxsize=4096)
def techniques_of(sql: str) -> Techniques:
    """All that a statement uses, except those that `own_objects_in` gives."""
    shape = shape_of(sql)
    found = frozenset((*map(_of_node, shape.kinds - _NEUTRAL_NODES), *_of_clauses(shape), *_defined(shape)))
    return found - in_category(Category.OWN_OBJECT, found)


def _of_node(kind: str) -> Technique:
    if kind in _BY_NODE:
        return _BY_NODE[kind]
    words = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", kind.removesuffix("Stmt")).upper()
    return Technique(words.replace("AT_", "ALTER TABLE "))


def _of_clauses(shape: Shape) -> Iterator[Technique]:
    """Those that show in the fields of the statement's own node."""
    tree = shape.tree
    if shape.kind == "TransactionStmt":
        yield ONE_TRANSACTION
        if "options" in tree:
            yield FIXED_SNAPSHOT
        if tree["kind"] == "TRANS_STMT_SAVEPOINT":
            yield SAVEPOINT
        if "gid" in tree:
            yield Technique("two-phase commit")
    if shape.kind == "VariableSetStmt":
        yield SET.of(tree.get("name", "ALL"))
    if "withClause" in tree:
        yield WRITABLE_CTE
    if "partspec" in tree:
        yield Technique("partitions")
    elif "inhRelations" in tree and "partbound" not in tree:
        yield INHERITANCE


def _defined(shape: Shape) -> Iterator[Technique]:
    """Operators, collations and several other objects are all made by one kind of node."""
    if shape.kind == "DefineStmt":
        sort = shape.tree["kind"].replace("OBJECT_TS", "TEXT SEARCH ").removeprefix("OBJECT_")
        yield Technique(f"CREATE {sort}")
    for body in shape.bodies:
        yield from _defined(shape_of(body))
