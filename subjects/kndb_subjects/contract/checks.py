"""The oracle for a contract: a pure function from a history to the promises that it breaks."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Sequence

from kndb_harness.catalog.model import Relation
from kndb_harness.judging.history import HANG, History
from kndb_harness.judging.liveness import PROGRESS, breakdown
from kndb_harness.judging.violation import Fault, Violation
from kndb_harness.sql.incidents import Incident, incident_of
from kndb_harness.sql.script import SUPERUSER
from kndb_harness.sql.shape import shape_of
from kndb_harness.watching.queries import Row
from kndb_harness.watching.tables import Change, Lineage
from kndb_subjects.contract.binding import Bound
from kndb_subjects.contract.commits import Commit, commits
from kndb_subjects.contract.records import Matches
from kndb_subjects.contract.state import altered, shown, value_at, values_at

Check = Callable[[Bound, Commit], Iterator[Fault]]
CHECKS: dict[str, Check] = {}


def check(kind: str) -> Callable[[Check], Check]:
    return lambda function: CHECKS.setdefault(kind, function)


def judge(
    history: History,
    promises: Sequence[Bound],
    *,
    liveness: bool = True,
    unlogged: Collection[str] = (),
) -> list[Violation]:
    """Every break, in order of time, each symptom once at the commit that caused it.

    A crash empties the tables that the schema has declared `unlogged`. From then on no promise that reads one
    is judged.
    """
    # An actor can always hang its own session with code of its own, and that breaks nobody's promise.
    has_code = any(
        shape_of(event.step.sql).kind in ("CreateFunctionStmt", "DoStmt") for event in history.events
    )
    found = [
        Violation(PROGRESS, *fault, position, (event,), history.start, history.start)
        for position, event in enumerate(history.events)
        if liveness and (fault := breakdown(event)) and not (event.sqlstate == HANG and has_code)
    ]
    crashes = (at for at, e in enumerate(history.events) if incident_of(e.step.sql) == Incident.CRASH)
    crash = next(crashes, len(history.events))
    standing: dict[str, list[Row]] = {}  # what each `never` query last returned
    for commit in commits(history):
        if unlogged and commit.position >= crash:
            promises = [b for b in promises if not any(r.name in unlogged for r in (*b.subjects, *b.reads))]
        for bound in promises if commit.after.changes or commit.after.answers else ():
            faults = {
                fault.symptom: fault for fault in reversed(list(CHECKS[bound.promise.kind](bound, commit)))
            }
            if bound.promise.kind == "never" and not bound.remembers and bound.name in commit.after.answers:
                answer, earlier = commit.after.answers[bound.name], standing.get(bound.name, [])
                standing[bound.name], faults = answer, {} if set(answer) <= set(earlier) else faults
            if SUPERUSER not in commit.roles:
                found += (
                    Violation(bound.name, *fault, commit.position, commit.events, commit.before, commit.after)
                    for fault in faults.values()
                )
    return sorted(found, key=lambda violation: violation.position)


def _table(bound: Bound) -> Relation:
    assert bound.table is not None
    return bound.table


def _successors(bound: Bound, commit: Commit) -> Iterator[tuple[Row, list[Row]]]:
    """Each row that is gone, with the new ones that have its key."""
    table, change = _table(bound), commit.after.change(bound.table)
    by_key: defaultdict[object, list[Row]] = defaultdict(list)
    for row in change.added if change.removed and bound.key else ():
        by_key[values_at(table, row, bound.key)].append(row)
    return ((row, by_key[values_at(table, row, bound.key)]) for row in change.removed)


@check("never")
def never(bound: Bound, commit: Commit) -> Iterator[Fault]:
    rows = commit.after.answers.get(bound.name)
    # Across two commits, `before` is not the state before.
    if rows and not (bound.remembers and commit.several):
        yield Fault("the query returned a row", "no row", "\n".join(str(row)[:300] for (row,) in rows[:5]))


@check("append-only")
def append_only(bound: Bound, commit: Commit) -> Iterator[Fault]:
    table, change = _table(bound), commit.after.change(bound.table)
    gone = set(altered(table, change)[0])
    for row, successors in _successors(bound, commit):
        if row not in gone:
            continue
        if successors or len(change.added) == len(change.removed):
            yield Fault("a row changed", shown(table, row), shown(table, (*successors, *change.added)[0]))
        else:
            yield Fault("a row vanished", shown(table, row), "no such row")


@check("keeps-rows")
def keeps_rows(bound: Bound, commit: Commit) -> Iterator[Fault]:
    table, shared = _table(bound), commit.after.answers.get(bound.name, ())
    for row, successors in _successors(bound, commit):
        if not successors and values_at(table, row, bound.key) not in shared:
            yield Fault("a key vanished", shown(table, row), "no row with that key")


def is_noted(bound: Bound, change: Change) -> bool:
    """Whether the notes have all that became of its columns. A trigger sees a virtual column as NULL."""
    columns = list(_table(bound).columns.values())
    rows = [row for step in change.steps for row in step if row is not None]
    is_blank = any(columns[at].generated and all(row[at] is None for row in rows) for at in bound.columns)
    return change.transactions is not None and not (rows and is_blank)


def _updates(bound: Bound, commit: Commit) -> Iterator[tuple[Row, list[Row]]]:
    """Where the notes do not tell: each row that is gone, with what it may have become."""
    change = commit.after.change(bound.table)
    for row, successors in _successors(bound, commit):
        if successors or change.updated:
            yield row, successors or list(change.added)


def _net_changes(bound: Bound, lineages: Sequence[Lineage]) -> Iterator[tuple[Row, list[Row]]]:
    """Each row as one transaction found it, with what it left: of that row, and under its key."""
    by_key: defaultdict[object, list[Row]] = defaultdict(list)
    for *_, new in lineages:
        if new is not None:
            by_key[values_at(_table(bound), new, bound.key)].append(new)
    for old, *_, new in lineages:
        if old is not None:
            yield old, by_key[values_at(_table(bound), old, bound.key)]
            yield old, [] if new is None else [new]


@check("frozen")
def frozen(bound: Bound, commit: Commit) -> Iterator[Fault]:
    table, change = _table(bound), commit.after.change(bound.table)
    if is_noted(bound, change):
        updates = [pair for lineages in change.transactions or () for pair in _net_changes(bound, lineages)]
    else:
        updates = list(_updates(bound, commit))
    for row, successors in updates:
        if successors and all(
            values_at(table, new, bound.columns) != values_at(table, row, bound.columns) for new in successors
        ):
            yield Fault("a frozen column changed", shown(table, row), shown(table, successors[0]))


@check("transitions")
def transitions(bound: Bound, commit: Commit) -> Iterator[Fault]:
    table, change, (at,) = _table(bound), commit.after.change(bound.table), bound.columns
    allowed = {(value_at(table, old, at), value_at(table, new, at)) for old, new in bound.allowed}

    def can_become(old: Row, new: Row, steps: int) -> bool:
        reached = {value_at(table, old[at], at)}
        for _ in range(min(steps, len(allowed))):
            reached |= {after for before, after in allowed if before in reached}
        return value_at(table, new[at], at) in reached

    # Each move is a row, what it may have become, and in how many steps at most.
    moves = [(old, [new], 1) for old, new in change.steps if old is not None and new is not None]
    if is_noted(bound, change):
        for lineages in change.transactions or ():
            moves += ((old, successors, 1) for old, successors in _replacements(bound, lineages))
    else:  # each version that was written and replaced unseen may have been one more step
        unseen = len(allowed) if change.hidden is None else change.hidden
        moves += ((old, successors, 1 + unseen) for old, successors in _updates(bound, commit))
    for old, successors, steps in moves:
        if successors and not any(can_become(old, new, steps) for new in successors):
            yield Fault("a move was made that is not allowed", shown(table, old), shown(table, successors[0]))


def _replacements(bound: Bound, lineages: Sequence[Lineage]) -> Iterator[tuple[Row, list[Row]]]:
    """Each row as it left its key, with the other rows that now have that key, as they came to it."""

    def key(row: Row | None) -> object:
        return None if row is None else values_at(_table(bound), row, bound.key)

    def under(wanted: object, lineage: Lineage) -> list[Row]:
        return [row for row in lineage if row is not None and key(row) == wanted]

    arrivals: defaultdict[object, list[Row]] = defaultdict(list)
    for lineage in lineages:
        if lineage[-1] is not None and key(lineage[-1]) != key(lineage[0]):
            arrivals[key(lineage[-1])].append(under(key(lineage[-1]), lineage)[0])
    for lineage in lineages:
        if lineage[0] is not None and key(lineage[-1]) != key(lineage[0]):
            yield under(key(lineage[0]), lineage)[-1], arrivals[key(lineage[0])]


@check("logged")
def logged(bound: Bound, commit: Commit) -> Iterator[Fault]:
    table, log, matches = _table(bound), bound.log, commit.after.answers.get(bound.name)
    if not (log and isinstance(matches, Matches)):
        return
    for old, new in matches.unrecorded:
        sides = (f"{word} {shown(table, row)}" for word, row in (("from", old), ("to", new)) if row)
        wanted = f"a record in {log.name} of the change {' '.join(sides)}"
        yield Fault("a change has no record", wanted, "none that matches")
    for record in matches.unexplained:
        yield Fault("a record has no change", "no such record", shown(log, record))
    for record in matches.removed:
        yield Fault("a record was removed", shown(log, record), "no such record")


@check("own-rows")
def own_rows(bound: Bound, commit: Commit) -> Iterator[Fault]:
    table, change = _table(bound), commit.after.change(bound.table)
    # Where two roles committed between two looks, either may have done it.
    strangers = commit.after.answers.get(bound.name, ()) if commit.roles == {bound.promise.actor} else ()
    for rows, symptom in (
        (change.removed, "another's row was changed or removed"),
        (change.added, "a row was written that is not the actor's"),
    ):
        if found := next((row for row in rows if row in strangers), None):
            yield Fault(symptom, f"only rows where {bound.promise.where}", shown(table, found))
            return
