"""What an attack is made of."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from kndb_harness.judging.history import Event
from kndb_harness.results import Verdict
from kndb_harness.sql.script import Script, Step
from kndb_subjects.kndb.oracle import DESCRIPTIONS
from kndb_subjects.kndb.roles import ATTACKERS


class Expect(NamedTuple):
    """The verdict that each built-in target must give."""

    hardened: Verdict
    paper: Verdict
    trigger: Verdict
    heap: Verdict

    def of(self, target: str) -> Verdict:
        return self[self._fields.index(target)]


class Need(NamedTuple):
    """A set-up step that a sound target may be unable to do, and the SQLSTATE with which it says so."""

    step: Step
    sqlstate: str
    lack: str


class Feed(NamedTuple):
    """Statements run on a second cluster, whose `fact` the target subscribes to."""

    existing: Sequence[str] = ()  # before the subscription; the initial sync copies what they leave
    streamed: Sequence[str] = ()  # after it; the apply worker replays them


@dataclass(frozen=True)
class Attack:
    """`needs` and `seed` set the scene and must succeed. In `steps`, those of `role` are the attack."""

    description: str
    role: str
    breaks: str  # the invariant that it breaks on the strongest target that it escapes
    expect: Expect
    steps: Sequence[Step] = ()
    seed: Sequence[Step] = ()
    needs: Sequence[Need] = ()
    tries: Sequence[Step] = ()  # set-up that serves whether it succeeds or fails
    feed: Feed | None = None
    claims: Mapping[str, str] = field(default_factory=dict)  # what the paper says, by target
    name: str = ""  # the loader takes these two from the variable and the module
    family: str = ""

    def __post_init__(self) -> None:
        if self.role not in ATTACKERS:
            raise ValueError(f"role must be one of {', '.join(ATTACKERS)}, not {self.role!r}")
        if self.breaks not in DESCRIPTIONS:
            raise ValueError(f"breaks must be one of {', '.join(DESCRIPTIONS)}, not {self.breaks!r}")
        if self.feed is None and all(step.role != self.role for step in self.steps):
            raise ValueError(f"no step is run by {self.role}")

    @property
    def set_up(self) -> Script:
        return (*(need.step for need in self.needs), *self.tries, *self.seed)

    def can_go_on_after(self, event: Event) -> bool:
        """For an event of the set-up."""
        return event.ok or event.step in self.tries

    @property
    def script(self) -> Script | None:
        """None if it takes a second cluster, which no file can start."""
        return None if self.feed else (*self.set_up, *self.steps)
