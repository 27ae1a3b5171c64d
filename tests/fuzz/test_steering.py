"""The search learns which steps lead into a hole that it knows, and mostly leaves them out."""

import contextlib
import random
import threading

from kndb_fuzz.campaigns.campaign import Budget, Campaign
from kndb_fuzz.campaigns.pools import InlinePool
from kndb_fuzz.campaigns.state import State
from kndb_fuzz.searching.steering import Tally, steered
from kndb_harness.judging.history import Event
from kndb_harness.sql.script import Step
from kndb_subjects.kndb.subject import Subject
from kndb_subjects.kndb.targets import Target


def test_a_value_is_shunned_for_the_role_that_gets_through_with_it():
    steps = [Step("main", role, f"INSERT INTO t VALUES ('{kind}')") for role in "ab" for kind in "wxyz"]
    commit, guilty = Step("main", "a", "COMMIT"), steps[0]
    events = [Event(at, step) for at, step in enumerate([*steps, *steps[1:], commit])]
    tally = Tally()
    for _ in range(4):
        assert not tally.shunned()
        tally.count(events, [events[0], events[-1]])
    assert "a 'w'" in tally.shunned() and "a INSERT" not in tally.shunned()
    rng = random.Random(1)
    scripts = [steered((steps[1], guilty, commit), tally.shunned(), rng) for _ in range(100)]
    assert set(scripts) == {(steps[1], commit), (steps[1], guilty, commit)}
    assert 65 < scripts.count((steps[1], commit)) < 95


def test_a_known_hole_is_counted_and_then_mostly_avoided():
    campaign = Campaign(Subject(Target("hardened", ("delete",))), State("mutant", 1))
    with contextlib.closing(InlinePool()) as pool:
        for _ in campaign.run(pool, Budget(cases=60), threading.Event()):
            pass
    state = campaign.snapshot()
    vanished = next(sighting for sighting in state.sightings if sighting.symptom == "a row vanished")
    assert vanished.count > vanished.reduced >= 1
    assert "DELETE" in vanished.script or "PARTITION OF" in vanished.script  # to move a row deletes it too
    assert "DELETE DELETE" in campaign._words.shunned()
    assert 0 < state.stats.reducing_seconds < state.stats.worker_seconds
