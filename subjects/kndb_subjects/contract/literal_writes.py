"""Candidates that write to the watched tables, by literal statements, what a commit was seen to."""

from collections.abc import Callable, Iterator

from kndb_fuzz.reducing.clauses import with_sql
from kndb_fuzz.reducing.literal_writes import Cells, assignments, insert_sql, last_writers
from kndb_fuzz.reducing.steps import self_races
from kndb_harness.catalog.model import Column, Relation
from kndb_harness.judging.history import History
from kndb_harness.sql.script import Script
from kndb_harness.watching.queries import Row
from kndb_harness.watching.tables import Change
from kndb_subjects.contract.commits import commits

#: A cell as SQL that means the same on every server, or None if there is no such SQL.
Writer = Callable[[Relation, Column, str | None], str | None]
_TRIED = 2  # rows of a change, and commits of a script


def literal_writes(script: Script, history: History, write: Writer) -> Iterator[Script]:
    changing = [commit for commit in commits(history) if commit.after.changes]
    for commit in reversed(changing[-_TRIED:]):
        for event in last_writers(commit.events, _TRIED):
            for table, change in commit.after.changes.items():
                for sql in _statements(table, change, write):
                    candidate = with_sql(script, event.index, sql)
                    yield from ((candidate[event.index],), candidate)
    yield from self_races(script)


def _statements(table: Relation, change: Change, write: Writer) -> Iterator[str]:
    def cells(row: Row) -> Cells:
        pairs = zip(table.columns.values(), row, strict=False)
        return {c.name: sql for c, cell in pairs if (sql := write(table, c, cell)) and not c.generated}

    added = [cells(row) for row in change.added[:20]]
    for row in change.removed[:_TRIED]:
        yield from _rewrites(table, cells(row), added)
    numbered = {c.name for c in table.columns.values() if c.identity or "nextval(" in c.default}
    for new in added[:_TRIED]:
        if given := {name: sql for name, sql in new.items() if name not in numbered}:
            yield insert_sql(table.name, [given])


def _rewrites(table: Relation, old: Cells, added: list[Cells]) -> Iterator[str]:
    """The DELETE of a row that went, and the UPDATEs toward the one that came and is most like it."""
    key = {name: old[name] for name in table.primary if name in old}
    which = f" WHERE {' AND '.join(assignments({}, key))}" if key else ""
    yield f"DELETE FROM {table.name}{which}"
    new = max(added, key=lambda row: (key.items() <= row.items(), len(row.items() & old.items())), default={})
    items = assignments(old, new)
    yield from (f"UPDATE {table.name} SET {item}{which}" for item in items[:4])
    if len(items) > 1:
        yield f"UPDATE {table.name} SET {', '.join(items)}{which}"
