"""Holds the changes to a table against the records in its log, for a promise of the kind `logged`."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

from kndb_harness.watching.queries import Row, array_text, row_text
from kndb_harness.watching.tables import Change, Edit, Watch
from kndb_subjects.contract.asking import Asker
from kndb_subjects.contract.binding import Bound
from kndb_subjects.contract.state import State, altered, values_at

_MAX_PAIRS = 250_000  # of a change and a record; past this, some of each are held against all of the other
_SAMPLED = 40
_MAX_GUESSES = 400  # at which removed row became which added one, where their keys differ


class Matches(NamedTuple):
    """What was left over when the two were paired. Records that are about other tables are left out."""

    unrecorded: list[Edit]
    unexplained: list[Row]  # new records
    removed: list[Row]  # records


def match_records(asker: Asker, bound: Bound, state: State, watch: Watch) -> Matches:
    def matching(edits: Sequence[Edit], records: Sequence[Row]) -> list[tuple[Edit, Row]]:
        if not (edits and records):
            return []
        sides = (
            array_text(None if (row := edit[side]) is None else row_text(row) for edit in edits)
            for side in (0, 1)
        )
        found = asker.ask(bound, bound.sql, *sides, array_text(map(row_text, records)))
        return [(edits[int(one or 0) - 1], records[int(other or 0) - 1]) for one, other in found]

    change, log_change = state.change(bound.table), state.change(bound.log)
    gone, come = (_of_this_table(asker, bound, rows) for rows in (log_change.removed, log_change.added))
    records, edits = _new_records(bound, gone, come), _edits(bound, change)
    steps, (olds, news), asked = _steps_to_record(bound, change), altered(bound.table, change), records
    if len(edits) * len(records) <= _MAX_PAIRS:
        pairs = matching(edits, records)
    else:
        steps, olds, news, asked = steps[:_SAMPLED], olds[:_SAMPLED], news[:_SAMPLED], records[:_SAMPLED]
        rows = {*olds, *news, *(row for step in steps for row in step)} - {None}
        pairs = matching([edit for edit in edits if not rows.isdisjoint(edit)], records)
        pairs += matching(edits, asked)
    unrecorded = _unrecorded_steps(bound, change, steps, pairs)
    # Where a row was written twice unnoted, its records are of a state that nobody saw.
    exact = change.hidden == 0 or bool(change.lineages)
    if not change.lineages and (exact or not records):
        unrecorded += _unrecorded_rows(bound, olds, news, pairs)
    explained = {record for _, record in pairs}
    anothers = any(table in state.changes for table in bound.sharers)
    unexplained = [record for record in asked if record not in explained] if exact and not anothers else []
    return Matches(unrecorded, unexplained, _removed_records(bound, log_change, gone, come))


def _of_this_table(asker: Asker, bound: Bound, records: Sequence[Row]) -> list[Row]:
    if not (bound.scope_sql and records):
        return list(records)
    found = asker.ask(bound, bound.scope_sql, array_text(map(row_text, records)))
    return [records[int(place or 0) - 1] for (place,) in found]


def _new_records(bound: Bound, gone: Sequence[Row], come: Sequence[Row]) -> list[Row]:
    """A record whose matched columns were altered is as good as a new one."""
    log = bound.log
    assert log is not None
    places = (*(list(log.columns).index(name) for name in log.primary), *bound.columns)
    old = {values_at(log, row, places) for row in gone}
    return [row for row in come if values_at(log, row, places) not in old]


def _removed_records(bound: Bound, change: Change, gone: Sequence[Row], come: Sequence[Row]) -> list[Row]:
    """Without a primary key, one that was only updated is not told from the new one that it became."""
    log = bound.log
    assert log is not None
    if not log.primary and change.updated and len(come) >= len(gone):
        return []
    key = [list(log.columns).index(name) for name in log.primary] or bound.columns
    kept = {values_at(log, row, key) for row in come}
    return [record for record in gone if values_at(log, record, key) not in kept]


def _steps_to_record(bound: Bound, change: Change) -> list[Edit]:
    """Of the writes that were noted, those that changed something."""
    assert bound.table is not None
    table, everything = bound.table, range(len(bound.table.columns))

    def needs_a_record(old: Row | None, new: Row | None) -> bool:
        if old is None:
            return bound.logs_inserts
        return new is None or values_at(table, old, everything) != values_at(table, new, everything)

    return [step for step in change.steps if needs_a_record(*step)]


def _unrecorded_steps(
    bound: Bound, change: Change, steps: Sequence[Edit], pairs: Sequence[tuple[Edit, Row]]
) -> list[Edit]:
    """An update may be recorded as two halves, and a row's updates in one transaction as their net change."""
    matched = {edit for edit, _ in pairs}
    noted = set(change.steps)
    of_a_step = {record for edit, record in pairs if edit in noted}
    net_changes = {edit for edit, record in pairs if record not in of_a_step}
    for lineage in change.lineages or ():
        if lineage[0] != lineage[-1] and (lineage[0], lineage[-1]) in net_changes:
            matched.update(itertools.pairwise(lineage))

    def in_halves(old: Row | None, new: Row | None) -> bool:
        return (old, None) in matched and ((None, new) in matched or not bound.logs_inserts)

    return [step for step in steps if step not in matched and not in_halves(*step)]


def _unrecorded_rows(
    bound: Bound, olds: Sequence[Row], news: Sequence[Row], pairs: Sequence[tuple[Edit, Row]]
) -> list[Edit]:
    """Where it is not known which row became which: each that went or came must be in some record."""
    covered_olds, covered_news = ({edit[side] for edit, _ in pairs} for side in (0, 1))
    unrecorded: list[Edit] = [(row, None) for row in olds if row not in covered_olds]
    if bound.logs_inserts:
        unrecorded += ((None, row) for row in news if row not in covered_news)
    return unrecorded


def _edits(bound: Bound, change: Change) -> list[Edit]:
    """Every way of reading the change: each row as updated, or as deleted and inserted."""
    known = [*change.steps, *((lineage[0], lineage[-1]) for lineage in change.lineages or ())]
    halves = (half for old, new in known for half in ((old, None), (None, new)))
    guesses = () if change.lineages else _guesses(bound, change)
    return [edit for edit in dict.fromkeys((*known, *halves, *guesses)) if edit != (None, None)]


def _guesses(bound: Bound, change: Change) -> list[Edit]:
    table = bound.table
    assert table is not None
    olds, news = [*change.removed, *change.rewritten], [*change.added, *change.rewritten]
    edits: list[Edit] = [
        *((old, None) for old in olds),
        *((None, new) for new in news),
        *((row, row) for row in change.rewritten),
    ]
    by_key = {values_at(table, row, bound.key): row for row in change.added if bound.key}
    unpaired = []
    for old in change.removed:
        if (new := by_key.pop(values_at(table, old, bound.key), None)) is None:
            unpaired.append(old)
        else:
            edits.append((old, new))
    # Keys can be swapped, so where there are few rows any may have become any.
    if len(olds) * len(news) > _MAX_GUESSES:
        olds, news = unpaired, list(by_key.values() if bound.key else change.added)
    if len(olds) * len(news) <= _MAX_GUESSES:
        return edits + [(old, new) for old in olds for new in news]
    return edits + [
        (old, max(news, key=lambda new: sum(a == b for a, b in zip(old, new, strict=True)))) for old in olds
    ]
