"""SARIF and the Markdown summary."""

import json

import pytest
from markdown_it import MarkdownIt

from kndb_harness.results import Outcome
from kndb_reports.junit import render_junit
from kndb_reports.markdown import render_markdown
from kndb_reports.page import render_page
from kndb_reports.sarif import render_sarif


def run_in(results):
    (run,) = json.loads(render_sarif(results))["runs"]
    assert {result["ruleId"] for result in run["results"]} <= {
        r["id"] for r in run["tool"]["driver"]["rules"]
    }
    return run


def test_sarif_has_a_result_for_each_cause_and_a_note_for_a_flaky_finding(grouped):
    results = run_in(grouped)["results"]
    assert [(result["level"], result["baselineState"]) for result in results] == [
        ("error", "new"),
        ("error", "new"),
        ("warning", "unchanged"),
        ("note", "new"),
    ]
    assert results[0]["locations"][0]["physicalLocation"]["artifactLocation"]["uri"] == "findings/f0001.sql"
    assert results[0]["relatedLocations"][0]["physicalLocation"]["region"] == {"startLine": 12}


def test_results_with_no_groups_lose_no_escape(nightly):
    assert (
        sorted(result["level"] for result in run_in(nightly)["results"])
        == ["error"] * 3 + ["note"] + ["warning"] * 2
    )
    assert "3 new, 1 flaky, 2 known, 2 fixed" in render_markdown(nightly)


def test_an_inconclusive_run_is_not_a_clean_one(nightly):
    nightly.outcome = Outcome.INCONCLUSIVE
    assert not run_in(nightly)["invocations"][0]["executionSuccessful"]


@pytest.mark.parametrize("render", [render_page, render_markdown, render_junit, render_sarif])
def test_held_says_what_it_rests_on(nightly, render):
    nightly.outcome, nightly.stats.never_reached = Outcome.HELD, ["CallStmt"]
    text = render(nightly)
    assert "That rests on 18 known attacks blocked and a search of " in text
    assert "Never reached: 1 kind of statement." in text


def test_text_stays_text(awkward_groups):
    tokens = MarkdownIt().enable("table").parse(render_markdown(awkward_groups))
    assert {child.type for token in tokens for child in token.children or ()} == {"text"}
    kinds = [token.type for token in tokens]
    assert (kinds.count("heading_open"), kinds.count("tr_open"), kinds.count("html_block")) == (1, 4, 0)
    message = run_in(awkward_groups)["results"][0]["message"]["text"]
    assert r"\[y\](https" in message and "\x1b" not in message
