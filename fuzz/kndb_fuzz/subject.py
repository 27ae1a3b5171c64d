"""What the engine asks of a subject. A subject is plain data, so it can be sent to a worker."""

import abc
import threading
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple, Protocol

from kndb_fuzz.reducing.guide import Guide
from kndb_fuzz.splicing.passages import Passages
from kndb_harness.results import Cell, Harm, Results, Stats, Status
from kndb_harness.running.runner import Runner
from kndb_harness.running.server import Server
from kndb_harness.sql.script import Cast, Script, Step


@dataclass(frozen=True)
class Escape:
    """A finding, or a cell of the subject's that escaped."""

    name: str
    is_finding: bool
    script: Script  # empty if it takes more than a script
    invariant: str
    title: str
    harm: Harm
    role: str
    status: Status
    cause: str  # its fingerprint, as far as that is known without running it
    site: str
    remedy: str = ""


class Diagnosis(NamedTuple):
    """Escapes whose diagnoses have one key have one cause."""

    key: str
    basis: str  # why they are taken to
    advice: str = ""
    where: tuple[str, ...] = ()


class KnownAttack(Protocol):
    """A row of the matrix."""

    def play(self, runner: Runner[Any], stats: Stats, *, quick: bool) -> tuple[Cell, Script | None]:
        """Its cell, and the script that shows it. What the scripts reached is added to `stats`."""


@dataclass(frozen=True, kw_only=True)
class _Options:
    """Those that every subject takes, and that only the engine reads."""

    passages: Passages = field(default_factory=Passages)  # of a user's SQL, to be spliced into scripts


class Subject(_Options, abc.ABC):
    pg_config: Path | None
    roles: tuple[str, ...]  # the attackers in scope
    invariants: tuple[str, ...] | None  # those in scope; None for all

    #: Below this share of statements reaching the target, finding nothing says little.
    min_reach = 0.2
    #: Whether an escape in the matrix is reduced to a finding, as it is not a script that someone wrote.
    reduces_attacks = False

    @property
    @abc.abstractmethod
    def label(self) -> str: ...

    @property
    @abc.abstractmethod
    def options(self) -> list[str]:
        """The command-line words that select it."""

    @property
    @abc.abstractmethod
    def cast(self) -> Cast: ...

    @property
    @abc.abstractmethod
    def descriptions(self) -> Mapping[str, str]:
        """When each of its invariants holds."""

    @property
    @abc.abstractmethod
    def overview(self) -> str:
        """SQL that shows the watched rows, to end an isolationtester spec."""

    @abc.abstractmethod
    def server(self, settings: Mapping[str, str] | None = None, *, trace: bool = False) -> Server:
        """Not yet started. `trace` asks for one that records the lines and callbacks that run, if it can."""

    @abc.abstractmethod
    def guide(self, server: Any) -> Guide:
        """For a running server of its own."""

    @abc.abstractmethod
    def attacks(self, server: Any) -> Sequence[KnownAttack]: ...

    @abc.abstractmethod
    def attacker_in(self, steps: Iterable[Step]) -> str: ...

    @property
    def corpus_folders(self) -> list[Path]:
        """Those of the scripts that every run replays."""
        return []

    @property
    def judged(self) -> "Subject":
        """The same, in the build whose verdicts count."""
        return self

    @property
    def traceable(self) -> bool:
        return False

    @property
    def control(self) -> "Subject | None":
        """The same tables and roles with no enforcer, if there is such a thing."""
        return None

    def diagnose(
        self, escapes: Sequence[Escape], guide: Guide, stop: threading.Event
    ) -> Mapping[Escape, Diagnosis]:
        """The causes of as many as it can tell. The others are grouped by their fingerprints."""
        return {}

    def scripts_for_cells(self, script: Script, invariant: str, guide: Guide) -> Iterable[tuple[str, Script]]:
        """The matrix's cells that a finding bears on, by name, each with the script that would show it."""
        return ()

    def review(self, results: Results, guide: Guide, stats: Stats) -> list[str]:
        """Adds what it has to say to the results, and gives its reasons to doubt a clean run.

        `stats` counts the matrix as well as the search.
        """
        return []
