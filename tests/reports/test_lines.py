import json

from kndb_harness.files.store import load_results, save_results
from kndb_harness.results import Coverage, Gap, Results, Source
from kndb_reports.digest import never_run
from kndb_reports.page import render_page

COVERAGE = Coverage(
    [
        Source("<b>.c", "C", 1200, 1, [Gap(7, ["if (a < b)", "</pre><script>\x1b"], [8], "check")]),
        Source("whole()", "PL/pgSQL", 1, 0),
    ],
    ["Something was not followed."],
)


def test_the_page_marks_the_lines_that_never_ran_and_escapes_them():
    page = render_page(Results(coverage=COVERAGE))
    assert "<span><i>7</i>if (a &lt; b)</span><mark><i>8</i>&lt;/pre&gt;&lt;script&gt;\\x1b</mark>" in page
    assert "<code>&lt;b&gt;.c</code>" in page and "<li><code>whole()</code></li>" in page


def test_the_terminal_has_one_line():
    assert never_run(COVERAGE) == (
        "Never ran: 1 of 1,200 lines of C and 0 of 1 line of PL/pgSQL. Something was not followed."
    )
    assert never_run(Coverage()) == ""


def test_results_open_with_and_without_it(tmp_path):
    path = save_results(Results(coverage=COVERAGE), tmp_path)
    assert load_results(path).coverage == COVERAGE
    older = json.loads(path.read_text())
    del older["coverage"]
    path.write_text(json.dumps(older))
    assert load_results(path).coverage == Coverage()
