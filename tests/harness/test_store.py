"""results.json is read back whole, and a damaged one is refused with its cause."""

import json

import pytest

from kndb_harness.errors import InputError
from kndb_harness.files.store import load_results, save_results
from kndb_harness.files.textfile import write_text
from kndb_harness.results import Cell, Finding, Outcome, Results, Status, Verdict

LEAST = {
    "format_version": 1,
    "target": "paper",
    "seed": 0,
    "stats": {"statements": 0, "reached_target": 0, "seconds": 0, "statement_kinds": {}, "callbacks": {}},
    "matrix": [{"attack": "a", "target": "paper", "verdict": "escaped"}],
    "findings": [{"id": "f", "invariant": "rules", "role": "r", "steps": 1, "reproducer": "findings/f.sql"}],
}


def test_round_trip(tmp_path):
    results = Results(
        matrix=[Cell("a", "paper", Verdict.ESCAPED, status=Status.KNOWN)],
        findings=[Finding("f", "rules", "r", 1, "findings/f.sql", verdicts={"heap": Verdict.BLOCKED})],
        outcome=Outcome.HELD,
    )
    assert load_results(save_results(results, tmp_path)) == results


def test_the_required_fields_are_enough(tmp_path):
    (tmp_path / "results.json").write_text(json.dumps(LEAST), encoding="utf-16")
    assert load_results(tmp_path).matrix[0].verdict is Verdict.ESCAPED


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ('{\n"format_version": 1,', "line 2: is not valid JSON"),
        ("[]", "has no format_version"),
        ("[" * 100_000, "nests too deeply"),
        (json.dumps(LEAST | {"format_version": 2}), "format 2 is newer"),
        (json.dumps(LEAST | {"matrix": [{"attack": "a"}]}), r"missing required field `target` .*matrix\[0\]"),
        (json.dumps(LEAST | {"seed": "x"}), "Expected `int`, got `str` .*seed"),
    ],
    ids=lambda value: value[:24],
)
def test_damage_is_named(text, complaint, tmp_path):
    (tmp_path / "results.json").write_text(text)
    with pytest.raises(InputError, match=complaint):
        load_results(tmp_path)


def test_a_full_disk_leaves_the_earlier_file(tmp_path, monkeypatch):
    write_text(tmp_path / "state.json", "earlier")

    def full(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(OSError, match="No space"):
        write_text(tmp_path / "state.json", "later")
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"state.json": "earlier"}
