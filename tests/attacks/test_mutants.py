"""The machinery of disable-and-test. `kndb-fuzz guards` runs it on every guard."""

from click.testing import CliRunner

from kndb_cli.audits import guards
from kndb_harness.errors import InputError
from kndb_subjects.kndb.attacks.mutants import Trial, section_of, try_mutant
from kndb_subjects.kndb.targets import Target

WHOLE = Trial(Target("paper"), "0" * 64)


def test_only_the_attacks_that_a_guard_stops_flip(postgres, paper):
    trial = try_mutant(postgres, Target("paper", ("multi_insert",)), ["insert-values", "copy-text"])
    assert trial.attacks == ["copy-text"]
    assert trial.passed
    assert trial.sha256 != paper.server.build.sha256
    assert section_of([WHOLE], [trial]).tables[-1].rows == [["copy-text", "multi_insert"]]


def test_a_guard_that_flips_nothing_fails(postgres):
    trial = try_mutant(postgres, Target("paper", ("multi_insert",)), ["insert-values"])
    assert not trial.passed
    assert "paper-without-multi_insert" in section_of([WHOLE], [trial]).text


def test_the_annotation_must_be_shown_idle(postgres):
    trial = try_mutant(postgres, Target("paper", ("wal_annotation",)), ["insert-values"])
    assert trial.passed
    assert trial.demonstration.condition == "0 annotation records"
    trial.attacks = ["insert-values"]
    assert not trial.passed


def test_the_command_names_an_unknown_guard():
    error = CliRunner().invoke(guards, ["--target", "paper", "entitlement"]).exception
    assert isinstance(error, InputError)
    assert "'entitlement'" in str(error)
