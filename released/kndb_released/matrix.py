"""The matrix and the corpus, on KNDB's targets."""

import dataclasses
import threading
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

from kndb_fuzz.campaigns import corpus, matrix
from kndb_harness.results import Cell, Finding
from kndb_subjects.kndb.attacks import Attack
from kndb_subjects.kndb.naming import attacker_in
from kndb_subjects.kndb.roles import CAST
from kndb_subjects.kndb.subject import MatrixRow, Subject
from kndb_subjects.kndb.targets import Target


class Entry(corpus.Entry):
    @property
    def role(self) -> str:
        return attacker_in(self.script)


def load_corpus(folders: Iterable[Path]) -> list[Entry]:
    return [Entry(entry.name, entry.text, entry.script) for entry in corpus.load_corpus(folders, CAST)]


def replay_command(path: str, target: Target, subject: Subject) -> str:
    return matrix.replay_command(path, dataclasses.replace(subject, target=target))


@dataclasses.dataclass
class Matrix:
    subject: Subject
    targets: Sequence[Target]  # the subject first
    jobs: int
    stop: threading.Event
    advance: Callable[[], None]

    def fill(self, attacks: Sequence[Attack], corpus: Sequence[Entry]) -> list[matrix.Column]:
        rows = [MatrixRow(attack, self.subject.invariants) for attack in attacks]
        return self._general().fill(lambda *_: rows, corpus)

    def compare(self, findings: Sequence[Finding]) -> None:
        self._general().compare(findings)

    def recheck(self, findings: Sequence[Finding]) -> list[Cell]:
        return self._general().recheck(findings)

    def _general(self) -> matrix.Matrix:
        first, *others = (
            dataclasses.replace(self.subject, target=target, sanitize=False) for target in self.targets
        )
        return matrix.Matrix(first, others, self.jobs, self.stop, self.advance)
