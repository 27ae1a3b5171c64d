"""A query finds the breach of any rule, and must never return a row."""

from collections.abc import Iterator
from typing import Any

from pglast.parser import ParseError, scan

from kndb_harness.catalog.mentions import mentions
from kndb_harness.catalog.model import Relation
from kndb_harness.judging.violation import Fault
from kndb_harness.sql.quoting import identifier, unquoted
from kndb_harness.watching.queries import Row, rows_of
from kndb_harness.watching.tables import Watch
from kndb_subjects.contract.asking import Asker
from kndb_subjects.contract.binding import Binder
from kndb_subjects.contract.commits import Commit
from kndb_subjects.contract.kinds.base import Bound
from kndb_subjects.contract.state import State

_ROWS_KEPT = 50
_ROWS_SHOWN = 5


class Never(Bound):
    kind = "never"
    required = ("query",)
    holds_when = "This query returns no row in any committed state: {query}"
    lets_rows_go = True

    def __init__(self, binder: Binder) -> None:
        """While the query is read, a stand-in has its table's name, if unambiguous, to be called by it."""
        super().__init__(binder)
        remembered: list[Relation] = []
        query, renamed = self.promise.query, {}
        for start, end, name, aliased in reversed(list(_befores(binder, query))):
            remembered.append(relation := binder.relation("query", name))
            written, bare = binder.stand_in(relation), unquoted(relation.name)
            if len(binder.graph.relations_named(bare)) == 1:
                renamed[written] = identifier(bare)
                written = f"pg_temp.{identifier(bare)}"
            elif not aliased:
                written += f" AS {identifier(name)}"
            query = f"{query[:start]}{written}{query[end:]}"
        query = f"SELECT answer::text FROM ({binder.statement('query', query)}\n) AS answer"
        self.query = binder.query("query", binder.printed("query", query, renamed))
        for view in self.query.views:
            if identity := _identity_read_by(view, binder):
                cause = "so it may hide rows from the superuser who asks. Name its tables instead."
                raise binder.error("query", f"{view.name} depends on {identity}, {cause}")
        self.remembered = tuple(dict.fromkeys(remembered))
        self.subjects = self.guarded = tuple(dict.fromkeys((*self.query.reads, *remembered)))

    def is_affected(self, state: State, watch: Watch) -> bool:
        return self.query.opaque or watch.reshaped or super().is_affected(state, watch)

    def ask(self, asker: Asker, state: State, watch: Watch) -> list[Row]:
        return asker.ask(self.query, f"SELECT * FROM ({self.query.sql}) AS q LIMIT {_ROWS_KEPT}")

    def faults(self, commit: Commit) -> Iterator[Fault]:
        rows = commit.after.answers.get(self.name)
        # Across two commits, `before` is not the state before.
        if rows and not (self.remembered and commit.several):
            found = "\n".join(str(row)[:300] for (row,) in rows[:_ROWS_SHOWN])
            yield Fault("the query returned a row", "no row", found)

    def repeats(self, answer: Any, earlier: Any) -> bool:
        return not self.remembered and set(answer) <= set(earlier)

    def objection(self, rows: list[Row]) -> str:
        return f"it is broken before any attack: its query returns {str(rows[0][0])[:200]}." if rows else ""

    def needs_every_state(self, state: State) -> bool:
        return self.name in state.answers


def _identity_read_by(view: Relation, binder: Binder) -> str:
    """What it reads of who is asking: the role, or a setting that only a login gives a value."""
    for node in binder.graph.run_by([view]):
        if isinstance(node, Relation) and node.kind != "v":
            continue
        said = mentions(node.code)
        if roles := said.names & {"current_user", "current_role", "session_user"}:
            return min(roles)
        for name in said.settings_read:
            if rows_of(binder.admin, "SELECT current_setting($1, true)", name) == [(None,)]:
                return f"the setting {name}"
    return ""


def _befores(binder: Binder, query: str) -> Iterator[tuple[int, int, str, bool]]:
    """Each `before.t` in the query: where it starts and ends, t, and whether it needs no alias."""
    try:
        tokens = [token for token in scan(query) if "COMMENT" not in token.name]
    except ParseError as error:
        raise binder.error("query", str(error.args[0])) from None
    words = [query[token.start : token.end + 1] for token in tokens] + [""]
    for at in range(len(tokens) - 2):
        if words[at].lower() not in ("before", '"before"') or words[at + 1] != ".":
            continue
        name = unquoted(words[at + 2]) if words[at + 2].startswith('"') else words[at + 2].lower()
        previous = words[at - 1].lower()
        if previous in ("from", "join", "table", "only") or binder.graph.relations_named(name) or "." in name:
            following = tokens[at + 3].name if at + 3 < len(tokens) else ""
            aliased = following in ("AS", "IDENT", "ASCII_46") or previous == "table"
            yield tokens[at].start, tokens[at + 2].end + 1, name, aliased
