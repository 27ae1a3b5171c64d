"""What a subject is asked about its escapes, so that they can be grouped by cause, and what it answers."""

from dataclasses import dataclass
from typing import NamedTuple

from kndb_harness.results import Harm, Status
from kndb_harness.sql.script import Script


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
