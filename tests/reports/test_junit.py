from xml.etree import ElementTree

import pytest

from kndb_harness.results import Cell, Outcome, Results, Verdict
from kndb_reports.junit import render_junit


def parse(results):
    return ElementTree.fromstring(render_junit(results).encode())


def marked(root, mark):
    return {case.get("name") for case in root.iter("testcase") if case.find(mark) is not None}


def test_only_new_escapes_fail_and_inconclusive_cells_are_errors(nightly):
    root = parse(nightly)
    assert marked(root, "failure") == {"copy_0", "f0001", "f0002"}
    assert marked(root, "error") == {"races_0"}
    assert marked(root, "skipped") == {"copy_1", "f0003", "f0004"}


def test_totals_agree_with_the_cases(nightly):
    root = parse(nightly)
    for suite in (root, *root):
        for total, tag in {"tests": "testcase", "failures": "failure", "errors": "error"}.items():
            assert int(suite.get(total)) == len(list(suite.iter(tag)))


@pytest.mark.parametrize("verdict", Verdict)
def test_a_comparison_target_never_turns_it_red(verdict):
    matrix = [Cell("a", "heap", verdict), Cell("a", "paper", Verdict.BLOCKED)]
    root = parse(Results(target="paper", matrix=matrix, outcome=Outcome.HELD))
    assert (root.get("tests"), root.get("failures"), root.get("errors")) == ("3", "0", "0")


def test_an_escape_with_no_status_is_new():
    root = parse(Results(target="paper", matrix=[Cell("a", "paper", Verdict.ESCAPED)]))
    assert marked(root, "failure") == {"a"}


@pytest.mark.parametrize(("outcome", "mark"), [(Outcome.INCONCLUSIVE, "error"), (Outcome.ESCAPED, "failure")])
def test_a_run_that_did_not_hold_is_red_even_with_no_case_to_blame(outcome, mark):
    root = parse(Results(target="paper", outcome=outcome, reason="the reason"))
    assert root.find(f".//{mark}").get("message") == "the reason"


def test_characters_that_xml_cannot_hold_are_spelled_out(awkward):
    failure = parse(awkward).find(".//failure")
    assert "<script>window.ran=1</script>" in failure.text
    assert r"\x1b[2J\x9b\x00\r\ud800\uffff\u202e" in failure.text
