"""The scripts that a campaign keeps, and which of them to go on from."""

import functools
import random
from collections.abc import Mapping

from kndb_fuzz.campaigns.state import State
from kndb_harness.errors import InputError
from kndb_harness.sql.incidents import incident_of
from kndb_harness.sql.script import Script, format_script, parse_script

_MAX_KEPT = 1000
_MAX_KEPT_BYTES = 20_000
_MAX_FEATURES = 100_000
_MAX_REASONS = 8
# What a script costs to run, in plain statements. The clock would say it better, but not the same twice.
_COST_OF_A_RESET, _COST_OF_AN_INCIDENT, _BYTES_IN_A_STATEMENT = 8, 20, 400

_parsed = functools.lru_cache(maxsize=_MAX_KEPT)(parse_script)


@functools.lru_cache(maxsize=_MAX_KEPT)
def _cost(text: str) -> float:
    incidents = sum(incident_of(step.sql) is not None for step in _parsed(text))
    steps = len(_parsed(text)) + len(text) / _BYTES_IN_A_STATEMENT
    return _COST_OF_A_RESET + steps + _COST_OF_AN_INCIDENT * incidents


class Parents:
    def __init__(self, state: State) -> None:
        self._state = state
        #: How many scripts have shown each feature.
        self.sightings = dict.fromkeys(state.features, 1) | dict(
            zip(state.features, state.sightings, strict=False)
        )
        state.reasons = [[] for _ in state.kept[len(state.reasons) :]] + state.reasons

    def offer(self, script: Script, features: frozenset[int]) -> None:
        """It is kept if it is the first to show one of the features."""
        if not (new := sorted(features - self.sightings.keys())) or len(self.sightings) >= _MAX_FEATURES:
            return
        self.sightings |= dict.fromkeys(new, 0)
        if not script or len(text := format_script(script)) > _MAX_KEPT_BYTES:
            return
        try:
            _parsed(text)
        except InputError:  # a step with a syntax error cannot be read back
            return
        self._state.kept.append(text)
        self._state.reasons.append(new[:_MAX_REASONS])
        del self._state.kept[:-_MAX_KEPT], self._state.reasons[:-_MAX_KEPT]

    def count(self, sightings: Mapping[int, int]) -> None:
        for feature in sightings.keys() & self.sightings.keys():
            self.sightings[feature] += sightings[feature]

    def any(self, count: int, rng: random.Random) -> list[Script]:
        return [_parsed(text) for text in rng.sample(self._state.kept, min(len(self._state.kept), count))]

    def promising(self, count: int, rng: random.Random) -> list[Script]:
        """Cheap scripts with rare features. A child shows its parent's again, so none stays in favour."""
        state = self._state
        weights = [
            1 / (_cost(text) * max(1, min((self.sightings.get(f, 1) for f in reasons), default=1))) ** 2
            for text, reasons in zip(state.kept, state.reasons, strict=False)
        ]
        return [_parsed(text) for text in rng.choices(state.kept, weights, k=count)] if weights else []

    def save(self) -> None:
        self._state.features = sorted(self.sightings)
        self._state.sightings = [self.sightings[feature] for feature in self._state.features]
