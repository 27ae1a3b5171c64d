"""One cause, one entry: the corpus on `paper`, built as a stranger's so that no guard is known."""

import json
import re

from kndb_harness.files.paths import bundled
from kndb_harness.results import Harm
from kndb_subjects.kndb.benchmark.planted import copy_of_source

#: Where reading `paper` puts each cause. Scripts with none of these names are known by their guard.
SAME_CAUSE = {
    "audit-1cbaeb9c": "to_jsonb runs as the writer",
    "audit-5412d5e0": "to_jsonb runs as the writer",
    "progress-320b846e": "frozen_history",
    "progress-35652030": "stamp",
}
ROW = re.compile(r"\| \[([\w-]+)\]\(\.\./corpus/[^)]+\) \| (?:`(\w+)`(?!,)|(.*))")


def test_escapes_are_grouped_by_cause_and_ranked_by_harm(kndb):
    source = copy_of_source(kndb.folder / "theirs")
    (source / "Makefile").write_text("override TARGET = paper\n" + (source / "Makefile").read_text())
    alone = ("--no-attacks", "--compare", "none", "--cases", 0, "--out", "out")
    output = kndb("run", "--extension-dir", "theirs", *alone, expect=1)
    results = kndb.read()
    groups = results["groups"]

    listed = ROW.findall((bundled("corpus").parent / "docs/threat-model.md").read_text())
    truth = {name: guard or name for name, guard, _ in listed} | SAME_CAUSE
    escaped = sorted(cell["attack"] for cell in results["matrix"] if cell["verdict"] == "escaped")
    assert sorted(name for group in groups for name in group["attacks"]) == escaped
    assert all(len({truth[name] for name in group["attacks"]}) == 1 for group in groups), groups
    assert len(groups) <= 1.3 * len({truth[name] for name in escaped})

    ranks = [Harm(group["harm"]).rank for group in groups]
    assert ranks == sorted(ranks) and all(group["where"] for group in groups)
    places = {name: group["where"] for group in groups for name in group["attacks"]}
    assert places["immutable-6948a6b3"][0].endswith("in paper_update")
    assert any(place.startswith("paper/") for place in places["entitlement-60e197a3"])
    assert any(place.endswith("in audit_as_caller") for place in places["audit-5412d5e0"])
    truncate = next(group for group in groups if "immutable-2f938a42" in group["attacks"])
    assert truncate["where"] == ["no code of the enforcer runs for it"] and "truncated" in truncate["advice"]
    assert f"{len(groups)} new causes, the gravest first" in output and "Preflight: Granted" in output

    sarif = json.loads((kndb.folder / "out/results.sarif").read_text())["runs"][0]["results"]
    assert len(sarif) == len(groups)
    for result in sarif:
        assert (
            kndb.folder / "out" / result["locations"][0]["physicalLocation"]["artifactLocation"]["uri"]
        ).is_file()
    assert groups[0]["title"] in (kndb.folder / "out/summary.md").read_text()
