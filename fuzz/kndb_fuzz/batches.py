"""What a campaign sends to a worker and gets back. Both are plain data, so they can cross machines."""

from dataclasses import dataclass, field
from pathlib import Path

from kndb_harness.results import Finding, Stats
from kndb_harness.roles import ATTACKERS
from kndb_harness.script import Script
from kndb_harness.targets import Target


@dataclass(frozen=True)
class Subject:
    """What is tested, and against what."""

    target: Target
    pg_config: Path | None = None
    roles: tuple[str, ...] = ATTACKERS
    invariants: tuple[str, ...] | None = None  # None for all
    sanitize: bool = False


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


@dataclass
class Harvest:
    stats: Stats = field(default_factory=Stats)
    novel: list[tuple[Script, frozenset[int]]] = field(default_factory=list)
    findings: list[Finding] = field(default_factory=list)
    examined: set[str] = field(default_factory=set)
    reduction_runs: int = 0
