"""Plays a history's literal writes on a model, and says where the target did otherwise.

The model starts again from each observation. It makes no prediction for a transaction that has run anything
that it cannot follow, nor on a table that has code attached.
"""

import contextlib
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

from kndb_harness.judging.history import Event, History
from kndb_harness.judging.violation import Fault, Violation
from kndb_harness.sql.incidents import incident_of
from kndb_harness.sql.shape import shape_of
from kndb_subjects.kndb import snapshot
from kndb_subjects.kndb.oracle.entitlements import Timeline, are_known
from kndb_subjects.kndb.oracle.forecast import LIVE, Delta, Otherwise, Terms, forecast
from kndb_subjects.kndb.oracle.intent import Insert, Update, intent_of
from kndb_subjects.kndb.oracle.ledger import Ledger, Transaction, Work
from kndb_subjects.kndb.oracle.scene import Scene
from kndb_subjects.kndb.roles import ATTACKERS
from kndb_subjects.kndb.rows import EMPTY, Bound, Row, Span, difference
from kndb_subjects.kndb.snapshot import Snapshot

_IDLE = {"SelectStmt", "LockStmt", "VariableSetStmt", "ConstraintsSetStmt"}
_ABORTED = "25P02"  # its transaction had failed, so it did not run
_MAY_COMMIT = ("DoStmt", "CallStmt")


class Foreseen(NamedTuple):
    """A step, with what the model made of it."""

    position: int
    event: Event
    seen: Snapshot  # the last observation before it
    scene: Scene  # as it was before it; the same object goes on changing
    plain: bool  # nothing is attached to the table, as far as its transaction can see
    delta: Delta | None  # what it should have done, if the rules accept it
    mismatch: Violation | None  # of the observation that followed it

    def failure(self, symptom: str, expected: str) -> Fault:
        """The fault of its having failed as it did."""
        return Fault(symptom, expected, f"{self.event.sqlstate}: {self.event.message}")


def predictions(history: History) -> Iterator[Foreseen]:
    model = _Model(history)
    for position, event in enumerate(history.events):
        seen, plain = model.seen, model.is_plain(event)
        delta = model.step(position, event)
        yield Foreseen(position, event, seen, model.scene, plain, delta, model.compare(position, event))
        model.scene.follow(event)


class _Model:
    seen: Snapshot

    def __init__(self, history: History) -> None:
        self._events, self._start = history.events, history.start
        excused = isinstance(history, snapshot.History) and history.inferred_needs_source
        self._needs_source = excused and not history.start.follows_manual
        self._see(history.start)
        has_keys = any("unique" in shape_of(event.step.sql).tree for event in history.events)
        self.scene = Scene(has_keys=has_keys, gives_identity=history.start.follows_manual)
        self._ledger = Ledger()
        self._spans: dict[tuple[Bound, Bound], Span] = {}
        self._table = list(map(self._bare, self.seen.rows))
        self._entitlements = self.seen.registries.entitlements
        self._timeline = Timeline(history)
        self._furthest = -1  # the last step of the script that has been reached
        self._rules_changed = -1  # how far the script had got when they last did
        #: Blocks that were held up, each with its place in the script and in the history.
        self._blocks = [
            (event.index, position)
            for position, event in enumerate(history.events)
            if event.waited and shape_of(event.step.sql).kind in _MAY_COMMIT
        ]

    def _bare(self, row: Row) -> Row:
        return row.during(self._span(row.valid_time), LIVE if row.live else EMPTY)

    def _span(self, span: Span | None) -> Span | None:
        """Gives one object for equal ranges, however each was spelt."""
        return span and self._spans.setdefault(span[:2], span)

    def is_plain(self, event: Event) -> bool:
        mine = self._ledger.open.get(event.step.connection)
        return self._is_as_made and self._ledger.unseen.known and (mine is None or mine.work.known)

    def _see(self, seen: Snapshot) -> None:
        start, self.seen = self._start, seen
        self._is_as_made = not (
            seen.unreadable or seen.definition != start.definition or seen.table is None
        ) and all(part[1:] == start.storage[0][1:] for part in seen.storage)

    def step(self, position: int, event: Event) -> Delta | None:
        """Follows the event, and gives what it should have done to the rows, if that is known."""
        ledger, connection = self._ledger, event.step.connection
        self._furthest = max(self._furthest, event.index)
        if self._blocks and any(index < self._furthest and position <= end for index, end in self._blocks):
            ledger.unseen.known = False
        if incident := incident_of(event.step.sql):
            ledger.undergo(incident, event)
        elif shape_of(event.step.sql).kind == "TransactionStmt":
            ledger.control(event, fixed_snapshot=connection in self.scene.fixed_snapshots)
        elif not (event.sqlstate == _ABORTED and connection in ledger.open and event.in_transaction):
            return self._statement(position, event)
        return None

    def _statement(self, position: int, event: Event) -> Delta | None:
        ledger, connection = self._ledger, event.step.connection
        mine = ledger.open.get(connection) or Transaction(ledger.commits, False)
        intent = self._intent(event)
        outcome = self._forecast(position, event, intent, mine) if intent else Otherwise.UNKNOWN
        if event.ok:
            self._add_to(mine.work, event, outcome)
        if not event.in_transaction:
            ledger.open.pop(connection, None)
            if event.ok or not intent:
                ledger.commit(mine.work if event.ok else Work(known=self._is_idle(event)))
        elif connection not in ledger.open:
            ledger.open[connection] = Transaction(0, True, Work(known=False))
        stale = mine.fixed_snapshot and mine.began != ledger.commits and event.in_transaction
        return outcome if isinstance(outcome, Counter) and not stale else None

    def _add_to(self, work: Work, event: Event, outcome: Delta | Otherwise) -> None:
        """For a statement that has succeeded."""
        if isinstance(outcome, Counter):
            work.delta.update(outcome)
            work.events += (event,)
        elif outcome == Otherwise.REFUSED:
            work.forbidden, work.known = work.forbidden or event, False
        else:
            work.known &= self._is_idle(event)

    def _is_idle(self, event: Event) -> bool:
        shape = shape_of(event.step.sql)
        calls = shape.kind == "SelectStmt" and (self.scene.has_code or "epistemic" in event.step.sql.lower())
        return bool(shape.kinds) and shape.kinds <= _IDLE and not calls

    def _intent(self, event: Event) -> Insert | Update | None:
        if (intent := intent_of(event.step.sql, event.step.copy_data)) is None:
            return None
        relation = shape_of(event.step.sql).relation
        if isinstance(intent, Insert):
            # A partition may have defaults of its own.
            whole = len({*intent.columns, "sys_time"}) == len(Row._fields)
            if relation == "fact" or (whole and any(part.name == relation for part in self.seen.storage)):
                rows = [row.during(self._span(row.valid_time), None) for row in intent.rows]
                return Insert(rows, intent.columns, intent.may_skip)
        elif relation == "fact":
            if "valid_time" not in intent.changes:
                return intent
            return intent._replace(
                changes=intent.changes | {"valid_time": self._span(intent.changes["valid_time"])}
            )
        return None

    def _forecast(
        self, position: int, event: Event, intent: Insert | Update, mine: Transaction
    ) -> Delta | Otherwise:
        if not (self.is_plain(event) and self.scene.is_as_found(event) and event.step.role in ATTACKERS):
            return Otherwise.UNKNOWN
        if self._is_raced(position, event, intent, mine) or self._is_unspecified(event, intent):
            return Otherwise.UNKNOWN
        if not are_known(self._entitlements):
            return Otherwise.UNKNOWN
        known = self.seen.registries.with_entitlements(self._entitlements)
        table = _changed(self._table, self._ledger.unseen.delta, mine.work.delta)
        terms = Terms(event.step.role, known, self._start.follows_manual, self._needs_source)
        return forecast(intent, table, terms)

    def _is_raced(self, position: int, event: Event, intent: Insert | Update, mine: Transaction) -> bool:
        """Whether other sessions may have decided the write's outcome in a way that the model cannot tell."""
        has_missed_commits = mine.began != self._ledger.commits
        if not self._start.follows_manual:  # only the manual says how sessions meet
            return event.waited or has_missed_commits or event.others_active
        if isinstance(intent, Update):  # it picks its rows before it waits
            return event.waited or (has_missed_commits and mine.fixed_snapshot)
        if not event.waited:
            return False
        near = self._events[max(0, position - 1) : position + 2]
        return sum(other.waited for other in near) > 1 or self._rules_changed > event.index

    def _is_unspecified(self, event: Event, intent: Insert | Update) -> bool:
        """Whether the write depends on what neither the paper nor, if it applies, the manual settles."""
        manual, scene = self._start.follows_manual, self.scene
        if isinstance(intent, Update):
            return scene.reshaped and not manual
        if not manual:
            return scene.reshaped or intent.may_skip or "sys_time" in intent.columns
        skipped = intent.may_skip and (event.row_count != len(intent.rows) or not event.ok)
        return skipped and (scene.has_keys or scene.reshaped)

    def compare(self, position: int, event: Event) -> Violation | None:
        """Holds the observation after the event, if there is one, to the model, and starts again from it."""
        entitlements, after = self._timeline.after(position), event.after
        if entitlements != self._entitlements or (after and after.registries != self.seen.registries):
            self._entitlements, self._rules_changed = entitlements, self._furthest
        if after is None:
            return None
        seen, work = self.seen, self._ledger.unseen
        self._see(after)
        if seen.rows is after.rows and work.known and not (work.events or work.forbidden):
            return None
        self._ledger.unseen = Work()
        went, came = difference(seen.rows, after.rows) if seen.rows != after.rows else ([], [])
        delta: Delta = Counter(map(self._bare, came))
        delta.subtract(map(self._bare, went))
        self._table = _changed(self._table, delta)
        if not work.known:
            self._ledger.commits += 1
        if after.table != seen.table or after.unreadable:
            return None
        found = _mismatch(work, delta)
        events = (work.forbidden,) if work.forbidden else work.events
        return found and Violation(found[0], *found[1], position, events or (event,), seen, after)


def _changed(table: list[Row], *deltas: Delta) -> list[Row]:
    if not any(deltas):
        return table
    total, *others = filter(None, deltas)
    for delta in others:
        (total := total.copy()).update(delta)
    rows = list(table)
    if len(gone := [row for row, count in total.items() if count < 0 for _ in range(-count)]) > 20:
        rows = list((Counter(rows) - Counter(gone)).elements())  # one pass, and not a search for each
    else:
        for row in gone:
            with contextlib.suppress(ValueError):
                rows.remove(row)
    return rows + list(total.elements())


def _mismatch(work: Work, delta: Delta) -> tuple[str, Fault] | None:
    if work.forbidden:
        return "precedence", Fault(
            "a write that the rules refuse was accepted", "a refusal", work.forbidden.tag
        )
    if not work.known or not work.events or work.delta.items() == delta.items():
        return None
    surplus = delta.copy()
    surplus.subtract(work.delta)
    if not any(surplus.values()):
        return None
    expected, observed = ("\n".join(map(str, list(rows)[:4])) for rows in (-surplus, +surplus))
    if not any(delta.values()):
        return "progress", Fault("an acceptable write was dropped", expected, "no change")
    return "precedence", Fault(
        "the rows are not those that the rules give", expected or "no more rows", observed
    )
