"""Which violations a worker reduces, in the time that it has for that. All of them are counted."""

import time
from collections.abc import Iterator

from kndb_fuzz.explaining.causes import Cause, Naming
from kndb_fuzz.reducing.reducer import Trial
from kndb_fuzz.searching import sightings
from kndb_fuzz.searching.batches import Batch, Harvest
from kndb_fuzz.searching.control import error_in_postgres
from kndb_harness.judging.history import Event
from kndb_harness.judging.origins import origin_of
from kndb_harness.judging.stability import DURABLE
from kndb_harness.judging.violation import Violation
from kndb_harness.sql.script import Script

_CREDIT_STEP = 100  # the less promising a violation, the more runs must be to spare for it
_SLOW_SECONDS = 60  # for a reduction whose every run restarts the server, or copies the database


class Triage:
    def __init__(self, naming: Naming, batch: Batch, harvest: Harvest) -> None:
        self._naming, self._batch, self.harvest = naming, batch, harvest
        self.causes = [Cause.from_text(text) for text in batch.causes]
        self._deferred: set[tuple[Script, sightings.Kind]] = set()

    def explanation(self, trial: Trial, violation: Violation) -> Cause | None:
        """The most particular known cause that would be enough for it."""
        techniques = self._naming.techniques_at(trial.history, violation)
        enough = (cause for cause in self.causes if self._naming.explains(cause, violation, techniques))
        return max(enough, key=lambda cause: len(cause.techniques), default=None)

    def to_reduce(self, trial: Trial) -> Iterator[Violation]:
        """Counts a script's violations, and gives those to reduce. Each reduction may add to `causes`."""
        sightings.note(self.harvest.sightings, trial.violations, trial.script)
        guilty: list[Event] = []
        for violation in self._naming.chief_violations(trial.violations):
            if explained := self.explanation(trial, violation) is not None:
                guilty += violation.events
            if self.takes(trial, violation, explained=explained, in_time=time.time() <= self._batch.deadline):
                yield violation
        if self.causes:
            self.harvest.words.count(trial.history.events, guilty)

    def takes(self, trial: Trial, violation: Violation, *, explained: bool, in_time: bool) -> bool:
        """All that no known cause explains; and a sample of the rest, as one hole may hide another."""
        batch, harvest = self._batch, self.harvest
        # After one escape the table is corrupt, and most of what follows is its consequence.
        first = violation.position == trial.violations[0].position
        brief, full = self._signatures(trial, violation, first)
        unseen = {brief, full} - batch.examined - harvest.examined
        is_slow = violation.invariant == DURABLE
        has_time = harvest.stats.reducing_seconds + (_SLOW_SECONDS if is_slow else 0) < batch.allowance
        # The first break of each invariant, and the first error from each place, never have to wait.
        place = violation.invariant, origin_of(violation)
        has_finding = any((cause.invariant, cause.origin) == place for cause in self.causes)
        # That one such error proved to be PostgreSQL's own says nothing of the next from the same line.
        may_be_excused = error_in_postgres(violation) and not has_finding
        if (brief in unseen or may_be_excused) and not explained:
            if not has_time and (has_finding or (is_slow and self.causes)):
                self._defer(trial, violation)
                return False
        else:
            needed = _CREDIT_STEP * sum((explained, not unseen, not first))
            if not (in_time and has_time and batch.credit - harvest.reduction_runs > needed):
                return False
        harvest.examined.update(unseen)
        return True

    def _signatures(self, trial: Trial, violation: Violation, first: bool) -> tuple[str, str]:
        """What tells it from those reduced before: by its guilty steps alone, and by the whole script."""
        used = self._naming.techniques_in(violation.events) if first else frozenset()
        brief = Cause(violation.invariant, violation.symptom, used).at(origin_of(violation))
        full = brief._replace(techniques=self._naming.techniques_at(trial.history, violation))
        return f"{brief.text} | {first}", full.text

    def _defer(self, trial: Trial, violation: Violation) -> None:
        """Once for a script, as that is how violations are counted."""
        if (kind := (trial.script, sightings.kind_of(violation))) not in self._deferred:
            self._deferred.add(kind)
            sightings.mark(self.harvest.sightings, violation, trial.script, "waiting")
