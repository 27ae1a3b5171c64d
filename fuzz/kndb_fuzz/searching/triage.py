"""Which violations a worker reduces, in the time that it has for that. All of them are counted."""

from kndb_fuzz.explaining.causes import Cause, Naming
from kndb_fuzz.reducing.reducer import Trial
from kndb_fuzz.searching import sightings
from kndb_fuzz.searching.batches import Batch, Harvest
from kndb_fuzz.searching.control import error_in_postgres
from kndb_harness.judging.origins import origin_of
from kndb_harness.judging.stability import DURABLE
from kndb_harness.judging.violation import Violation
from kndb_harness.sql.script import Script

_CREDIT_STEP = 100  # the less promising a violation, the more runs must be to spare for it
_SLOW_SECONDS = (
    60  # what a reduction may take if each of its runs restarts the server, or copies the database
)


class Triage:
    def __init__(self, naming: Naming, batch: Batch, harvest: Harvest) -> None:
        self._naming, self._batch, self._harvest = naming, batch, harvest
        self.causes = [Cause.from_text(text) for text in batch.causes]
        self._deferred: set[tuple[Script, sightings.Kind]] = set()

    def explanation(self, trial: Trial, violation: Violation) -> Cause | None:
        """The most particular known cause that would be enough for it."""
        techniques = self._naming.techniques_at(trial.history, violation)
        enough = (cause for cause in self.causes if self._naming.explains(cause, violation, techniques))
        return max(enough, key=lambda cause: len(cause.techniques), default=None)

    def takes(self, trial: Trial, violation: Violation, *, explained: bool, in_time: bool) -> bool:
        """All that no known cause explains; and a sample of the rest, as one hole may hide another."""
        batch, harvest, naming = self._batch, self._harvest, self._naming
        kind = Cause(violation.invariant, violation.symptom, frozenset()).at(origin_of(violation))
        # After one escape the table is corrupt, and most of what follows is its consequence.
        first = violation.position == trial.violations[0].position
        used = naming.techniques_in(violation.events) if first else frozenset()
        brief = f"{kind._replace(techniques=used).text} | {first}"
        full = kind._replace(techniques=naming.techniques_at(trial.history, violation)).text
        unseen = [
            text for text in (brief, full) if text not in batch.examined and text not in harvest.examined
        ]
        is_slow = violation.invariant == DURABLE
        has_time = harvest.stats.reducing_seconds + _SLOW_SECONDS * is_slow < batch.allowance
        # That one such error proved to be PostgreSQL's own says nothing of the next from the same line.
        may_be_excused = error_in_postgres(violation) and not any(
            self._is_akin(cause, violation) for cause in self.causes
        )
        if (brief in unseen or may_be_excused) and not explained:
            if not has_time and any(is_slow or self._is_akin(cause, violation) for cause in self.causes):
                self._defer(trial, violation)
                return False
        else:
            needed = _CREDIT_STEP * (explained + (not unseen) + (not first))
            if not (in_time and has_time and batch.credit - harvest.reduction_runs > needed):
                return False
        harvest.examined.update(unseen)
        return True

    def _defer(self, trial: Trial, violation: Violation) -> None:
        """Once for a script, as that is how violations are counted."""
        if (kind := (trial.script, sightings.kind_of(violation))) not in self._deferred:
            self._deferred.add(kind)
            sightings.defer(self._harvest.sightings, violation, trial.script)

    def _is_akin(self, cause: Cause, violation: Violation) -> bool:
        """The first break of each invariant, and the first error from each place, never have to wait."""
        return (cause.invariant, cause.origin) == (violation.invariant, origin_of(violation))
