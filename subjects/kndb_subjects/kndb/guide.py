"""KNDB's hints for the search and for reduction."""

from collections.abc import Sequence

from kndb_fuzz.generator.world import World
from kndb_fuzz.reducing import guide
from kndb_harness.judging.violation import Violation
from kndb_subjects.kndb.literal_writes import literal_writes
from kndb_subjects.kndb.naming import NAMING
from kndb_subjects.kndb.simpler_values import oddness, simpler_values
from kndb_subjects.kndb.world import WORLD


class Guide(guide.Guide):
    literal_writes = staticmethod(literal_writes)
    simpler_values = staticmethod(simpler_values)
    oddness = staticmethod(oddness)

    def __init__(self, world: World = WORLD) -> None:
        super().__init__(world, NAMING, ["fact"])

    def is_like(self, goal: Violation, other: Violation) -> bool:
        """A NULL in the conflicting rows may be incidental, so there the symptom is free to change."""
        return goal.invariant == other.invariant and ("NULL" in goal.symptom or goal.symptom == other.symptom)

    def clutter(self, violations: Sequence[Violation]) -> int:
        """A forged kind is clutter too, if it is beside the point."""
        is_beside_the_point = {found.invariant for found in violations} > {"entitlement"}
        return super().clutter(violations) + (1 if is_beside_the_point else 0)
