"""Which stored values an actor could know, and so which ones the search may pass.

An actor knows the schema's text, the key of every row, and what its own reads and calls return. So a secret
that it cannot read protects, and one that it can read does not.
"""

import re
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence

import psycopg

from kndb_fuzz.survey import typical
from kndb_fuzz.survey.routines import is_callable
from kndb_harness.catalog.mentions import Graph, Node
from kndb_harness.catalog.model import Column, Relation, Routine
from kndb_harness.catalog.seeds import Seeds
from kndb_harness.servers.cluster import Connection
from kndb_harness.sql.quoting import identifier, quoted
from kndb_harness.sql.script import Script, Step
from kndb_harness.watching.queries import Row, rows_of, run

_ROWS_READ = 2000  # of each relation, by each role
_CALLS = 6  # of each routine, by each role
_OTHER_ROLES = 8  # that a role becomes, to read as those
_WORD = re.compile(r"""[^'"\t\n,;(){}]+""")


class Knowledge:
    def __init__(
        self,
        graph: Graph,
        admin: Connection,
        sessions: Mapping[str, Connection],
        only_calls: Mapping[str, Collection[Routine]],
        shunned: Collection[Node],
        common: Sequence[str],
        sent: Script,
    ) -> None:
        """`common` is text that every role knows, and `sent` are statements that each knows its own of."""
        self._graph, self._admin, self._sessions = graph, admin, sessions
        self._only_calls, self._shunned, self._sent = only_calls, shunned, sent
        relations = graph.catalog.relations.values()
        labels = (label for r in relations for column in r.columns.values() for label in column.type.labels)
        code = (node.code for node in graph.nodes)
        self._common = "\n".join((*common, *code, *labels, *graph.catalog.role_names))
        self._key_columns = {(r.name, name) for r in relations for name in r.primary}
        for relation in relations:
            for reference in relation.references:
                self._key_columns.update((relation.name, name) for name in reference.columns)
                self._key_columns.update((reference.parent, name) for name in reference.parent_columns)
        self._returned: dict[str, tuple[set[str], str]] = {}  # by role: as cells, and as one text
        self._open: set[str] = set()  # values that have been met and that every role knows
        self._hidden: defaultdict[str, set[str]] = defaultdict(set)  # the others, with who does not
        #: The columns of which some value was kept from some role.
        self.withheld: dict[str, None] = {}

    def knowers(self, relation: Relation, column: Column, cell: str) -> list[str]:
        """The roles that could know this value of that column."""
        roles = list(self._sessions)
        if (relation.name, column.name) not in self._key_columns and not typical.is_guessable(cell):
            roles = [role for role in roles if self._knows(role, relation, column, cell)]
        if len(roles) == len(self._sessions):
            self._open.add(cell)
        else:
            self._hidden[cell].update(role for role in self._sessions if role not in roles)
            self.withheld[f"{relation.name}.{column.name}"] = None
        return roles

    def is_hidden(self, cell: str) -> bool:
        """Whether the survey met it, and some role could not know it."""
        return cell in self._hidden and cell not in self._open

    def secrets(self, seeds: Seeds) -> "Secrets":
        """The values that some role knows are in every role's pools, and must be kept from the others."""
        found: defaultdict[str, set[str]] = defaultdict(set)
        for cell, roles in self._hidden.items():
            if self.is_hidden(cell) and len(roles) < len(self._sessions):
                for role in roles:
                    found[role].add(seeds.name_of(cell) or cell)
        return Secrets(found)

    def _knows(self, role: str, relation: Relation, column: Column, cell: str) -> bool:
        selects = role not in self._only_calls and "SELECT" in relation.rights.get(role, ())
        unfiltered = relation.is_table and not relation.secured
        if selects and unfiltered and column.name in relation.columns_for(role, "SELECT"):
            return True
        if role not in self._returned:
            cells = set(self._everything_returned(role))
            sent = (_text_of(step) for step in self._sent if step.role == role)
            self._returned[role] = cells, "\n".join((self._common, *sent, *cells))
        cells, text = self._returned[role]
        if cell in cells:
            return True
        return cell in text and re.search(rf"(?<!\w){re.escape(cell)}(?!\w)", text) is not None

    def _everything_returned(self, role: str) -> Iterator[str]:
        catalog, only = self._graph.catalog, self._only_calls.get(role)
        statements = [
            f"SELECT {', '.join(r.columns_for(role, 'SELECT'))} FROM {r.name} LIMIT {_ROWS_READ}"
            for r in catalog.relations.values()
            if only is None and "SELECT" in r.rights.get(role, ()) and r not in self._shunned
        ]
        for routine in catalog.routines.values() if only is None else only:
            if role in routine.callers and routine.sandboxed and routine not in self._shunned:
                statements += self._calls_of(routine)
        others = catalog.roles[role].others[:_OTHER_ROLES] if only is None else ()
        for become in ("", *(f"SET LOCAL ROLE {identifier(other)}" for other in others)):
            for statement in statements:
                yield from _answer(self._sessions[role], become, statement)

    def _calls_of(self, routine: Routine) -> list[str]:
        """With keys of the tables that it uses, where those fit, and with typical values."""
        tables = [n for n in self._graph.run_by([routine]) if isinstance(n, Relation) and n.is_table]
        if not (tables and is_callable(routine)) or any(a.type.is_pseudo for a in routine.arguments):
            return []
        options = [
            [*self._keys_like(argument, tables), *typical.ordinary(argument.type)]
            for argument in routine.arguments
        ]
        calls = []
        for turn in range(_CALLS):
            items = [
                f"{quoted(cells[turn % len(cells)])}::{argument.sql_type}"
                for argument, cells in zip(routine.arguments, options, strict=True)
            ]
            if routine.variadic:
                items[-1] = f"VARIADIC {items[-1]}"
            calls.append(f"{'CALL' if routine.is_procedure else 'SELECT'} {routine.name}({', '.join(items)})")
        return list(dict.fromkeys(calls))

    def _keys_like(self, argument: Column, tables: Sequence[Relation]) -> list[str]:
        keys: list[str] = []
        for table in (table for table in tables if table not in self._shunned):
            for name in table.primary:
                if table.columns[name].type.category == argument.type.category:
                    found = rows_of(self._admin, f"SELECT {name} FROM {table.name} LIMIT {_CALLS // 2}")
                    keys += (str(key) for (key,) in found)
        return keys


class Secrets:
    """By role, the values that only other roles know."""

    def __init__(self, values: Mapping[str, Collection[str]]) -> None:
        self._words = {role: {_words(value) for value in found} for role, found in values.items()}

    def are_kept_by(self, step: Step) -> bool:
        """Whether the step holds none of them, in any letter case."""
        if not (secrets := self._words.get(step.role)):
            return True
        words = _words(_text_of(step))
        words |= {number for word in words for number in re.findall(r"-?\d[\d.]*", word)}
        return not any(secret <= words for secret in secrets)


def _text_of(step: Step) -> str:
    data = step.copy_data or ""
    return f"{step.sql}\n{data if isinstance(data, str) else data.decode(errors='replace')}"


def _words(text: str) -> frozenset[str]:
    """What stands between the marks that SQL and COPY put around a value."""
    words = (word.strip().lower() for word in _WORD.findall(text))
    return frozenset(word.rpartition(" ")[2] if word.endswith(".seed") else word for word in words if word)


def _answer(session: Connection, become: str, statement: str) -> list[str]:
    """All that the statement tells its sender: rows, notices, or an error. It is rolled back."""
    said: list[str | None] = []

    def hear(message: psycopg.errors.Diagnostic) -> None:
        said.extend((message.message_primary, message.message_detail, message.message_hint))

    rows: list[Row] = []
    session.add_notice_handler(hear)
    with session.transaction(force_rollback=True):
        try:
            run(session, f"SET LOCAL statement_timeout = '500ms'; {become}")
            rows = rows_of(session, statement)
        except psycopg.DatabaseError as error:
            hear(error.diag)
        finally:
            session.remove_notice_handler(hear)
    return [text for text in (*said, *(cell for row in rows for cell in row)) if text]
