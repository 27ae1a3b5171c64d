"""Candidates that restate what a step was seen to do as a plain INSERT, UPDATE or DELETE."""

import dataclasses
from collections.abc import Callable, Iterator

from kndb_fuzz.generator.case import clauses
from kndb_fuzz.reducing.steps import replaced
from kndb_harness.catalog.model import Column, Relation
from kndb_harness.judging.history import History
from kndb_harness.sql.script import MAIN, Script, Step
from kndb_harness.sql.shape import shape_of
from kndb_harness.watching.queries import Row
from kndb_harness.watching.tables import Change
from kndb_subjects.contract.commits import commits

#: A cell as SQL that means the same on every server, or None if there is no such SQL.
Writer = Callable[[Relation, Column, str | None], str | None]
_TRIED = 2  # rows of a change, and commits of a script
_RACE = 4  # steps


def restatements(script: Script, history: History, write: Writer) -> Iterator[Script]:
    changing = [commit for commit in commits(history) if commit.after.changes]
    for commit in reversed(changing[-_TRIED:]):
        working = [event for event in commit.events if shape_of(event.step.sql).kind != "TransactionStmt"]
        for event in reversed(working[-_TRIED:]):
            for table, change in commit.after.changes.items():
                for sql in _statements(table, change, write):
                    step = dataclasses.replace(event.step, sql=sql, copy_data=None)
                    yield (step,)
                    yield replaced(script, event.index, step)
    yield from _races(script)


def _races(script: Script) -> Iterator[Script]:
    """Where sessions interleave, one of their statements racing itself often does as well as all of them."""
    control = [step for step in script if shape_of(step.sql).kind == "TransactionStmt"]
    if control and len(script) > _RACE and len({step.connection for step in script}) > 1:
        for work in dict.fromkeys(step for step in script if step not in control):
            mine, other = (dataclasses.replace(work, session=session) for session in (MAIN, "b"))
            begin, commit = (Step(MAIN, work.role, sql) for sql in (control[0].sql, "COMMIT"))
            yield begin, mine, other, commit


def _statements(table: Relation, change: Change, write: Writer) -> Iterator[str]:
    def cells(row: Row) -> dict[str, str]:
        pairs = (
            (column, write(table, column, cell))
            for column, cell in zip(table.columns.values(), row, strict=False)
        )
        return {column.name: sql for column, sql in pairs if sql and not column.generated}

    added = [cells(row) for row in change.added[:20]]
    for old in map(cells, change.removed[:_TRIED]):
        key = [name for name in table.primary if name in old]
        which = " AND ".join(f"{name} = {old[name]}" for name in key)
        which = which and f"WHERE {which}"
        yield clauses(f"DELETE FROM {table.name}", which)
        new = max(
            added,
            key=lambda row: (all(row.get(name) == old[name] for name in key), len(row.items() & old.items())),
            default={},
        )
        items = [f"{name} = {sql}" for name, sql in new.items() if old.get(name) != sql]
        for chosen in (*([item] for item in items[:4]), *[items] * (len(items) > 1)):
            yield clauses(f"UPDATE {table.name} SET {', '.join(chosen)}", which)
    for row in added[:_TRIED]:
        chosen_by_server = (
            name for name, column in table.columns.items() if column.identity or "nextval(" in column.default
        )
        if given := {name: row[name] for name in row.keys() - set(chosen_by_server)}:
            names = [name for name in row if name in given]
            yield (
                f"INSERT INTO {table.name} ({', '.join(names)}) VALUES "
                f"({', '.join(given[name] for name in names)})"
            )
