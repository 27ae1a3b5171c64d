"""What a campaign sends to a worker and gets back. Both are plain data, so they can cross machines."""

import math
from dataclasses import dataclass, field

from kndb_fuzz.searching.sightings import Seen
from kndb_fuzz.searching.steering import Tally
from kndb_fuzz.subject import Subject
from kndb_harness.coverage.listing import Listing
from kndb_harness.results import Finding, Stats
from kndb_harness.sql.script import Script


@dataclass(frozen=True)
class Batch:
    subject: Subject
    seed: str
    cases: int
    deadline: float  # by the wall clock, as the batch may wait in a queue; no case starts after it
    parents: tuple[Script, ...]
    features: frozenset[int]
    causes: tuple[str, ...]
    examined: frozenset[str]  # the signatures of violations that were reduced already
    credit: int  # runs that may go on reducing violations which a known cause would explain
    leads: tuple[Script, ...] = ()  # scripts that are known to escape, to be reduced before any is drawn
    wants_listings: bool = False  # they are large, and do not change
    stops_at_escape: bool = False  # end at the first script that breaks an invariant, and reduce nothing
    allowance: float = math.inf  # seconds that may go on reduction
    shunned: frozenset[str] = frozenset()  # the words of steps that mostly lead into known holes
    keeps: bool = True  # whether scripts that show a new behaviour are wanted


@dataclass
class Harvest:
    stats: Stats = field(default_factory=Stats)
    novel: list[tuple[Script, frozenset[int]]] = field(default_factory=list)
    findings: list[Finding] = field(default_factory=list)
    examined: set[str] = field(default_factory=set)
    reduction_runs: int = 0
    loading: float = 0.0  # seconds that a slow subject took to start, which are not held against the budget
    marks: dict[str, set[int]] = field(default_factory=dict)  # all that has run on the worker's server
    listings: list[Listing] = field(default_factory=list)
    unfollowed: list[str] = field(default_factory=list)  # code that has no listing, and why
    escape: Script = ()  # where a batch with `stops_at_escape` ended
    sightings: Seen = field(default_factory=dict)
    words: Tally = field(default_factory=Tally)
    script_causes: dict[tuple[Script, str], str] = field(default_factory=dict)  # by lead and invariant
