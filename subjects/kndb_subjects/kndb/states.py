"""What a commit made of each slot that it changed, with the values left out."""

import itertools
from collections.abc import Hashable, Iterator

from kndb_subjects.kndb.rows import ALL_TIME, Row
from kndb_subjects.kndb.snapshot import Snapshot

_MANY = 3


def _order(a: object, b: object) -> int | None:
    """Both are numbers or bounds, or are NULL."""
    return None if a is None or b is None else (a > b) - (a < b)  # type: ignore[operator]


def _standing(new: Row, old: Row) -> Hashable:
    """How two rows of a slot compare: by the first part of their ranks to differ, and in time."""
    ours, theirs = new.valid_time or ALL_TIME, old.valid_time or ALL_TIME
    rank = next((name for name in Row._fields[6:] if getattr(new, name) != getattr(old, name)), "tie")
    return rank, ours.overlaps(theirs), _order(ours.lower, theirs.lower), _order(ours.upper, theirs.upper)


def slot_states(before: Snapshot, after: Snapshot) -> Iterator[Hashable]:
    if before.rows == after.rows:
        return
    added, gone = set(after.rows).difference(before.rows), set(before.rows).difference(after.rows)
    slots: dict[object, list[Row]] = {row.slot: [] for row in added | gone}
    for row in after.rows:
        if row.slot in slots:
            slots[row.slot].append(row)
    for rows in slots.values():
        live = [row for row in rows if row.live]
        closed, new = len(rows) - len(live), [row for row in rows if row in added]
        yield tuple(min(n, _MANY) for n in (len(live), closed, len(new), sum(not row.live for row in new)))
        if len(rows) <= 2 * _MANY:
            for one, other in itertools.permutations(rows, 2):
                if one in added and one.live:
                    yield other.live, _standing(one, other)
    yield len(after.rows).bit_length(), min(len(after.storage), _MANY), after.registries.last_writer_wins
