"""Everything that a campaign has learnt, in the form in which it is saved for --resume."""

from dataclasses import dataclass, field
from pathlib import Path

from kndb_harness.files import store
from kndb_harness.results import Coverage, Finding, Sighting, Stats

STATE_FORMAT = 1
STATE_FILE = "state.json"


@dataclass
class State:
    target: str
    seed: int
    format_version: int = STATE_FORMAT
    batches: int = 0
    stats: Stats = field(default_factory=Stats)
    findings: list[Finding] = field(default_factory=list)
    kept: list[str] = field(default_factory=list)  # scripts that showed something new, as SQL files
    features: list[int] = field(default_factory=list)
    examined: list[str] = field(default_factory=list)
    marks: dict[str, list[int]] = field(default_factory=dict)  # what has run, by the key of its listing
    coverage: Coverage = field(default_factory=Coverage)  # the same, as the report shows it
    sightings: list[Sighting] = field(default_factory=list)


def load_state(folder: Path) -> State:
    return store.load(State, folder / STATE_FILE, STATE_FORMAT)


def save_state(state: State, folder: Path) -> None:
    store.save(state, folder / STATE_FILE)
