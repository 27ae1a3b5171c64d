"""The part of `audit` that is about the records of evictions and corrections."""

import json
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence

from kndb_harness.judging.violation import Fault
from kndb_subjects.kndb.oracle.model import by_slot, outranks, reason_for
from kndb_subjects.kndb.oracle.transition import Transition
from kndb_subjects.kndb.rows import Row, difference
from kndb_subjects.kndb.snapshot import Correction, Record

_MOST_DETAILED = 12  # records of one commit whose reason and winner are worked out


def eviction_faults(change: Transition) -> Iterator[Fault]:
    if change.before.audit is change.after.audit and not change.closed:
        return
    lost = difference(change.before.audit, change.after.audit)[0]
    for record in dict.fromkeys(lost):
        yield Fault("a record was altered or removed", f"a record of {record.row}", "it is gone or changed")
    logged, unlogged, spare = _matched(change)
    for row in unlogged:
        if spare:
            yield Fault("a record misstates its row", f"a record of {row}", f"a record of {spare.pop().row}")
        elif row in change.added:
            yield Fault("a row arrived closed, with no record", "a live row, or a record", str(row))
        else:
            yield Fault("an eviction has no record", f"a record of {row}", "no record")
    for record in [] if lost or change.strays else spare:
        yield Fault("a record has no eviction", "no new record", f"a record of {record.row}")
    if change.before.follows_manual:
        yield from _repeats(change.after.audit, change.records)
        yield from _misstatements(change, logged)


def _matched(change: Transition) -> tuple[list[tuple[Record, Row]], list[Row], list[Record]]:
    """The closed rows that have a new record, with it; those that have none; and the records left over."""
    # The type of original_kind is the target's own affair, and may be a single letter.
    waiting: defaultdict[object, list[Record]] = defaultdict(list)
    for record in change.records:
        waiting[_stated(record.row), (record.kind or "")[:1].upper()].append(record)
    logged, unlogged = [], []
    for row in change.closed:
        if alike := waiting[_stated(row), (row.kind or "")[:1]]:
            logged.append((alike.pop(), row))
        else:
            unlogged.append(row)
    return logged, unlogged, [record for records in waiting.values() for record in records]


def has_strays(change: Transition) -> bool:
    """Whether the log gained records that are either forged or another table's."""
    return change.strays and len(change.records) > len(change.closed)


def _repeats(log: Sequence[Record | Correction], new: Sequence[Record | Correction]) -> Iterator[Fault]:
    if new and new[0].number and len({record.number for record in log}) < len(log):
        ((number, _),) = Counter(record.number for record in log).most_common(1)
        yield Fault("two records have one audit_id", "a number for each", str(number))


def _stated(row: Row | None) -> object:
    return row and (row.identity, row.content)


def _misstatements(change: Transition, logged: list[tuple[Record, Row]]) -> Iterator[Fault]:
    """Checks the details of the last few records, where it is certain which row each is about."""
    twins = Counter(_stated(row) for _, row in logged)
    detailed = [(record, row) for record, row in logged[-_MOST_DETAILED:] if twins[_stated(row)] == 1]
    slots = by_slot(change.after.rows, (row for _, row in detailed))
    for record, row in detailed:
        yield from _reason_faults(record, row, slots[row.slot])
        was = record.row
        if (
            was
            and was.sys_time
            and row.sys_time
            and (was.sys_time.lower != row.sys_time.lower or not was.live)
        ):
            expected = f"{row} as it was, live since its start"
            yield Fault("a record misstates its row", expected, was.sys_time.text)
        yield from _writer_faults(change, record.writer)
        if change.only_inserts:
            yield from _insert_faults(change, record, row)


def _reason_faults(record: Record, row: Row, mates: list[Row]) -> Iterator[Fault]:
    reasons: set[str] = set()
    for mate in reversed(mates):  # the winner is among the newest, as a rule
        if mate is not row and outranks(mate, row, ties_win=True):
            reasons.add(reason_for(mate, row))
            if record.reason in reasons:
                return
    if reasons:
        expected = " or ".join(sorted(reasons))
        yield Fault("a record misstates its reason", expected, f"{record.reason}, of {row}")


def _insert_faults(change: Transition, record: Record, row: Row) -> Iterator[Fault]:
    """After nothing but inserts, a record's further columns and its winner can be checked too."""
    if extra := change.after.extra_of(row):
        stored, stated = json.loads(extra, parse_float=str), json.loads(record.extra, parse_float=str)
        if not all(name in stated and stated[name] == value for name, value in stored.items()):
            yield Fault("a record misstates its row", f"a record of {row} with {extra}", record.extra)
    if len(change.added) == 1 and change.after.places:
        place = change.after.places[change.after.rows.index(change.added[0])].split()[1].decode()
        if record.winner != place and change.after.rows.count(change.added[0]) == 1:
            yield Fault("a record misstates its winner", f"{place}, of {change.added[0]}", str(record.winner))


def _writer_faults(change: Transition, writer: str | None) -> Iterator[Fault]:
    """Code may run as whoever made it, and a foreign key's action runs as the table's owner."""
    if writer not in change.roles and not change.compound and change.before.definition:
        yield Fault("a record misstates its writer", " or ".join(sorted(change.roles)), str(writer))


def correction_faults(change: Transition) -> Iterator[Fault]:
    """The records lead from what each row was to what it is, in however many steps."""
    if change.before.corrections is None or change.after.corrections is None:
        return
    lost, records = difference(change.before.corrections, change.after.corrections)
    if lost:
        yield Fault("a correction's record was removed", f"a record of {lost[0].before}", "gone or changed")
        return
    corrected = [(old, new) for old, new in change.changed if old.live and old.content != new.content]
    if not (records or corrected):
        return
    if not records:
        yield Fault("a correction has no record", f"a record of {corrected[0][0]}", "no record")
    elif fault := _imbalance(change, records, corrected):
        yield fault
    else:
        yield from _repeats(change.after.corrections, records)
        for writer in {record.writer for record in records}:
            yield from _writer_faults(change, writer)


def _imbalance(
    change: Transition, records: list[Correction], corrected: list[tuple[Row, Row]]
) -> Fault | None:
    """The first correction, or else the first record, that the other side does not account for."""
    stated, seen = _balance((record.before, record.after) for record in records), _balance(corrected)
    newborn = {row.identity for row in change.added}  # what these were before they were seen is unknown

    def differs(*rows: Row | None) -> bool:
        is_known = not any(row and row.identity in newborn for row in rows)
        return is_known and any(stated[key] != seen[key] for key in map(_stated, rows))

    for old, new in corrected:
        if differs(old, new):
            return Fault("a correction's record misstates it", f"{old}\n{new}", _brief(records[0]))
    for record in records:
        if differs(record.before, record.after):
            return Fault("a correction's record has no correction", "no new record", _brief(record))
    return None


def _brief(record: Correction) -> str:
    return f"a record of {record.before}\nbecoming {record.after}"


def _balance(steps: Iterable[tuple[Row | None, Row | None]]) -> Counter[object]:
    balance: Counter[object] = Counter()
    for before, after in steps:
        balance[_stated(before)] -= 1
        balance[_stated(after)] += 1
    return balance
