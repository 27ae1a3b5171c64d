"""Steers the search away from the holes that it knows, so that scripts get past them.

It counts the words of steps, each with the step's role and with its kind. A word is shunned once a good share
of the steps that have it turn out to be at fault in an escape that is explained already. So it learns a
statement, a column or a value alike, and knows nothing of any enforcer.
"""

import functools
import random
import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field

from kndb_harness.judging.history import Event
from kndb_harness.sql.incidents import incident_of
from kndb_harness.sql.script import Script, Step
from kndb_harness.sql.shape import shape_of

_STEERED_SHARE = 0.8  # of scripts; the others go on looking for a second hole where the first one is
_LEAST_FAULTS = 4  # fewer may be chance
_LEAST_SHARE = 0.25  # of a word's uses; most uses of a hole's word fail or do nothing
_WORD = re.compile(r"'[^']{0,60}'|[^\W\d][\w.]*")
_READ = 1000  # characters of a step


@dataclass
class Tally:
    uses: Counter[str] = field(default_factory=Counter)
    faults: Counter[str] = field(default_factory=Counter)

    def count(self, events: Iterable[Event], guilty: Iterable[Event]) -> None:
        for event in events:
            self.uses.update(_words(event.step))
        for step in {event.index: event.step for event in guilty}.values():
            self.faults.update(_words(step))

    def add(self, other: "Tally") -> None:
        """Uses are kept only of words that were ever at fault, or every drawn value would stay."""
        self.faults.update(other.faults)
        self.uses.update({word: uses for word, uses in other.uses.items() if word in self.faults})

    def shunned(self) -> frozenset[str]:
        return frozenset(
            word
            for word, faults in self.faults.items()
            if faults >= max(_LEAST_FAULTS, _LEAST_SHARE * self.uses[word])
        )


def steered(script: Script, shunned: frozenset[str], rng: random.Random) -> Script:
    if not shunned or rng.random() >= _STEERED_SHARE:
        return script
    return tuple(step for step in script if shunned.isdisjoint(_words(step))) or script


@functools.lru_cache(maxsize=512)
def _words(step: Step) -> frozenset[str]:
    """None for a step that controls a transaction or is an incident, since a fault merely shows there."""
    if shape_of(step.sql).kind == "TransactionStmt" or incident_of(step.sql):
        return frozenset()
    words = _WORD.findall(step.sql[:_READ])
    verb = words[0] if words else ""
    return frozenset(f"{context} {word}" for word in set(words) for context in (step.role, verb))
