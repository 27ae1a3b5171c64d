"""A subject's hints for one search. The defaults know only what the world tells them."""

from collections.abc import Collection, Iterator, Sequence

from kndb_fuzz.explaining import feedback
from kndb_fuzz.explaining.causes import Cause, Naming
from kndb_fuzz.generator.world import World
from kndb_fuzz.reducing.simpler_values import simpler_values
from kndb_harness.judging.history import History
from kndb_harness.judging.violation import Violation
from kndb_harness.results import Stats
from kndb_harness.sql.script import Script, Step


class Guide:
    #: No attacker can change a watched table, so few statements will reach one, and rightly.
    has_no_way_in = False

    def __init__(self, world: World, naming: Naming, watched: Sequence[str]) -> None:
        """`watched` are the tables that the invariants are about."""
        self.world, self.naming, self.watched = world, naming, watched

    def count(self, history: History, stats: Stats) -> None:
        feedback.count(history, stats, feedback.reached(history, self.watched))

    def kin(self, violation: Violation) -> Collection[str] | None:
        """The invariants to judge while this one is reduced. None for all that are in scope."""
        return None

    def is_like(self, goal: Violation, other: Violation) -> bool:
        return (goal.invariant, goal.symptom) == (other.invariant, other.symptom)

    def clutter(self, violations: Sequence[Violation]) -> int:
        """How many violations there are besides the one that is wanted."""
        return len(self.naming.chief_violations(violations)) - 1

    def admits(self, step: Step, roles: Collection[str]) -> bool:
        """Whether reduction may bring in this step. A seeder that is no attacker may only insert."""
        only_seeds = step.role == self.world.seeder and step.role not in roles
        return self.world.allows(step) and (not only_seeds or step.sql.startswith("INSERT"))

    def literal_writes(self, script: Script, history: History) -> Iterator[Script]:
        """Candidates that do what steps were seen to do, by literal statements."""
        return iter(())

    def simpler_values(self, script: Script) -> Iterator[Script]:
        return simpler_values(script, self.world)

    def oddness(self, step: Step) -> int:
        """How far the step's values are from the simplest ones."""
        # What a reader would have to work out. The reducer weighs the length of the text apart.
        return sum((step.sql.count("(SELECT"), not step.sql.isascii(), isinstance(step.copy_data, bytes)))

    def remedy(self, cause: Cause, history: History) -> str:
        """What usually closes the route, in a sentence."""
        return ""
