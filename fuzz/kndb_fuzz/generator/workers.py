"""A session at work, a step at a time: transactions, savepoints that hold several commands, two phases."""

from dataclasses import dataclass, field

from kndb_fuzz.generator import context
from kndb_fuzz.generator.case import Case, Client, weighted
from kndb_fuzz.generator.odds import EVENLY, MOSTLY, NEARLY_ALWAYS, OFTEN, RARELY, SELDOM, SOMETIMES
from kndb_fuzz.generator.world import Action

_ENDINGS = weighted({"COMMIT": 11, "ROLLBACK": 2, "PREPARE": 2, "COMMIT AND CHAIN": 1})
_DEEPEST = 3  # savepoints


@dataclass
class Worker:
    actor: Client
    step: Action
    left: int | None = None  # commands until its transaction ends; None if it has none
    savepoints: list[str] = field(default_factory=list)
    prepared: str = ""

    def tick(self, case: Case) -> None:
        case.role, case.careful = self.actor.role, self.left is not None
        if self.prepared:
            case.emit(self.actor, f"{case.pick(('COMMIT', 'COMMIT', 'ROLLBACK'))} PREPARED '{self.prepared}'")
            self.prepared = ""
        elif self.left is None:
            if case.chance(case.settled("transactions", (SELDOM, OFTEN, NEARLY_ALWAYS))):
                self._begin(case)
            else:
                self.step(case, self.actor)
        elif self.left <= 0:
            self._end(case)
        elif case.chance(case.settled("savepoints", (0, SOMETIMES, OFTEN, MOSTLY))):
            self._save(case)
        elif case.chance(RARELY):
            self._attempt(case)
        else:
            self.left -= 1
            self._command(case)
        case.careful = False

    def finish(self, case: Case) -> None:
        if self.left is not None:
            case.emit(self.actor, "COMMIT")
        elif self.prepared:
            self.tick(case)
        self.left = None

    def _begin(self, case: Case) -> None:
        context.begin(case, self.actor, case.favourite("isolation", context.ISOLATION_LEVELS))
        self.left = 1 + case.below(case.settled("commands", (2, 4, 8, 14)))
        if case.chance(SELDOM):
            context.errand(case, self.actor)

    def _end(self, case: Case) -> None:
        ending, self.left = case.pick(_ENDINGS), None
        self.savepoints.clear()
        if ending == "PREPARE":
            self.prepared = case.name("g")
            ending = f"PREPARE TRANSACTION '{self.prepared}'"
        elif ending.endswith("CHAIN"):
            self.left = 2
        case.emit(self.actor, ending)

    def _save(self, case: Case) -> None:
        saved = self.savepoints
        if not saved or (len(saved) < _DEEPEST and case.chance(OFTEN)):
            saved.append(f"s{len(saved) + 1}")
            case.emit(self.actor, f"SAVEPOINT {saved[-1]}")
            self.left = max(self.left or 0, 2)
            return self._command(case)
        at = case.below(len(saved)) if case.chance(EVENLY) else len(saved) - 1
        undo = case.chance(OFTEN if at else MOSTLY)
        case.emit(self.actor, f"{'ROLLBACK TO' if undo else 'RELEASE'} {saved[at]}")
        del saved[at + 1 if undo else at :]
        if saved:  # something must meet what was put back
            self.left = max(self.left or 0, 2 if undo else 1)

    def _command(self, case: Case) -> None:
        """Some scripts go on past an error. The second savepoint is made only if there has been none."""
        goes_on = case.trait("goes on", OFTEN)
        with case.aside() as steps:
            self.step(case, self.actor)
        # A new row outranks the old ones, so a plain INSERT is seldom refused.
        risky = goes_on and any(
            step.connection == self.actor[::-1] and step.sql[:6] != "INSERT" for step in steps
        )
        if risky:
            case.emit(self.actor, "SAVEPOINT step")
        case.steps += steps
        if risky:
            case.emit(self.actor, "SAVEPOINT step")
            case.emit(self.actor, "ROLLBACK TO step")

    def _attempt(self, case: Case) -> None:
        """Something that may well be refused, and the way back from that."""
        case.emit(self.actor, "SAVEPOINT attempt")
        case.careful = False
        self.step(case, self.actor)
        case.emit(self.actor, "ROLLBACK TO attempt")
