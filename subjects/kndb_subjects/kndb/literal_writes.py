"""Candidates that write to `fact`, by literal statements, the rows that a commit was seen to leave."""

import dataclasses
from collections.abc import Iterator

from kndb_fuzz.generator import copydata
from kndb_fuzz.generator.trees import Cell
from kndb_fuzz.reducing.clauses import with_sql
from kndb_fuzz.reducing.literal_writes import Cells, assignments, insert_sql, last_writers
from kndb_fuzz.reducing.steps import replaced
from kndb_harness.judging.history import History
from kndb_harness.sql.script import MAIN, Script, Step
from kndb_harness.sql.shape import WRITES, shape_of
from kndb_subjects.kndb.fixture import COLUMNS
from kndb_subjects.kndb.oracle.transition import Transition, transitions
from kndb_subjects.kndb.roles import SENSOR, WRITER
from kndb_subjects.kndb.rows import Row, Span, real_text
from kndb_subjects.kndb.values import FACT

_USUAL = tuple(column for column in COLUMNS if column != "sys_time")
_MAX_ROWS = 12
_OPEN, _CLOSED = "[2000-01-01,infinity)", "[2000-01-01,2001-01-01)"


def cells_of(row: Row) -> dict[str, Cell]:
    def text(value: object) -> Cell:
        if isinstance(value, Span):
            return value.brief
        if isinstance(value, tuple):
            return "{" + ",".join("NULL" if name is None else name or '""' for name in value) + "}"
        if isinstance(value, float):
            return real_text(value)
        return None if value is None else str(value)

    cells = dict(zip(COLUMNS, map(text, row), strict=True))
    if ":" in (cells["sys_time"] or ""):  # read off the clock, which must not get into a reproducer
        cells["sys_time"] = _OPEN if row.live else _CLOSED
    return cells


def _literals(row: Row, columns: tuple[str, ...] = COLUMNS) -> Cells:
    return {name: FACT.fields[name].literal(cell) for name, cell in cells_of(row).items() if name in columns}


def _insert(rows: list[Row], columns: tuple[str, ...] = _USUAL) -> str:
    return insert_sql("fact", [_literals(row, columns) for row in rows])


def _updates(old: Row, new: Row) -> Iterator[str]:
    # Two stamps that differ may be written alike.
    before = _literals(old, COLUMNS if old.sys_time == new.sys_time else _USUAL)
    which = f"upper(sys_time) {'=' if old.live else '<'} 'infinity' AND value = {before['value']}"
    for assignment in assignments(before, _literals(new)):
        yield f"UPDATE fact SET {assignment}"
        yield f"UPDATE fact SET {assignment} WHERE {which}"


def _statements(change: Transition) -> Iterator[list[str]]:
    """Lists of statements, any one of which might do what the transition did."""
    pairs = [*change.changed, *zip(change.vanished[:1], change.added, strict=False)]
    updates = [update for pair in pairs[:3] for update in _updates(*pair)]
    added = change.added[:_MAX_ROWS]
    for row in added[:3]:
        yield [_insert([row])]
        yield [_insert([row], COLUMNS)]
    yield from ([update] for update in updates)
    if change.vanished:
        yield ["DELETE FROM fact"]
    if len(added) > 1:
        for rows in (added[:2], added[1::-1], added[-2:], added):
            inserts = [_insert([row]) for row in rows]
            yield from (inserts, ["BEGIN", *inserts, "COMMIT"])
        yield [_insert(added)]
    if added:
        yield from ([_insert(added), update] for update in updates[:4])
        yield from ([update, _insert(added)] for update in updates[:4])


def literal_writes(script: Script, history: History) -> Iterator[Script]:
    changes = list(transitions(history))
    for change in reversed(changes if len(script) <= 12 else changes[-1:]):
        yield from _seeded(script, change)
        for event in last_writers(change.events, 3):
            at, earlier = event.index, script[: event.index]
            if shape_of(event.step.sql).kind == "CopyStmt" and change.added:
                yield replaced(script, at, _text_copy(event.step, change.added))
            writes = tuple(s for s in earlier if shape_of(s.sql).kind in (*WRITES, "TransactionStmt"))
            for statements in _statements(change):
                rest = with_sql(script, at, *statements)[at:]
                yield from (before + rest for before in dict.fromkeys((writes, earlier)))


def _seeded(script: Script, change: Transition) -> Iterator[Script]:
    """With inserts of the rows that they left, in place of all the steps before the transition."""
    first, before = min(event.index for event in change.events), change.before.rows
    for rows in ([row for row in before if row.live], sorted(before, key=lambda row: row.live)):
        if first > 0 and len(rows) <= _MAX_ROWS:
            seeds = (Step(MAIN, WRITER if row.kind == "INFERRED" else SENSOR, _insert([row])) for row in rows)
            yield (*seeds, *script[first:])


def _text_copy(step: Step, rows: list[Row]) -> Step:
    columns = [item["String"]["sval"] for item in shape_of(step.sql).tree.get("attlist", ())] or COLUMNS
    data = copydata.as_text(columns, map(cells_of, rows)) if set(columns) <= set(COLUMNS) else ""
    return dataclasses.replace(step, sql=f"COPY fact ({', '.join(columns)}) FROM STDIN", copy_data=data)
