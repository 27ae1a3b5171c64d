"""Surveys a relation: samples its rows, and works out what values its columns take."""

import contextlib
import functools
import itertools
import random
from collections.abc import Collection, Mapping, Sequence

import psycopg

from kndb_fuzz.generator.table import Field, Row
from kndb_fuzz.generator.trees import Cell, Computed
from kndb_fuzz.survey import typical
from kndb_fuzz.survey.examples import Constants
from kndb_fuzz.survey.knowledge import Knowledge
from kndb_fuzz.survey.pools import Pools
from kndb_fuzz.survey.table import Link, SurveyedTable
from kndb_harness.catalog.mentions import Graph, Node, mentions
from kndb_harness.catalog.model import Column, Relation
from kndb_harness.servers.cluster import Connection
from kndb_harness.sql.quoting import unquoted
from kndb_harness.watching import queries

_SCANNED, _SCANNED_IF_REMOTE = 2000, 12  # rows
_FIRST_ROWS, _MAX_SAMPLES = 6, 24
_FEW_VALUES = 12  # a column with no more is a state or a kind, and a row is sampled for each
_LARGE = 100  # rows; past this, a write without a key costs more than it is likely to show
_UNUSED_VALUES = 40
_MAX_NEEDED = 50  # tables that are given a row so that one can be written to
_MAX_CELL = 2000  # characters
_MAX_CODE = 40  # pieces that are read for one table's literals


class Tables:
    def __init__(
        self,
        pools: Pools,
        graph: Graph,
        constants: Constants,
        sessions: Mapping[str, Connection],
        *,
        hints: Sequence[str],
        close: Collection[Node],
        shunned: Collection[Node],
        knowledge: Knowledge | None,
    ) -> None:
        """`sessions` are the roles'. `close` relations matter most, and `shunned` ones are never read.

        With no `knowledge`, every stored value may be used.
        """
        self._knowledge = knowledge
        self._pools, self._graph, self._constants, self._sessions = pools, graph, constants, sessions
        self._hints, self._close, self._shunned = hints, close, shunned
        self._relations = graph.catalog.relations
        self._tables: dict[str, SurveyedTable] = {}
        self._samples = functools.cache(self._sampled)
        self._base = functools.cache(self._base_of)
        self._rows: dict[str, list[queries.Row]] = {}

    def __getitem__(self, name: str) -> SurveyedTable:
        table = self._table(name)
        if not table.prerequisites:
            needed: dict[str, None] = {}
            self._add_needed(name, needed, {name})
            table.prerequisites = [self._table(other) for other in needed]
        return table

    def _table(self, name: str) -> SurveyedTable:
        if name not in self._tables:
            self._tables[name] = self._surveyed(self._relations[name])
        return self._tables[name]

    def _add_needed(self, name: str, needed: dict[str, None], seen: set[str]) -> None:
        """The empty tables that this one must refer to, parents first, and then itself if it is empty."""
        relation = self._relations[name]
        base = self._base(relation)
        for reference in base.references:
            parent = self._relations[reference.parent]
            required = len(seen) == 1 or all(base.columns[column].not_null for column in reference.columns)
            if (
                required
                and parent.name not in seen
                and len(seen) < _MAX_NEEDED
                and parent not in self._shunned
            ):
                seen.add(parent.name)
                if not self._scan(parent):
                    self._add_needed(parent.name, needed, seen)
        needed |= {} if self._scan(relation) else {name: None}

    def _surveyed(self, relation: Relation) -> SurveyedTable:
        base = self._base(relation)
        columns = {name: _as_in(base, column) for name, column in relation.columns.items()}
        unique = [key for key in base.keys if columns.keys() >= set(key)]
        links = [self._link(*ref[:3]) for ref in base.references if columns.keys() >= set(ref.columns)]
        checks = {
            check: [n for n in base.columns if unquoted(n) in mentions(check).names] for check in base.checks
        }
        own = {name: [check for check, used in checks.items() if used == [name]] for name in columns}
        joint = {
            check: used for check, used in checks.items() if len(used) > 1 and columns.keys() >= set(used)
        }
        samples = self._samples(relation)
        elsewhere = [
            other
            for other in (base, *map(self._relations.get, relation.parents))
            if other and other is not relation
        ]
        models = [
            *samples,
            *self._examples(relation),
            *(row for other in elsewhere for row in self._samples(other)),
        ]
        code = self._code(relation, base)
        fields: dict[str, Field] = {}
        for name, column in columns.items():
            keys = [
                key[link.columns.index(name)]
                for link in links
                if name in link.columns
                for key in link.options
            ]
            seen = [row[name] for row in models if name in row] + keys + self._estimates(relation, name)
            if relation.parents or not samples:
                fit = self._pools.valid(
                    column, own[name], (cell for cell in seen if cell and not isinstance(cell, Computed))
                )
                seen = [cell for cell in seen if cell in fit or isinstance(cell, Computed)]
            is_key = bool(keys) or (name,) in unique
            fields[name] = self._pools.field(column, seen, code, checks=own[name], is_key=is_key)
        writable = {name: column for name, column in columns.items() if not column.generated}
        linked = {name for link in links for name in link.columns}
        return SurveyedTable(
            name=relation.name,
            fields=fields,
            rights=relation.rights,
            anchor=unique[0][-1] if unique else "",
            keys=tuple(f"({', '.join(key)})" for key in unique),
            attached=self._attached(relation),
            is_view=relation.kind == "v",
            columns=columns,
            unique=unique,
            links=links,
            samples={
                role: self._seen_by(role, relation) * 3 + self._samples(relation, role)
                for role in self._sessions
            },
            specimens=self._specimens(columns, fields, joint, models),
            unused={
                n: self._unused(base, columns[n], own[n]) for key in unique for n in key if n not in linked
            },
            tied=frozenset(name for used in joint.values() for name in used),
            insertable={
                role: [n for n in relation.columns_for(role, "INSERT") if n in writable]
                for role in self._sessions
            },
            updatable={role: _updatable(relation, role, writable, unique, linked) for role in self._sessions},
            is_large=len(self._scan(relation)) > _LARGE or relation not in self._close,
        )

    def _base_of(self, relation: Relation) -> Relation:
        """For a view, the table under it that has most of its columns."""
        under = [
            node for node in self._graph.run_by([relation]) if isinstance(node, Relation) and node.is_table
        ]
        if relation.kind != "v" or not under:
            return relation
        return max(under, key=lambda table: len(table.columns.keys() & relation.columns.keys()))

    def _code(self, relation: Relation, base: Relation) -> list[str]:
        nodes = self._graph.run_by(dict.fromkeys((relation, base)))
        if relation in self._close:
            nodes += [*self._graph.users[base], *(self._relations[child] for child in relation.children)]
        return [
            *(self._hints if relation in self._close else ()),
            *(node.code for node in list(dict.fromkeys(nodes))[:_MAX_CODE]),
        ]

    def _attached(self, relation: Relation) -> dict[str, tuple[str, ...]]:
        attached = {sort: tuple(names) for sort, names in relation.attached.items()}
        attached["partition"] = tuple(relation.children) * (relation.kind == "p")
        for trigger in relation.triggers:
            function = self._graph.catalog.routines.get(trigger.function)
            for role, details in self._graph.catalog.roles.items():
                if function and function.owner in (role, *details.others):
                    attached[f"function of {role}"] = (
                        *attached.get(f"function of {role}", ()),
                        function.name,
                    )
        return attached

    def _scan(self, relation: Relation) -> list[queries.Row]:
        if relation.name not in self._rows:
            limit = _SCANNED if relation in self._close else _SCANNED_IF_REMOTE
            self._rows[relation.name] = (
                [] if relation in self._shunned else _select(self._pools.admin, relation, limit)
            )
        return self._rows[relation.name]

    def _is_known(self, relation: Relation, column: Column, cell: str, role: str = "") -> bool:
        """To that role, or else to any."""
        if self._knowledge is None:
            return True
        base = self._base(relation)
        knowers = self._knowledge.knowers(base if column.name in base.columns else relation, column, cell)
        return role in knowers if role else bool(knowers)

    def _portable(self, relation: Relation, cells: queries.Row, role: str = "") -> Row:
        """Without the cells that a script could not name, or that the role could not know."""
        row: Row = {}
        for column, cell in zip(relation.columns.values(), cells, strict=False):
            if cell is None:
                row[column.name] = None
            elif len(cell) <= _MAX_CELL and self._is_known(relation, column, cell, role):
                portable = self._pools.portable(column, cell)
                if portable is not None:
                    row[column.name] = portable
        return row

    def _estimates(self, relation: Relation, name: str) -> list[Cell]:
        """For amounts that no role can read: round numbers of their size, as trial and error would find."""
        column, at = relation.columns[name], list(relation.columns).index(name)
        cells = (row[at] for row in self._scan(relation)[:_FIRST_ROWS] if column.type.category == "N")
        hidden = (cell for cell in cells if cell and not self._is_known(relation, column, cell))
        return [estimate for cell in hidden if (estimate := typical.round_below(cell))]

    def _sampled(self, relation: Relation, role: str = "") -> list[Row]:
        """The first rows, and one for each value of each column that has few."""
        rows = self._scan(relation)
        chosen = dict.fromkeys(range(min(len(rows), _FIRST_ROWS)))
        for at in range(len(relation.columns)):
            firsts = {row[at]: number for number, row in reversed(list(enumerate(rows)))}
            chosen |= dict.fromkeys(sorted(firsts.values()) if len(firsts) <= _FEW_VALUES else ())
        samples = (self._portable(relation, rows[number], role) for number in list(chosen)[:_MAX_SAMPLES])
        return [row for row in samples if row and row.keys() >= set(relation.primary[:1])]

    def _seen_by(self, role: str, relation: Relation) -> list[Row]:
        filtered = relation.secured or relation.kind == "v"
        if (
            not (filtered and "SELECT" in relation.rights.get(role, ()) and relation in self._close)
            or relation in self._shunned
        ):
            return []
        rows = (self._portable(relation, row) for row in _select(self._sessions[role], relation, _FIRST_ROWS))
        return [row for row in rows if row and row.keys() >= set(relation.primary[:1])]

    def _examples(self, relation: Relation) -> list[Row]:
        names = dict(enumerate(relation.columns))
        rows = self._constants.inserted.get(unquoted(relation.name), ())
        named = (
            {names.get(key, key) if isinstance(key, int) else key: cell for key, cell in row.items()}
            for row in rows
        )
        return [{str(name): cell for name, cell in row.items() if name in relation.columns} for row in named]

    def _link(self, columns: tuple[str, ...], parent: str, theirs: tuple[str, ...]) -> Link:
        rows = [
            row for row in self._samples(self._relations[parent]) if all(row.get(name) for name in theirs)
        ]
        return Link(columns, parent, theirs, tuple(tuple(row[name] for name in theirs) for row in rows))

    def _unused(self, base: Relation, column: Column, checks: list[str]) -> list[Cell]:
        at = list(base.columns).index(column.name)
        taken = [cell for row in self._scan(base) if (cell := row[at]) is not None]
        # The examples must still be able to use theirs.
        taken += (cell for row in self._examples(base) if (cell := row.get(column.name)))
        if column.type.category == "N" and len(taken) >= _SCANNED_IF_REMOTE:
            top = queries.rows_of(
                self._pools.admin, f"SELECT {column.name} FROM {base.name} ORDER BY 1 DESC NULLS LAST LIMIT 1"
            )
            taken += filter(None, top[0])
        models = taken
        if column.type.category != "N":  # the last is copied, with a prefix or another ending
            stable = (cell for cell in reversed(taken) if self._pools.seeds.is_stable(column, cell))
            known = (
                cell for cell in itertools.islice(stable, _MAX_SAMPLES) if self._is_known(base, column, cell)
            )
            models = list(itertools.islice(known, 1))
        candidates = typical.unused(column.type, models, _UNUSED_VALUES)
        if checks or column.type.checks or column.sql_type not in ("integer", "bigint", "uuid", "text"):
            candidates = self._pools.valid(column, checks, candidates)
        used = set(taken)
        free: list[Cell] = [cell for cell in candidates if cell not in used]
        return free[:_UNUSED_VALUES]

    def _specimens(
        self,
        columns: Mapping[str, Column],
        fields: Mapping[str, Field],
        joint: Mapping[str, list[str]],
        models: list[Row],
    ) -> list[Row]:
        """Known rows, those moved in time, and if a check ties columns together, others that meet it."""
        timed = [name for name, column in columns.items() if column.type.category in "DR"]
        found = list(models[:_FIRST_ROWS])
        for days in (1, 400) if timed else ():
            found += (
                row
                | {
                    n: typical.shifted(cell, days)
                    for n in timed
                    if (cell := row.get(n)) and not isinstance(cell, Computed)
                }
                for row in models[:2]
            )
        if not joint:
            return found
        tied, rng = list(dict.fromkeys(name for used in joint.values() for name in used)), random.Random(0)
        options = {n: fields[n].ordinary + (None,) * (not columns[n].not_null) for n in tied}
        guesses: list[Row] = [{name: rng.choice(options[name]) for name in tied} for _ in range(60)]
        test = " AND ".join(f"({check}) IS NOT FALSE" for check in joint)
        sources = (", ".join(f"{fields[n].typed(cell)} AS {n}" for n, cell in row.items()) for row in guesses)
        verdicts = self._pools.hold([f"SELECT {test} FROM (SELECT {source}) AS t" for source in sources])
        good = [row for row, holds in zip(guesses, verdicts, strict=True) if holds]
        return [row for row in found if row.keys() >= set(tied)] + good[:_FIRST_ROWS]


def _as_in(base: Relation, column: Column) -> Column:
    """A view's column has the default and the constraints of the one under it."""
    under = base.columns.get(column.name, column)
    return (
        under._replace(default=column.default or under.default)
        if under.sql_type == column.sql_type
        else column
    )


def _select(connection: Connection, relation: Relation, limit: int) -> list[queries.Row]:
    """A view or a policy may fail for want of a setting, and then there is nothing to learn from it."""
    with contextlib.suppress(psycopg.DatabaseError), connection.transaction(force_rollback=True):
        return queries.rows_of(
            connection, f"SELECT {', '.join(relation.columns)} FROM {relation.name} LIMIT {limit}"
        )
    return []


def _updatable(
    relation: Relation,
    role: str,
    writable: Mapping[str, Column],
    unique: Sequence[tuple[str, ...]],
    linked: set[str],
) -> list[str]:
    """Keys are assigned less often, as most such updates end in a duplicate or an orphan."""
    keys = linked.union(*unique)
    allowed = [name for name in relation.columns_for(role, "UPDATE") if name in writable]
    return [
        name for name in allowed for _ in range(1 if name in keys else 3) if writable[name].identity != "a"
    ] or allowed
