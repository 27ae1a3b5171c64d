"""Disable-and-test of `hardened` on one build, by its switches. `kndb-fuzz guards` builds each mutant."""

import pytest

from kndb_subjects.kndb.attacks import load_attacks
from kndb_subjects.kndb.diagnosing.reference import running_reference
from kndb_subjects.kndb.guards import guards_of


def test_each_guard_stops_an_attack_that_no_other_does(postgres):
    idle = list(guards_of("hardened"))
    scripts = [attack.script for attack in load_attacks() if attack.script]
    with running_reference(postgres) as reference:
        # With many guards off, one may hide another. So each is also tried by itself.
        for script in scripts:
            while len(needed := reference.guards_against(script, None, idle)) == 1:
                idle.remove(needed[0])
        for guard in list(idle):
            if not any(reference.guards_against(script, None, [guard]) for script in scripts):
                pytest.fail(f"no attack escapes without {guard}")
