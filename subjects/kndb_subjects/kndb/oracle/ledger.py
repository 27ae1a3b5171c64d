"""The model's transactions: what each has written, through savepoints and two-phase commit."""

from collections import Counter
from dataclasses import dataclass, field

from kndb_harness.judging.history import Event
from kndb_harness.sql.incidents import Incident
from kndb_harness.sql.shape import shape_of
from kndb_subjects.kndb.oracle.forecast import Delta


@dataclass
class Work:
    """Of one transaction, or of all that have committed since the last observation."""

    delta: Delta = field(default_factory=Counter)
    known: bool = True
    forbidden: Event | None = None  # a write that the rules refuse, and that went through
    events: tuple[Event, ...] = ()

    def copy(self) -> "Work":
        return Work(self.delta.copy(), self.known, self.forbidden, self.events)


@dataclass
class Transaction:
    began: int  # how many commits there had been
    fixed_snapshot: bool
    work: Work = field(default_factory=Work)
    savepoints: list[tuple[str, Work]] = field(default_factory=list)


class Ledger:
    def __init__(self) -> None:
        self.open: dict[object, Transaction] = {}  # by connection, or by name once prepared
        self.unseen = Work()
        self.commits = 0

    def commit(self, work: Work) -> None:
        if work.delta:
            self.unseen.delta.update(work.delta)
        self.unseen.known &= work.known
        self.unseen.forbidden = self.unseen.forbidden or work.forbidden
        self.unseen.events += work.events
        if work.delta or not work.known:
            self.commits += 1

    def undergo(self, incident: Incident, event: Event) -> None:
        """Only prepared transactions outlast a restart."""
        if incident in (Incident.RESTART, Incident.CRASH):
            self.open = {name: held for name, held in self.open.items() if isinstance(name, str)}
        elif not event.in_transaction:
            self.open.pop(event.step.connection, None)

    def control(self, event: Event, *, fixed_snapshot: bool) -> None:
        """Follows a statement of transaction control."""
        connection, tree = event.step.connection, shape_of(event.step.sql).tree
        mine, name = self.open.get(connection), tree.get("savepoint_name")
        if mine and name is not None:
            if event.ok:
                _savepoint(mine, tree["kind"], name)
            return
        if event.tag.endswith(" PREPARED"):
            prepared = self.open.pop(tree["gid"], None)
            if event.tag == "COMMIT PREPARED":
                self.commit(prepared.work if prepared else Work(known=False))
        elif mine and (not event.in_transaction or event.tag in ("COMMIT", "ROLLBACK")):
            del self.open[connection]
            if event.tag == "COMMIT":
                self.commit(mine.work)
            elif event.tag == "PREPARE TRANSACTION":
                self.open[tree["gid"]] = mine
        if event.in_transaction:
            now = self.open.setdefault(connection, Transaction(self.commits, fixed_snapshot))
            now.fixed_snapshot |= "options" in tree or bool(mine and mine.fixed_snapshot)


def _savepoint(mine: Transaction, kind: str, name: str) -> None:
    if kind == "TRANS_STMT_SAVEPOINT":
        return mine.savepoints.append((name, mine.work.copy()))
    at = max((at for at, (saved, _) in enumerate(mine.savepoints) if saved == name), default=None)
    if at is None:
        mine.work.known = False
    elif kind == "TRANS_STMT_RELEASE":
        del mine.savepoints[at:]
    else:
        mine.work = mine.savepoints[at][1].copy()
        del mine.savepoints[at + 1 :]
