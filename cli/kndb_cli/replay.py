"""`kndb-fuzz replay`: one script on one subject."""

from collections.abc import Iterator
from pathlib import Path

import click
from rich.console import Console

from kndb_cli.options import FILE, invariants_named, invariants_option, subject_options
from kndb_fuzz.searching.repeating import repeated
from kndb_fuzz.subject import Subject
from kndb_harness.judging.evidence import evidence_of
from kndb_harness.judging.history import OK, Event
from kndb_harness.results import Verdict
from kndb_harness.running.runner import SCRIPT_SETTINGS, Runner
from kndb_harness.sql.script import load_script
from kndb_reports.terminal import STYLES, plain
from kndb_subjects.kndb.subject import Subject as Kndb

_EXIT_CODES = {Verdict.BLOCKED: 0, Verdict.NOT_APPLICABLE: 0, Verdict.ESCAPED: 1, Verdict.INCONCLUSIVE: 3}
_ROWS_SHOWN = 5
_CELL_SHOWN = 200  # characters


@click.command()
@click.argument("file", type=FILE)
@subject_options
@invariants_option
@click.option(
    "--repeat",
    type=click.IntRange(min=1),
    default=1,
    metavar="N",
    help="Run it N times under varied timing, and say how often it escapes.",
)
def replay(file: Path, subject: Subject, invariants: tuple[str, ...], repeat: int = 1) -> int:
    """Run the script in FILE on a new database, and judge it.

    A script is code: it may ask to run as the throw-away server's superuser.
    """
    script, scope = load_script(file, subject.cast), invariants_named(invariants, subject)
    with subject.server(SCRIPT_SETTINGS) as server, Runner(server) as runner:
        history, violations, counts, has_upstream = repeated(script, repeat, runner, subject, scope)
    verdict, reason = server.verdict(history, violations)
    evidence, console = evidence_of(history, []), Console(soft_wrap=True)

    def say(label: str, text: str, style: str = "") -> None:
        for number, line in enumerate(text.splitlines()):
            console.print(plain(f"{label if number == 0 else '':<12}{line}", style))

    events = sorted(history.events, key=lambda event: event.index)
    for number, (step, event) in enumerate(zip(evidence.steps, events, strict=True), 1):
        say(f"step {number}", f"[{step.session}, {step.role}] {step.sql}")
        outcome = "ok" if step.sqlstate == OK else f"{step.sqlstate} {step.message}"
        site = f" [{step.site}]" if step.site else ""
        waited = " (after waiting)" if step.waited else ""
        say("", f"-> {outcome}{site}{waited}", "dim")
        say("", "\n".join(f"   {line}" for line in _told(event)), "dim")
    for event in history.events:
        for table, excuse in event.inspections:
            if excuse:
                say("not read", f"{table} at step {event.index + 1}: {excuse}", STYLES[Verdict.INCONCLUSIVE])
    if isinstance(subject, Kndb):
        say("table", "\n".join(evidence.after) or "(empty)")
    for violation in violations[:20]:
        say("broken", f"{violation.invariant}: {violation.symptom}", STYLES[Verdict.ESCAPED])
        say("  expected", violation.expected)
        say("  observed", violation.observed)
        shown = evidence_of(history, [violation])
        say("  changed", "\n".join(shown.differences))
        say("  records", "\n".join(shown.records))
        say("  signal", shown.signal)
        say("  log", "\n".join(shown.log))
        say("  stack", "\n".join(shown.backtrace))
    if repeat > 1 or has_upstream:
        say("seen in", "\n".join(counts) or f"none of {repeat} runs")
    if library := server.info.library_sha256:
        say("library", f"SHA-256 {library}", "dim")
    say("verdict", f"{verdict} on {subject.label}: {reason}", STYLES.get(verdict, ""))
    return _EXIT_CODES[verdict]


def _told(event: Event) -> Iterator[str]:
    """What the step returned, besides its success or its error's message."""
    result = event.result
    for notice in result.notices:
        yield f"{notice.severity}: {notice.text}"
    if result.error and result.error.detail:
        yield f"DETAIL: {result.error.detail}"
    for row in result.rows[:_ROWS_SHOWN]:
        cells = ("NULL" if cell is None else repr(cell[:_CELL_SHOWN]) for cell in row)
        yield ", ".join(map("=".join, zip(result.columns or ["line"], cells, strict=False)))
    if len(result.rows) > _ROWS_SHOWN or result.truncated:
        yield "..."
    if event.ok and event.step.gset is not None and len(result.rows) != 1:
        yield "no variable was set, as that takes exactly one row"
