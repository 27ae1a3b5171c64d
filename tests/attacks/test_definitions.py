"""The suite as a whole. That each expectation is true is what running attacks/ shows."""

from dataclasses import replace

import pytest

from kndb_harness.errors import InputError
from kndb_harness.results import Verdict
from kndb_harness.running.runner import Runner
from kndb_harness.sql.script import format_script, parse_script
from kndb_subjects.kndb.attacks import ATTACK_SETTINGS, load_attacks, run_attack
from kndb_subjects.kndb.attacks.kit import owner
from kndb_subjects.kndb.oracle import DESCRIPTIONS
from kndb_subjects.kndb.server import Server
from kndb_subjects.kndb.targets import Target

MODULE = """
from kndb_harness.attacks.kit import *
my_attack = Attack("Mine.", WRITER, "rules", Expect(*[BLOCKED] * 4), [writer.insert(CERTAINTY)])
"""


def test_the_control_is_expected_to_block_nothing(attacks):
    assert {attack.expect.heap for attack in attacks.values()} == {Verdict.ESCAPED, Verdict.NOT_APPLICABLE}


def test_every_invariant_is_broken_by_some_attack(attacks):
    escaping = (attack for attack in attacks.values() if Verdict.ESCAPED in attack.expect)
    assert {attack.breaks for attack in escaping} == set(DESCRIPTIONS)


def test_an_attack_that_escapes_no_target_escapes_a_mutant(attacks, postgres):
    unproven = [attack for attack in attacks.values() if Verdict.ESCAPED not in attack.expect]
    assert unproven
    for target in (
        Target("paper", ("speculative", "multi_insert", "delete")),
        Target("hardened", ("kind_rank",)),
    ):
        with Server(target, postgres=postgres, settings=ATTACK_SETTINGS) as server, Runner(server) as runner:
            unproven = [a for a in unproven if a.breaks not in run_attack(a, runner).invariants]
    assert [attack.name for attack in unproven] == []


def test_every_script_survives_its_file_form(attacks):
    for attack in attacks.values():
        if attack.script:
            assert parse_script(format_script(attack.script)) == attack.script, attack.name


def test_names_come_from_the_variable_and_the_module(tmp_path):
    (tmp_path / "test_my_family.py").write_text(MODULE)
    assert [(a.name, a.family) for a in load_attacks(tmp_path)] == [("my-attack", "my family")]


def test_a_name_used_twice_or_an_empty_folder_is_refused(tmp_path):
    with pytest.raises(InputError, match="holds no attacks"):
        load_attacks(tmp_path)
    for name in ("test_one.py", "test_two.py"):
        (tmp_path / name).write_text(MODULE)
    with pytest.raises(InputError, match="already has an attack my_attack"):
        load_attacks(tmp_path)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"role": "postgres"}, "postgres"),
        ({"breaks": "luck"}, "luck"),
        ({"steps": [owner("SELECT")]}, "no step"),
    ],
)
def test_an_impossible_definition_raises(attacks, change, cause):
    with pytest.raises(ValueError, match=cause):
        replace(attacks["insert-values"], **change)
