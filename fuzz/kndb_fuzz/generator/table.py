"""A table as the generator sees it: its columns' values, and how to make a row or find one."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from kndb_fuzz.generator.copydata import Wire
from kndb_fuzz.generator.trees import Cell, Computed
from kndb_harness.sql.quoting import quoted

if TYPE_CHECKING:
    from kndb_fuzz.generator.case import Case

Row = dict[str, Cell]
_NUMBER = re.compile(r"-?\d+(\.\d+)?")
#: What a role may do with a table that it owns or made.
EVERY_RIGHT = frozenset({"SELECT", "INSERT", "UPDATE", "DELETE", "TRUNCATE", "TRIGGER", "MAINTAIN", "OWN"})


@dataclass(frozen=True)
class Field:
    """A column, an argument or a result. Names and types are written as SQL."""

    name: str
    type: str
    ordinary: tuple[Cell, ...]  # likely to be accepted; reduction moves toward the first
    edges: tuple[Cell, ...] = (None,)
    formulas: tuple[str, ...] = ()  # expressions that make a new value from the old
    base: str = "text"  # the type's name in pg_type, under any domain
    options: str = ""  # what follows the type in a column's definition
    wire: Wire | None = None

    @property
    def is_integer(self) -> bool:
        return self.base in ("int2", "int4", "int8")

    @property
    def plain_type(self) -> str:
        """Without a length or a precision."""
        return self.type.partition("(")[0]

    def literal(self, cell: Cell) -> str:
        is_number = self.is_integer or self.base in ("numeric", "float4", "float8")
        bare = isinstance(cell, Computed) or (is_number and _NUMBER.fullmatch(cell or ""))
        return str(cell) if bare else quoted(cell)

    def typed(self, cell: Cell) -> str:
        return cell if isinstance(cell, Computed) else f"{quoted(cell)}::{self.type}"


@dataclass(eq=False)
class Table:
    """Knows only its columns. A subclass knows better what rows are valid, and which are there."""

    name: str
    fields: Mapping[str, Field]
    rights: Mapping[str, frozenset[str]] = field(default_factory=dict)  # by role
    anchor: str = ""  # the column that best tells rows apart; by default the first
    keys: tuple[str, ...] = ()  # column lists that are unique, such as "(a, b)"
    attached: Mapping[str, tuple[str, ...]] = field(default_factory=dict)  # names, by sort of object
    indexes: Mapping[str, str] = field(default_factory=dict)  # by name, the definition from USING on
    is_view: bool = False
    daring: float = 0.5  # how often an assigned value is an edge

    def __post_init__(self) -> None:
        self.anchor = self.anchor or next(iter(self.fields))

    def may(self, role: str, right: str) -> bool:
        return right in self.rights.get(role, ())

    @property
    def key_columns(self) -> list[list[str]]:
        return [key[1:-1].split(", ") for key in self.keys]

    def definition(self) -> str:
        """Its columns, as CREATE TABLE takes them."""
        return ", ".join(f"{name} {column.type} {column.options}" for name, column in self.fields.items())

    def items(self, row: Row) -> str:
        """The row as a select list."""
        return ", ".join(f"{self.fields[name].typed(cell)} AS {name}" for name, cell in row.items())

    def row(self, case: "Case", role: str, *, honest: bool = False) -> Row:
        """One that the role may insert; unless `honest`, now and then with a column pushed to an edge."""
        return {name: case.pick(column.ordinary) for name, column in self.fields.items()}

    def old_row(self, case: "Case", role: str) -> tuple[str | None, Row]:
        """A condition for a row that is probably there, and one that could take its place."""
        return self.condition(case), self.row(case, role)

    def condition(self, case: "Case") -> str | None:
        """Picks out some rows, without an alias, and usually finds at least one."""
        return None

    def current(self) -> str | None:
        """A condition for all the rows that may still be changed."""
        return None

    def one_row(self, case: "Case") -> str | None:
        """A condition that usually finds just one of those."""
        return self.condition(case)

    def correction(self, case: "Case", columns: Sequence[str]) -> tuple[str | None, Row]:
        """A condition for one row, and values for these of its columns that it might well be given."""
        return self.one_row(case), {name: self.usual_cell(case, name) for name in columns}

    def correctable(self, role: str) -> Sequence[str]:
        """Columns that an honest UPDATE sets."""
        return self.assignable(role)

    def series(self, case: "Case", role: str, size: int) -> dict[str, str]:
        """For each column, SQL in terms of `nth`, to make so many rows. Nothing if there is no way to."""
        return {}

    def usual_cell(self, case: "Case", column: str) -> Cell:
        """One of the few values that this script keeps to."""
        return case.favourite(f"{self.name}.{column}", self.fields[column].ordinary)

    def unused_cell(self, case: "Case", column: str) -> Cell:
        """A value that no row is likely to have."""
        return self.fields[column].ordinary[-1]

    def assignable(self, role: str) -> Sequence[str]:
        """Columns for an UPDATE to set, each as often as it is worth."""
        return tuple(self.fields)

    def filler(self, case: "Case", role: str) -> Callable[[int], Row]:
        """Makes the nth of many rows for one statement."""
        row = self.row(case, role, honest=True)
        return lambda _: row

    def apart(self, case: "Case") -> Cell:
        """A value of the anchor that no row has, where that is a state worth racing on."""
        return None

    def repeatable(self, case: "Case", role: str) -> Row:
        """A row that the table may well take twice."""
        return self.row(case, role, honest=True)

    def needs(self) -> Sequence["Table"]:
        """Tables that are empty, and must have a row before a write to this one can do anything."""
        return ()

    def overriding(self, columns: Sequence[str]) -> str:
        """The clause that an INSERT of these columns needs."""
        return ""

    def tests(self) -> Sequence[str]:
        """Conditions for a constraint, a policy or a partial index."""
        return (f"{self.anchor} IS NOT NULL",)

    def new_keys(self) -> Sequence[str]:
        """Column lists for a unique index that the script makes."""
        return self.keys or (f"({self.anchor})",)
