"""What a campaign has met and has run of the enforcer, over all its workers and resumed runs."""

import contextlib
import dataclasses

from kndb_fuzz.campaigns.state import State
from kndb_fuzz.searching import sightings
from kndb_fuzz.searching.batches import Harvest
from kndb_harness.coverage.listing import Listing
from kndb_harness.errors import InputError
from kndb_harness.results import Coverage
from kndb_harness.sql.script import Cast, Script, format_script, parse_script

_UPSTREAM = "PostgreSQL does this with no enforcer too. If it takes a race, replay it with --repeat."


class Lines:
    def __init__(self, state: State) -> None:
        self._state = state
        self._marks = {key: set(marks) for key, marks in state.marks.items()}
        self._notes: set[str] = set()
        self.listings: dict[str, Listing] = {}

    def merge(self, harvest: Harvest) -> None:
        self.listings |= {listing.key: listing for listing in harvest.listings}
        self._notes.update(harvest.unfollowed)
        for key, marks in harvest.marks.items():
            self._marks.setdefault(key, set()).update(marks)

    def save(self) -> None:
        """Marks on a text that has changed since an earlier run are dropped."""
        state = self._state
        if self.listings:
            state.marks = {key: sorted(self._marks.get(key, ())) for key in self.listings}
        if self.listings or self._notes:
            sources = [listing.coverage(state.marks[key]) for key, listing in self.listings.items()]
            state.coverage = Coverage(sources, sorted(self._notes))


class Seen:
    def __init__(self, state: State, cast: Cast) -> None:
        """The scripts that were left waiting become `leads`."""
        self._state, self._cast = state, cast
        self._seen: sightings.Seen = {}
        self.leads: list[Script] = []
        for sighting in state.sightings:
            sample: Script = ()
            with contextlib.suppress(InputError):  # a step with a syntax error cannot be read back
                sample = parse_script(sighting.script, "a sighting", cast)
            self.leads += [sample] if sample and sighting.waiting else []
            sightings.add(self._seen, dataclasses.replace(sighting, waiting=0), sample)

    def merge(self, harvest: Harvest) -> None:
        for sighting, sample in harvest.sightings.values():
            sightings.add(self._seen, sighting, sample)

    def save(self) -> None:
        for sighting, sample in self._seen.values():
            how = _UPSTREAM if sighting.upstream else "It was not reduced."
            header = [f"{sighting.invariant}: {sighting.symptom}", how]
            sighting.script = sighting.script or format_script(sample, header, self._cast)
        self._state.sightings = [self._seen[kind][0] for kind in sorted(self._seen)]
