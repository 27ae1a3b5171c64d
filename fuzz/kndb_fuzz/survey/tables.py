"""Surveys a relation: works out what values its columns take, and how to make a valid row."""

import functools
import itertools
import random
from collections.abc import Callable, Mapping, Sequence

from kndb_fuzz.generator.case import weighted
from kndb_fuzz.generator.table import Row, Table
from kndb_fuzz.generator.trees import Cell
from kndb_fuzz.survey import typical
from kndb_fuzz.survey.samples import FIRST_ROWS, Samples
from kndb_fuzz.survey.table import Link, SurveyedTable
from kndb_harness.catalog.mentions import mentions
from kndb_harness.catalog.model import Column, Reference, Relation
from kndb_harness.sql.quoting import unquoted

#: Makes a subject's own description of a table from the survey's.
Refinement = Callable[[Table], Table]
_LARGE = 100  # rows; past this, a write without a key costs more than it is likely to show
_MAX_NEEDED = 50  # tables that are given a row so that one can be written to
_MAX_CODE = 40  # pieces that are read for one table's literals
_GUESSES = 60  # at values for columns that a check ties together
_INDEXES = """
    SELECT indexrelid::regclass::text, definition FROM pg_index,
        substring(pg_get_indexdef(indexrelid) FROM 'USING [^(]*\\([^()]*\\)$') AS definition
    WHERE indrelid = %s AND definition IS NOT NULL ORDER BY indexrelid
"""


class Tables:
    """Each relation by its name, surveyed when it is first asked for."""

    def __init__(self, samples: Samples, hints: Sequence[str], refinements: Mapping[str, Refinement]) -> None:
        self._samples, self._pools, self._graph = samples, samples.pools, samples.graph
        self._hints, self._refinements = hints, refinements
        self._relations = self._graph.catalog.relations
        self._table = functools.cache(self._surveyed)
        self._complete: dict[str, Table] = {}

    def __getitem__(self, name: str) -> Table:
        if name not in self._complete:
            table = self._table(name)
            table.prerequisites = [self._table(other) for other in self._needed(name, {name})]
            self._complete[name] = self._refinements[name](table) if name in self._refinements else table
        return self._complete[name]

    def _needed(self, name: str, seen: set[str]) -> list[str]:
        """The empty tables that this one must refer to, parents first, and then itself if it is empty."""
        base, needed = self._samples.base(self._relations[name]), []
        for reference in base.references:
            parent = self._relations[reference.parent]
            required = len(seen) == 1 or all(base.columns[column].not_null for column in reference.columns)
            is_new = parent.name not in seen and len(seen) < _MAX_NEEDED
            if required and is_new and parent not in self._samples.shunned:
                seen.add(parent.name)
                if not self._samples.scan(parent):
                    needed += self._needed(parent.name, seen)
        return needed if self._samples.scan(self._relations[name]) else [*needed, name]

    def _surveyed(self, name: str) -> SurveyedTable:
        relation, samples = self._relations[name], self._samples
        base = samples.base(relation)
        columns = {name: _as_in(base, column) for name, column in relation.columns.items()}
        unique = [key for key in base.keys if columns.keys() >= set(key)]
        links = [self._link(ref) for ref in base.references if columns.keys() >= set(ref.columns)]
        own, joint = _checks(base, columns)
        models, code = self._models(relation), self._code(relation)
        fields = {}
        for column in columns.values():
            keys, checks = _keys_for(column.name, links), own[column.name]
            seen = self._seen(relation, column, checks, models, keys)
            is_key = bool(keys) or (column.name,) in unique
            fields[column.name] = self._pools.field(column, seen, code, checks=checks, is_key=is_key)
        table = SurveyedTable(
            name=name,
            fields=fields,
            rights=relation.rights,
            anchor=unique[0][-1] if unique else "",
            keys=tuple(f"({', '.join(key)})" for key in unique),
            attached=_attached(relation),
            indexes=dict(self._pools.admin.execute(_INDEXES, [relation.oid]).fetchall()),
            is_view=relation.kind == "v",
            columns=columns,
            unique=unique,
            links=links,
            tied=tuple(dict.fromkeys(name for used in joint.values() for name in used)),
            is_large=len(samples.scan(relation)) > _LARGE or relation not in samples.close,
        )
        table.specimens = self._specimens(table, list(joint), models)
        self._add_choices(table, relation, own)
        return table

    def _add_choices(self, table: SurveyedTable, relation: Relation, checks: Mapping[str, list[str]]) -> None:
        """Values for its unique columns, and the rows and columns that each role is to write to."""
        samples, columns = self._samples, table.columns
        linked = {name for link in table.links for name in link.columns}
        for name in (name for key in table.unique for name in key if name not in linked):
            table.unused[name] = samples.unused(samples.base(relation), columns[name], checks[name])
        keys = linked.union(*table.unique)
        for role in samples.sessions:
            table.samples[role] = samples.seen_by(relation, role) * 3 + samples.rows(relation, role)
            table.insertable[role] = [
                n for n in relation.columns_for(role, "INSERT") if not columns[n].generated
            ]
            allowed = [n for n in relation.columns_for(role, "UPDATE") if not columns[n].generated]
            # Keys are assigned less often, as most such updates end in a duplicate or an orphan.
            weights = {n: 1 if n in keys else 3 for n in allowed if columns[n].identity != "a"}
            table.updatable[role] = weighted(weights) or allowed

    def _models(self, relation: Relation) -> list[Row]:
        """Rows like its own: those, the examples', and those of the tables that it is a part or a view of."""
        samples = self._samples
        others = (samples.base(relation), *(self._relations[name] for name in relation.parents))
        elsewhere = (row for other in others if other is not relation for row in samples.rows(other))
        return [*samples.rows(relation), *samples.examples(relation), *elsewhere]

    def _seen(
        self, relation: Relation, column: Column, checks: list[str], models: list[Row], keys: list[Cell]
    ) -> list[Cell]:
        """Values that the column is known to take."""
        seen = [row[column.name] for row in models if column.name in row]
        seen += (*keys, *self._samples.estimates(relation, column.name))
        if relation.parents or not self._samples.rows(relation):  # they are from elsewhere
            return self._pools.fitting(column, checks, seen)
        return seen

    def _code(self, relation: Relation) -> list[str]:
        """Whatever may have a rule about its values."""
        base, hints = self._samples.base(relation), list[str]()
        nodes = self._graph.run_by(dict.fromkeys((relation, base)))
        if relation in self._samples.close:
            nodes += [*self._graph.users[base], *(self._relations[child] for child in relation.children)]
            hints += self._hints
        return hints + [node.code for node in list(dict.fromkeys(nodes))[:_MAX_CODE]]

    def _link(self, reference: Reference) -> Link:
        rows = self._samples.rows(self._relations[reference.parent])
        keys = (tuple(row.get(name) for name in reference.parent_columns) for row in rows)
        return Link(*reference[:3], tuple(filter(all, keys)))

    def _specimens(self, table: SurveyedTable, joint: Sequence[str], models: list[Row]) -> list[Row]:
        """Known rows, those moved in time, and if checks tie columns together, others that meet them."""
        found = models[:FIRST_ROWS]
        if timed := [name for name, column in table.columns.items() if column.type.category in "DR"]:
            found += (_moved(row, timed, days) for days in (1, 400) for row in models[:2])
        if not joint:
            return found
        return [row for row in found if row.keys() >= set(table.tied)] + self._guesses(table, joint)

    def _guesses(self, table: SurveyedTable, joint: Sequence[str]) -> list[Row]:
        fields, rng = table.fields, random.Random(0)
        options = {n: fields[n].ordinary + (() if table.columns[n].not_null else (None,)) for n in table.tied}
        guesses: list[Row] = [{name: rng.choice(options[name]) for name in options} for _ in range(_GUESSES)]
        test = " AND ".join(f"({check}) IS NOT FALSE" for check in joint)
        queries = [f"SELECT {test} FROM (SELECT {table.items(row)}) AS t" for row in guesses]
        return list(itertools.compress(guesses, self._pools.hold(queries)))[:FIRST_ROWS]


def _checks(
    base: Relation, columns: Mapping[str, Column]
) -> tuple[dict[str, list[str]], dict[str, list[str]]]:
    """By column, the checks on it alone; and by each check on several columns, those."""
    own: dict[str, list[str]] = {name: [] for name in columns}
    joint = {}
    for check in base.checks:
        used = [name for name in base.columns if unquoted(name) in mentions(check).names]
        if len(used) == 1 and used[0] in own:
            own[used[0]].append(check)
        elif used and columns.keys() >= set(used):
            joint[check] = used
    return own, joint


def _keys_for(column: str, links: Sequence[Link]) -> list[Cell]:
    return [
        key[link.columns.index(column)] for link in links if column in link.columns for key in link.options
    ]


def _attached(relation: Relation) -> dict[str, tuple[str, ...]]:
    partitions = tuple(relation.children) if relation.kind == "p" else ()
    return {sort: tuple(names) for sort, names in relation.attached.items()} | {"partition": partitions}


def _moved(row: Row, columns: Sequence[str], days: int) -> Row:
    return row | {name: typical.shifted(cell, days) for name in columns if type(cell := row.get(name)) is str}


def _as_in(base: Relation, column: Column) -> Column:
    """A view's column has the default and the constraints of the one under it."""
    under = base.columns.get(column.name, column)
    if under.sql_type != column.sql_type:
        return column
    return under._replace(default=column.default or under.default)
