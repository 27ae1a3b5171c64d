"""A database's catalog as plain data. Every name and type is written as SQL, with its schema."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

#: Holds what the engine itself keeps in a database. It is no part of any subject.
OWN_SCHEMA = "kndb_fuzz"
WRITE_RIGHTS = frozenset({"INSERT", "UPDATE", "DELETE", "TRUNCATE"})


class Type(NamedTuple):
    base: str  # its name in pg_type under any domain; "enum" for an enum
    category: str  # pg_type.typcategory
    labels: tuple[str, ...] = ()
    element: "Type | None" = None
    checks: str = ""  # of its domains
    is_pseudo: bool = False


class Column(NamedTuple):
    """Or an argument of a routine."""

    name: str
    sql_type: str
    type: Type
    number: int = 0
    not_null: bool = False
    default: str = ""
    generated: bool = False
    identity: str = ""  # "a" for always, "d" for by default


class Reference(NamedTuple):
    columns: tuple[str, ...]
    parent: str
    parent_columns: tuple[str, ...]
    acts: bool  # a change to the parent's row changes this one


class Trigger(NamedTuple):
    name: str
    function: int
    definition: str


@dataclass(eq=False)
class Relation:
    oid: int
    name: str
    kind: str  # pg_class.relkind
    owner: str
    secured: bool  # by row-level security
    columns: dict[str, Column] = field(default_factory=dict)
    primary: tuple[str, ...] = ()
    keys: list[tuple[str, ...]] = field(default_factory=list)  # the primary one first
    references: list[Reference] = field(default_factory=list)
    checks: list[str] = field(default_factory=list)  # a partition's bounds are one
    parents: list[str] = field(default_factory=list)
    children: list[str] = field(default_factory=list)
    triggers: list[Trigger] = field(default_factory=list)
    policies: list[tuple[str, str]] = field(default_factory=list)  # each with its USING expression
    attached: dict[str, list[str]] = field(default_factory=dict)  # names, by sort of object
    code: str = ""  # every expression and definition that is attached to it
    rights: dict[str, frozenset[str]] = field(default_factory=dict)  # by actor
    #: By actor and right, where the right is on some columns only.
    column_rights: dict[tuple[str, str], tuple[str, ...]] = field(default_factory=dict)

    @property
    def is_table(self) -> bool:
        return self.kind in "rp"

    def columns_for(self, role: str, right: str) -> tuple[str, ...]:
        return self.column_rights.get((role, right)) or tuple(self.columns)


@dataclass(eq=False)
class Routine:
    oid: int
    name: str
    signature: str
    is_procedure: bool
    language: str
    sandboxed: bool  # its language is a trusted one
    arguments: tuple[Column, ...]  # as a call gives them
    variadic: bool
    result: Column
    code: str
    owner: str
    extension: str
    library: str
    callers: frozenset[str]
    is_definer: bool = False  # it runs with its owner's rights
    search_path: str | None = None  # that its SET clause gives it

    @property
    def is_trigger(self) -> bool:
        return self.result.type.base == "trigger"

    @property
    def is_late_bound(self) -> bool:
        """Whether it looks names up as it runs. A body in standard SQL has bound them once."""
        return self.sandboxed and not self.code.startswith(("RETURN ", "BEGIN ATOMIC"))

    @property
    def puts_temporary_last(self) -> bool:
        """Unless a search_path names pg_temp, temporary tables and types are found first, even by ''."""
        return (self.search_path or "").endswith("pg_temp") and self.search_path != "pg_temp"


class Role(NamedTuple):
    name: str
    others: tuple[str, ...]  # that it may become
    uninherited: tuple[str, ...]  # those of them whose rights it has only after SET ROLE
    schemas: tuple[str, ...]  # in which it may create
    makes_schemas: bool
    makes_temporary: bool
    parameters: tuple[str, ...]  # that it was granted
    sequences: tuple[str, ...]  # that it may advance
    resettable: tuple[str, ...]  # sequences that it may set


@dataclass(frozen=True)
class Catalog:
    relations: Mapping[str, Relation]
    routines: Mapping[int, Routine]
    roles: Mapping[str, Role]  # by actor

    @property
    def role_names(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(role.name for role in self.roles.values()))

    def descendants(self, name: str) -> list[str]:
        children = self.relations[name].children
        return list(dict.fromkeys(found for child in children for found in (child, *self.descendants(child))))

    def ancestors(self, name: str) -> list[str]:
        parents = self.relations[name].parents
        return list(dict.fromkeys(found for parent in parents for found in (parent, *self.ancestors(parent))))
