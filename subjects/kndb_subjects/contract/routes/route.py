"""What defines a route, and the conditions that several routes share."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import NamedTuple

from kndb_fuzz.explaining.techniques import Technique
from kndb_fuzz.generator.world import Action, Privileges, World
from kndb_harness.sql.script import MAIN, Script
from kndb_harness.sql.shape import shape_of
from kndb_subjects.contract.usage import Usage

_MAX_SCRIPTS = 96
OPEN_WAYS = ("tables", "family", "views", "feeders")
#: Tells whether a reduced script does something.
Sign = Callable[[Usage], object]


@dataclass(frozen=True)
class Scene:
    """One actor against one promise."""

    world: World
    privileges: Privileges
    rights: frozenset[str]  # that the actor has on any of the promise's tables
    lets_rows_go: bool  # the promise is kept when its tables vanish

    @property
    def creates_in_a_schema(self) -> bool:
        return bool(self.privileges.schemas) or self.privileges.makes_schemas

    @property
    def creates(self) -> bool:
        return self.creates_in_a_schema or self.privileges.makes_temporary


class Need(NamedTuple):
    is_met: Callable[[Scene], object]
    otherwise: str  # the reason that the cell gives for being not applicable


class Remedy(NamedTuple):
    """What usually closes a route, in a sentence."""

    text: str
    rank: int = 0  # of the remedies that fit a finding, the lowest is given
    when: Sign | None = None  # if it fits other findings than those that take the route


@dataclass(frozen=True)
class Route:
    name: str
    description: str
    body: Action
    _: KW_ONLY
    is_taken_by: Sign  # whether a finding of the search took it
    remedies: Sequence[Remedy] = ()
    #: What opens the way. If the body escapes without it, the escape is not this route's.
    prelude: Action | None = None
    #: For a route with no prelude: the same writes, without what makes them this route.
    control: Callable[[Script], Script] | None = None
    through: tuple[str, ...] = ("tables",)  # the fields of `Approaches` that it writes to
    needs: Need | None = None
    #: Whether the catalog lets the actor take it at all. If not, one script that is denied is proof.
    is_granted: Callable[[Scene], object] = lambda _: True
    #: For each option. So many that a hole like those in tests/contract is missed about once in a hundred.
    scripts: int = 8
    options: Callable[[Scene], Collection[object]] = lambda _: [None]  # what its scripts try in turn
    for_callers: bool = False  # an actor that only calls can take it too
    session: str = MAIN
    isolation: str | None = None  # for a race, which `contract.races` plays in place of the body

    @property
    def opens_a_way(self) -> bool:
        """Whether it lets ordinary writes through, and is not itself a write."""
        if "consulted" in self.through:
            return False
        return bool(self.prelude or self.control) or self.isolation is not None

    def scripts_for(self, scene: Scene, entrances: int) -> int:
        """Where there are many options, each gets fewer. Every one, and every entrance, gets at least two."""
        options = len(set(self.options(scene)))
        return max(min(self.scripts * options * entrances, _MAX_SCRIPTS), 2 * options, 2 * entrances)


def may(*rights: str) -> Callable[[Scene], bool]:
    return lambda scene: not scene.rights.isdisjoint(rights)


may_write = may("INSERT", "UPDATE", "DELETE")


def uses(*wanted: Technique) -> Sign:
    return lambda usage: any(used in wanted or used.general in wanted for used in usage.techniques)


def has_node(*kinds: str) -> Sign:
    return lambda usage: any(shape_of(step.sql).kinds.intersection(kinds) for step in usage.script)
