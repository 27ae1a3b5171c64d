"""The main job from the command line: findings, baselines, promotion, settings and exit codes."""

import shlex
from xml.etree import ElementTree

import pytest

FUZZ_ONLY = ("run", "--no-attacks", "--no-corpus", "--seed", 1)
NARROW = ("--as", "writer", "--invariants", "immutable", "--cases", 10)


def test_a_finding_is_replayed_known_promoted_and_at_last_fixed(kndb):
    output = kndb(
        *FUZZ_ONLY, *NARROW, "--target", "paper", "--compare", "heap,hardened", "--out", "out", expect=1
    )
    assert output.splitlines()[-1] == f"Report: {kndb.folder / 'out' / 'index.html'}"
    first = kndb.read()
    finding = first["findings"][0]
    assert first["stats"]["statements"] > first["stats"]["reached_target"] > 0
    assert finding["verdicts"] == {"paper": "escaped", "heap": "escaped", "hardened": "blocked"}
    assert len(first["targets"][0]["library_sha256"]) == 64
    assert ElementTree.parse(kndb.folder / "out/junit.xml").find(".//failure") is not None

    _, replay, path, *options = shlex.split(finding["evidence"]["replay"])
    assert "broken      immutable" in kndb(replay, f"out/{path}", *options, expect=1)
    assert "blocked on hardened" in kndb("replay", f"out/{path}", expect=0)

    again = ("--compare", "none", "--baseline", "out/results.json", "--out")
    kndb(*FUZZ_ONLY, *NARROW, "--target", "paper", *again, "out", expect=0)
    assert {(f["id"], f["status"]) for f in kndb.read()["findings"]} >= {(finding["id"], "known")}
    assert kndb.read(out="out/previous") == first

    kndb("promote", "out/previous", finding["id"], "--corpus", "mine", expect=0)
    assert "hardened=blocked" in (kndb.folder / f"mine/{finding['id']}.sql").read_text()
    kndb(*FUZZ_ONLY, *NARROW, *again, "fixed", expect=0)
    assert finding["id"] in [f["id"] for f in kndb.read(out="fixed")["fixed"]]

    (kndb.folder / "out/index.html").unlink()
    kndb("report", "out", expect=0)
    assert finding["id"] in (kndb.folder / "out/index.html").read_text()


def test_the_default_subject_holds_against_the_attacks_of_one_role(kndb):
    (kndb.folder / "pyproject.toml").write_text(
        '[Tool.KNDB_fuzz]\r\nAs = ["operator"]\r\ncompare = "heap"\r\ntime = "8h"\r\nout = "out"',
        encoding="utf-16",
    )
    kndb("run", "--cases", 5, expect=0)
    results = kndb.read()
    verdicts = {(cell["target"], cell["verdict"], cell["role"]) for cell in results["matrix"]}
    assert ("hardened", "blocked", "kndb_operator") in verdicts and (
        "heap",
        "escaped",
        "kndb_operator",
    ) in verdicts
    assert (results["outcome"], results["stats"]["cases"], results["roles"]) == ("held", 5, ["kndb_operator"])
    assert any(step["callbacks"] for cell in results["matrix"] for step in cell["evidence"]["steps"])
    assert [section["id"] for section in results["sections"]] == ["callbacks"]


def test_a_run_that_proves_nothing_is_inconclusive(kndb):
    assert "nothing was run" in kndb(*FUZZ_ONLY, "--cases", 0, "--compare", "none", expect=3)
    (kndb.folder / "typo.sql").write_text("DELETE FROM fatc")
    assert "42P01" in kndb("replay", "typo.sql", expect=3)


@pytest.mark.parametrize(
    ("words", "complaint"),
    [
        ("run --target papr", "Unknown target 'papr'"),
        ("run --target heap --without rules", "has no guard 'rules'"),
        ("run --compare nope", "Unknown target 'nope'"),
        ("run --as root", "Unknown role 'root'"),
        ("run --invariants nice", "Unknown invariant 'nice'"),
        ("run --time soon", "is not a duration"),
        ("run --time 1s --cases 1", "not both"),
        ("run --baseline missing.json", "missing.json: cannot be read"),
        ("run --config bad.toml", "bad.toml, line 3: unknown setting 'job'. Did you mean 'jobs'?"),
        ("run --config worse.toml", "worse.toml, line 2: jobs: "),
        ("run --out .", "has its own index.html"),
        ("replay missing.sql", "missing.sql: cannot be read"),
        ("report .", "results.json: cannot be read"),
    ],
)
def test_bad_usage_says_why(kndb, words, complaint):
    (kndb.folder / "bad.toml").write_text("[tool.kndb-fuzz]\nseed = 1\njob = 2\n")
    (kndb.folder / "worse.toml").write_text("[tool.kndb-fuzz]\njobs = 'many'\n")
    (kndb.folder / "index.html").write_text("mine")
    assert complaint in kndb(*words.split(), expect=2)
    assert (kndb.folder / "index.html").read_text() == "mine"
