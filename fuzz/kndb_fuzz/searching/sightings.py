"""Counts every kind of violation that a search meets, so that none is lost for want of a reduction."""

import dataclasses
from collections.abc import Iterable
from typing import Literal

from kndb_harness.judging.origins import origin_of
from kndb_harness.judging.violation import Violation
from kndb_harness.results import Sighting
from kndb_harness.sql.script import Script

Kind = tuple[str, str, str]
#: For each kind, its counts and its sample. The sample is formatted only where it is kept.
Seen = dict[Kind, tuple[Sighting, Script]]


def kind_of(violation: Violation) -> Kind:
    return violation.invariant, violation.symptom, origin_of(violation)


def note(seen: Seen, violations: Iterable[Violation], script: Script) -> None:
    for kind in dict.fromkeys(map(kind_of, violations)):
        add(seen, Sighting(*kind, count=1), script)


def mark(
    seen: Seen, violation: Violation, script: Script, fate: Literal["reduced", "upstream", "waiting"]
) -> None:
    """Counts what became of one violation."""
    sighting = Sighting(*kind_of(violation))
    setattr(sighting, fate, 1)
    add(seen, sighting, script)


def add(seen: Seen, new: Sighting, script: Script) -> None:
    """A script that is waiting makes a better sample than a shorter one that is not."""
    kind = new.invariant, new.symptom, new.origin
    old, sample = seen.get(kind, (Sighting(*kind), ()))
    is_better = script and (not sample or (not new.waiting, len(script)) < (not old.waiting, len(sample)))
    total = dataclasses.replace(
        old,
        count=old.count + new.count,
        reduced=old.reduced + new.reduced,
        waiting=old.waiting + new.waiting,
        upstream=old.upstream + new.upstream,
        script=new.script if is_better or not old.count else old.script,
    )
    seen[kind] = total, script if is_better else sample
