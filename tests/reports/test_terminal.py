import io

import pytest
from rich.console import Console

from kndb_harness.results import Stats, Verdict
from kndb_reports.progress import Progress
from kndb_reports.terminal import print_section, print_summary
from kndb_reports.text import split_verdict


def make_console(*, terminal=False, **options):
    return Console(file=io.StringIO(), width=200, force_terminal=terminal, **options)


def lines(console):
    return [" ".join(line.split()) for line in console.file.getvalue().splitlines()]


def test_the_summary_tallies_each_target_and_ends_with_the_outcome(nightly):
    console = make_console()
    print_summary(nightly, console)
    assert "hardened (subject) 18 2 0 1" in lines(console)
    assert "findings/f0001.sql" in console.file.getvalue()
    assert lines(console)[-2:] == [
        "Escapes: 3 new, 1 flaky, 2 known, 2 fixed.",
        "hardened did not hold: 3 escapes are not in the baseline",
    ]


def test_the_summary_stays_short_with_a_thousand_findings(large):
    console = make_console()
    print_summary(large, console)
    assert len(lines(console)) < 40
    assert "and 988 more in the report" in lines(console)


def test_a_section_prints_its_tables(nightly):
    console = make_console()
    print_section(nightly.sections[0], console)
    assert "kind_rank forgery_1 blocked escaped (3 of 50) 1,050" in lines(console)


def test_server_text_is_neither_markup_nor_an_escape_sequence(awkward):
    console = make_console()
    print_summary(awkward, console)
    for section in awkward.sections:
        print_section(section, console)
    with Progress(console) as progress:
        progress.phase(awkward.target)
        progress.found(awkward.findings[0])
    output = console.file.getvalue()
    assert r"[/bold][red]:smile:\x1b[2J" in output
    assert output.replace("\n", "").isprintable()


@pytest.mark.parametrize(
    ("text", "verdict"),
    [
        ("Blocked", Verdict.BLOCKED),
        ("not applicable: no index", Verdict.NOT_APPLICABLE),
        ("escaped_rows", None),
    ],
)
def test_verdict_words_are_recognised(text, verdict):
    assert split_verdict(text)[0] == verdict


def test_a_log_of_a_night_s_run_is_plain_and_short():
    now = 0
    console = make_console(get_time=lambda: now)
    with Progress(console) as progress:
        progress.phase("Fuzzing")
        for now in range(8 * 3600 + 1):
            progress.fuzzing(
                Stats(statements=400 * now, reached_target=300 * now, seconds=now), 1, now / 28800
            )
    assert (
        lines(console)[1] == "Fuzzing 0%: 4,000 statements in 10 s (400/s), 75% reached the target, 1 finding"
    )
    assert lines(console)[-1].startswith("Fuzzing took 8 h 00 min")
    assert 96 < len(lines(console)) < 150
    assert "\x1b" not in console.file.getvalue()


def test_a_terminal_gets_a_live_bar_and_its_cursor_back_after_an_interrupt(nightly, monkeypatch):
    monkeypatch.setenv("TERM", "xterm")
    console = make_console(terminal=True)
    with pytest.raises(KeyboardInterrupt), Progress(console) as progress:
        progress.phase("Attacks", 4)
        progress.advance(3)
        progress.found(nightly.findings[0])
        raise KeyboardInterrupt
    live, after = console.file.getvalue().split("\x1b[?25h")
    assert "3 of 4" in live
    assert nightly.findings[0].title in live
    assert "Attacks stopped after" in after
