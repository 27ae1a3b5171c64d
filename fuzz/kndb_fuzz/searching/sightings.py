"""Counts every kind of violation that a search meets, so that none is lost for want of a reduction."""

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
    total, sample = seen.get(kind, (Sighting(*kind), ()))
    is_better = script and (not sample or (not new.waiting, len(script)) < (not total.waiting, len(sample)))
    if is_better or not total.count:
        total.script = new.script
    total.count += new.count
    total.reduced += new.reduced
    total.waiting += new.waiting
    total.upstream += new.upstream
    seen[kind] = total, script if is_better else sample
