import errno
import os
import re

import pytest

from kndb_harness.results import Outcome, Results, Stats
from kndb_reports.files import write_reports
from kndb_reports.page import render_page


def section_ids(results):
    return re.findall(r'<section id="([^"]+)"', render_page(results))


def test_a_full_run_has_every_part_and_every_link_leads_somewhere(nightly):
    assert " ".join(section_ids(nightly)) == (
        "summary matrix findings coverage section-guards section-benchmarks scope run"
    )
    page = render_page(nightly)
    ids = re.findall(r' id="([^"]+)"', page)
    assert len(ids) == len(set(ids))
    assert set(re.findall(r'(?:href="#|popovertarget=")([^"]+)"', page)) <= set(ids)


def test_what_is_empty_is_left_out(nightly, benchmark_results):
    assert section_ids(benchmark_results) == ["summary", "section-guards", "section-benchmarks", "run"]
    assert "What is new" not in render_page(benchmark_results)
    assert section_ids(Results(matrix=nightly.matrix)) == ["summary", "matrix", "scope", "run"]
    assert section_ids(Results(stats=Stats(statements=1))) == ["summary", "coverage", "run"]


@pytest.mark.parametrize(
    ("outcome", "headline"),
    [
        (Outcome.HELD, "hardened held, apart from 2 known escapes"),
        (Outcome.ESCAPED, "hardened did not hold"),
        (Outcome.INCONCLUSIVE, "Inconclusive for hardened"),
    ],
)
def test_the_headline_states_the_outcome(nightly, outcome, headline):
    nightly.outcome = outcome
    assert f"<h1>{headline}</h1>" in render_page(nightly)


def test_the_subject_is_the_first_column_and_the_corpus_the_last_family(nightly):
    nightly.target = "trigger"
    page = render_page(nightly)
    assert re.findall(r'<th scope="col">(\w+)', page)[:5] == [
        "Attack",
        "trigger",
        "hardened",
        "paper",
        "heap",
    ]
    assert re.findall(r'<table aria-label="(\w+)"', page)[-1] == "corpus"


def test_a_missing_cell_is_not_shown_as_a_verdict(nightly):
    del nightly.matrix[0]
    assert render_page(nightly).count(">not run<") == 1


def test_verdicts_in_a_section_are_drawn_as_verdicts(benchmark_results):
    assert '<span class="verdict escaped">escaped</span> (3 of 50)' in render_page(benchmark_results)


@pytest.mark.parametrize("path", ["javascript:alert(1)", "//host/x.sql", "../x.sql", "\\\\host\\x.sql"])
def test_a_reproducer_link_cannot_leave_the_folder(nightly, path):
    nightly.findings[0].reproducer = path
    links = re.findall(r'href="([^#"][^"]*)"', render_page(nightly))
    assert "findings/f0002.sql" in links
    assert all(re.fullmatch(r"[\w%][\w%./]*", link) for link in links)


def test_the_policy_allows_only_the_page_s_own_style_and_script(nightly):
    policy = re.search(r'Content-Security-Policy" content="([^"]+)', render_page(nightly))[1]
    assert set(re.findall(r"&#39;([a-z0-9]+)", policy)) == {"none", "sha256"}
    assert policy.startswith("default-src &#39;none&#39;")


def test_a_full_disk_leaves_the_previous_report_whole(nightly, tmp_path, monkeypatch):
    out = tmp_path / "new" / "folder"
    assert write_reports(nightly, out) == out / "index.html"
    before = {path.name: path.read_bytes() for path in out.iterdir()}
    assert set(before) == {"index.html", "junit.xml"}

    def no_space(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", no_space)
    with pytest.raises(OSError, match="No space"):
        write_reports(Results(), out)
    assert {path.name: path.read_bytes() for path in out.iterdir()} == before
