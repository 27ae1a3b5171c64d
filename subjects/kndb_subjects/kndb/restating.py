"""Candidates that restate what steps were seen to do as the plainest INSERT, UPDATE or DELETE.

One rule thus undoes every carrier and every form of write. Whatever survives it is part of the cause.
"""

import dataclasses
from collections.abc import Iterator

from kndb_fuzz.generator import copydata, trees
from kndb_fuzz.generator.trees import Cell, printed
from kndb_fuzz.reducing.steps import replaced
from kndb_harness.judging.history import History
from kndb_harness.sql.script import MAIN, Script, Step
from kndb_harness.sql.shape import WRITES, shape_of
from kndb_subjects.kndb.fixture import COLUMNS
from kndb_subjects.kndb.oracle.transition import Transition, transitions
from kndb_subjects.kndb.roles import SENSOR, WRITER
from kndb_subjects.kndb.rows import Row, Span, real_text
from kndb_subjects.kndb.trees import literal, values

_USUAL = tuple(column for column in COLUMNS if column != "sys_time")
_MAX_ROWS = 12
_OPEN, _CLOSED = "[2000-01-01,infinity)", "[2000-01-01,2001-01-01)"


def cells_of(row: Row) -> dict[str, Cell]:
    def text(value: object) -> Cell:
        if isinstance(value, Span):
            return value.text.replace(" 00:00:00+00", "").replace('"', "")
        if isinstance(value, tuple):
            return "{" + ",".join("NULL" if name is None else name or '""' for name in value) + "}"
        if isinstance(value, float):
            return real_text(value)
        return None if value is None else str(value)

    cells = dict(zip(COLUMNS, map(text, row), strict=True))
    if ":" in (cells["sys_time"] or ""):  # read off the clock, which must not get into a reproducer
        cells["sys_time"] = _OPEN if row.live else _CLOSED
    return cells


def _insert(rows: list[Row], columns: tuple[str, ...] = _USUAL) -> str:
    return printed(trees.insert("fact", columns, values(columns, map(cells_of, rows))))


def _statements(change: Transition) -> Iterator[list[str]]:
    """Lists of statements, any one of which might do what the transition did."""
    pairs = list(change.changed)
    if change.vanished and change.added:
        pairs.append((change.vanished[0], change.added[0]))
    updates: list[str] = []
    for old, new in pairs[:3]:
        before, after = cells_of(old), cells_of(new)
        if old.sys_time != new.sys_time:
            before["sys_time"] = ""
        live = f"upper(sys_time) {'=' if old.live else '<'} 'infinity'"
        which = f"{live} AND value = {literal('value', old.value)}"
        for column in COLUMNS:
            if before[column] != after[column]:
                assignment = f"UPDATE fact SET {column} = {literal(column, after[column])}"
                updates += (assignment, f"{assignment} WHERE {which}")
    added = change.added[:_MAX_ROWS]
    for row in added[:3]:
        yield [_insert([row])]
        yield [_insert([row], COLUMNS)]
    yield from ([update] for update in updates)
    if change.vanished:
        yield ["DELETE FROM fact"]
    if len(added) > 1:
        for rows in (added[:2], added[1::-1], added[-2:], added):
            yield [_insert([row]) for row in rows]
            yield ["BEGIN", *(_insert([row]) for row in rows), "COMMIT"]
        yield [_insert(added)]
    if added:
        yield from ([_insert(added), update] for update in updates[:4])
        yield from ([update, _insert(added)] for update in updates[:4])


def restatements(script: Script, history: History) -> Iterator[Script]:
    changes = list(transitions(history))
    for change in reversed(changes if len(script) <= 12 else changes[-1:]):
        first = min(event.index for event in change.events)
        # Everything that came before, as the rows that it left.
        for rows in (
            [row for row in change.before.rows if row.live],
            sorted(change.before.rows, key=lambda r: r.live),
        ):
            if first > 0 and len(rows) <= _MAX_ROWS:
                seeds = (
                    Step(MAIN, WRITER if row.kind == "INFERRED" else SENSOR, _insert([row])) for row in rows
                )
                yield (*seeds, *script[first:])
        working = [event for event in change.events if shape_of(event.step.sql).kind != "TransactionStmt"]
        for event in reversed(working[-3:]):
            shape = shape_of(event.step.sql)
            if shape.kind == "CopyStmt" and change.added:
                columns = tuple(item["String"]["sval"] for item in shape.tree.get("attlist", ())) or COLUMNS
                data = (
                    copydata.as_text(columns, map(cells_of, change.added))
                    if set(columns) <= set(COLUMNS)
                    else ""
                )
                text_copy = f"COPY fact ({', '.join(columns)}) FROM STDIN"
                yield replaced(
                    script, event.index, dataclasses.replace(event.step, sql=text_copy, copy_data=data)
                )
            earlier = script[: event.index]
            undressed = tuple(
                step for step in earlier if shape_of(step.sql).kind in (*WRITES, "TransactionStmt")
            )
            for statements in _statements(change):
                steps = [Step(event.step.session, event.step.role, sql) for sql in statements]
                for before in dict.fromkeys((undressed, earlier)):
                    yield (*before, *steps, *script[event.index + 1 :])
