"""A table whose rows are made valid from what the catalog says of it and from the rows that it has."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from kndb_fuzz.generator import neighbours, timelines, values
from kndb_fuzz.generator.case import Case
from kndb_fuzz.generator.odds import (
    EVENLY,
    HARDLY_EVER,
    MOSTLY,
    NEARLY_ALWAYS,
    OFTEN,
    RARELY,
    SELDOM,
    SOMETIMES,
)
from kndb_fuzz.generator.table import Row, Table
from kndb_fuzz.generator.trees import Cell, Computed
from kndb_harness.catalog.model import Column

_FIRST_KEY = 20_000  # of many rows; it fits a smallint
_NO_EQUALITY = ("json", "xml", "point", "polygon", "path", "float4", "float8")


class Link(NamedTuple):
    """A foreign key, with keys that its parent is known to have."""

    columns: tuple[str, ...]
    parent: str
    parent_columns: tuple[str, ...]
    options: tuple[tuple[Cell, ...], ...]


@dataclass(eq=False)
class SurveyedTable(Table):
    daring: float = 0.25
    columns: Mapping[str, Column] = field(default_factory=dict)
    unique: Sequence[tuple[str, ...]] = ()
    links: Sequence[Link] = ()
    #: Rows that are there at the start, by the role that is to find them. A cell that no script can name is
    #: absent.
    samples: dict[str, Sequence[Row]] = field(default_factory=dict)
    specimens: Sequence[Row] = ()  # rows that meet the checks, whether or not they are there
    unused: dict[str, Sequence[Cell]] = field(default_factory=dict)  # for unique columns
    tied: Sequence[str] = ()  # columns that a check compares with each other
    insertable: dict[str, Sequence[str]] = field(default_factory=dict)  # by role
    updatable: dict[str, Sequence[str]] = field(default_factory=dict)
    is_large: bool = False
    prerequisites: list[Table] = field(default_factory=list)

    def row(self, case: Case, role: str, *, honest: bool = False) -> Row:
        model = self._model(case, role)
        named = case.once(f"columns of {self.name} for {role}", lambda: self._named(case, role))
        faithful = not case.chance(RARELY)
        cells: Row = {}
        for name in named:
            copied = name in model and (faithful if name in self.tied else case.chance(OFTEN))
            cells[name] = model[name] if copied else self.usual_cell(case, name)
        for link in self.links:
            self._refer(case, link, cells, model)
        if not case.chance(HARDLY_EVER if honest else SELDOM):
            self._make_unique(case, cells)
        if not honest:
            values.push_to_edges(case, cells, self.insertable.get(role, ()))
        return cells

    def old_row(self, case: Case, role: str) -> tuple[str | None, Row]:
        if not (old := self._sample(case, role)):
            last = case.inserted[self.name][-1] if case.inserted[self.name] and case.chance(EVENLY) else {}
            return self.condition(case), self.row(case, role) | last
        allowed = self.insertable.get(role) or list(self.fields)
        cells = self.row(case, role, honest=True) | {name: old[name] for name in allowed if name in old}
        if case.chance(NEARLY_ALWAYS):
            column = case.pick([name for name in allowed if name != self.anchor] or allowed)
            cells[column] = values.any_cell(case, column)
        return self._finding(old) if self.may(role, "SELECT") else None, cells

    def condition(self, case: Case) -> str | None:
        if not self.may(case.role, "SELECT"):
            return None
        form, mine = case.below(16), case.inserted[self.name]
        old = self._sample(case, case.role)
        if mine and (form in (11, 12, 13) or not old):
            if self.unique and all(name in mine[-1] for name in self.unique[0]):
                return self._finding(mine[-1])
            return f"{self.anchor} = {self.latest(self.name, self.anchor)}"
        if form == 14 and not self.is_large:
            column = case.pick(list(self.fields))
            return self._finding({column: self.usual_cell(case, column)})
        return self._finding(old) if old and (form < 15 or self.is_large) else None

    def unused_cell(self, case: Case, column: str) -> Cell:
        return self.unused[column][-1] if self.unused.get(column) else case.pick(self.fields[column].ordinary)

    def assignable(self, role: str) -> Sequence[str]:
        return self.updatable.get(role) or tuple(self.fields)

    def usual_cell(self, case: Case, column: str) -> Cell:
        """In traffic, periods meet and touch, and some columns keep to two values that look alike."""
        field, usual = self.fields[column], super().usual_cell(case, column)
        if not case.crowded or any(column in link.columns for link in self.links):
            return usual
        if field.base == "tstzrange" and case.chance(MOSTLY):
            return timelines.period(case)
        choice = f"twins of {self.name}.{column}"
        twins = case.once(choice, lambda: neighbours.maybe_twins(case, field, usual))
        return case.pick(twins) if twins else usual

    def filler(self, case: Case, role: str) -> Callable[[int], Row]:
        row = self.row(case, role, honest=True)
        counted, worded = self._to_vary(row)
        return lambda n: (
            row
            | {name: str(_FIRST_KEY + n) for name in counted}
            | {name: f"{n}{row[name]}" for name in worded}
        )

    def series(self, case: Case, role: str, size: int) -> dict[str, str]:
        row = self.row(case, role, honest=True)
        items = {name: self.fields[name].typed(cell) for name, cell in row.items()}
        counted, worded = self._to_vary(items)
        items |= dict.fromkeys(counted, f"{_FIRST_KEY + case.extent} + nth")
        return items | {name: f"nth || {items[name]}" for name in worded}

    def _to_vary(self, columns: Iterable[str]) -> tuple[list[str], list[str]]:
        """The columns of integers, and those of text, in which the rows of one statement must differ."""
        unique = [self.fields[name] for name in columns if name in self.unused]
        counted = [field.name for field in unique if field.is_integer]
        return counted, [field.name for field in unique if field.base in ("text", "varchar")]

    def needs(self) -> Sequence[Table]:
        return self.prerequisites

    def overriding(self, columns: Sequence[str]) -> str:
        return "OVERRIDING SYSTEM VALUE" if any(self.columns[n].identity == "a" for n in columns) else ""

    def latest(self, table: str, column: str, *, like: str = "") -> Computed:
        """That column of the row written last, whose key the server chose."""
        if self.fields[like or column].is_integer:
            return Computed(f"(SELECT max({column}) FROM {table})")
        order = "" if self.is_view else " ORDER BY xmin::text::int8 DESC"
        return Computed(f"(SELECT {column} FROM {table}{order} LIMIT 1)")

    def _named(self, case: Case, role: str) -> list[str]:
        def wanted(column: Column) -> bool:
            if column.identity or (column.default and any(column.name in key for key in self.unique[:1])):
                return case.chance(RARELY)
            if column.default:
                return case.chance(OFTEN)
            return column.not_null or column.name in self.tied or case.chance(NEARLY_ALWAYS)

        return [name for name in self.insertable.get(role) or self.fields if wanted(self.columns[name])]

    def _sample(self, case: Case, role: str) -> Row:
        rows = self.samples.get(role)
        return case.mostly_favourite(f"rows of {self.name} for {role}", rows) if rows else {}

    def _model(self, case: Case, role: str) -> Row:
        if self.specimens and (not self.samples.get(role) or case.trait(f"novel {self.name}", EVENLY)):
            return case.favourite(f"specimens of {self.name}", self.specimens)
        return self._sample(case, role)

    def _finding(self, row: Row) -> str | None:
        comparable = [name for name in row if self.fields[name].base not in _NO_EQUALITY]
        key = next((key for key in self.unique if any(name in row for name in key)), comparable[:2])
        terms = (
            f"{name} IS NULL" if row[name] is None else f"{name} = {self.fields[name].literal(row[name])}"
            for name in key
            if name in row
        )
        return " AND ".join(terms) or None

    def _refer(self, case: Case, link: Link, cells: Row, model: Row) -> None:
        if cells.keys().isdisjoint(link.columns):
            return
        made = case.inserted[link.parent]
        key: Sequence[Cell]
        if made and (not link.options or case.chance(SOMETIMES)):
            key = [
                made[-1][theirs] if theirs in made[-1] else self.latest(link.parent, theirs, like=ours)
                for ours, theirs in zip(link.columns, link.parent_columns, strict=True)
            ]
        elif any(set(unique) <= set(link.columns) for unique in self.unique) and link.options:
            key = case.pick(link.options)
        elif all(name in model for name in link.columns) and (not link.options or case.chance(MOSTLY)):
            key = [model[name] for name in link.columns]
        elif link.options:
            key = case.favourite(f"keys of {link.parent} {link.parent_columns}", link.options)
        else:
            key = [None] * len(link.columns)
        cells |= {name: cell for name, cell in zip(link.columns, key, strict=True) if name in cells}

    def _make_unique(self, case: Case, cells: Row) -> None:
        taken = case.objects["unused values", self.name]
        for key in self.unique:
            free = [name for name in key if self.unused.get(name)]
            if free and all(name in cells for name in key):
                options = self.unused[free[-1]]
                cells[free[-1]] = options[len(taken) % len(options)]
        taken.append("")
