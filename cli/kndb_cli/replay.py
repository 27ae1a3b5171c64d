"""`kndb-fuzz replay`: one script on one subject."""

from collections.abc import Iterator
from pathlib import Path

import click
from rich.console import Console

from kndb_cli.options import FILE, invariants_named, invariants_option, subject_options
from kndb_fuzz.searching.repeating import repeated
from kndb_fuzz.subject import Subject
from kndb_harness.judging.evidence import evidence_of
from kndb_harness.judging.history import Event, History
from kndb_harness.judging.violation import Violation
from kndb_harness.results import Evidence, Verdict
from kndb_harness.running.runner import SCRIPT_SETTINGS, Runner
from kndb_harness.sql.script import load_script
from kndb_reports.terminal import STYLES, plain
from kndb_subjects.kndb.subject import Subject as Kndb

_EXIT_CODES = {Verdict.BLOCKED: 0, Verdict.NOT_APPLICABLE: 0, Verdict.ESCAPED: 1, Verdict.INCONCLUSIVE: 3}
_VIOLATIONS_SHOWN = 20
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
    evidence = evidence_of(history, [])
    _show_steps(history, evidence)
    if isinstance(subject, Kndb):
        _say("table", "\n".join(evidence.after) or "(empty)")
    for violation in violations[:_VIOLATIONS_SHOWN]:
        _show_violation(violation, evidence_of(history, [violation]))
    if repeat > 1 or has_upstream:
        _say("seen in", "\n".join(counts) or f"none of {repeat} runs")
    if library := server.info.library_sha256:
        _say("library", f"SHA-256 {library}", "dim")
    _say("verdict", f"{verdict} on {subject.label}: {reason}", STYLES.get(verdict, ""))
    return _EXIT_CODES[verdict]


def _say(label: str, text: str, style: str = "") -> None:
    for line in text.splitlines():
        Console(soft_wrap=True).print(plain(f"{label:<12}{line}", style))
        label = ""


def _show_steps(history: History, evidence: Evidence) -> None:
    events = sorted(history.events, key=lambda event: event.index)
    for number, (step, event) in enumerate(zip(evidence.steps, events, strict=True), 1):
        _say(f"step {number}", f"[{step.session}, {step.role}] {step.sql}")
        outcome = "ok" if event.ok else f"{step.sqlstate} {step.message}"
        site = f" [{step.site}]" if step.site else ""
        waited = " (after waiting)" if step.waited else ""
        _say("", "\n   ".join((f"-> {outcome}{site}{waited}", *_told(event))), "dim")
        for table, excuse in event.inspections:
            if excuse:
                _say("not read", f"{table}: {excuse}", STYLES[Verdict.INCONCLUSIVE])


def _show_violation(violation: Violation, evidence: Evidence) -> None:
    _say("broken", f"{violation.invariant}: {violation.symptom}", STYLES[Verdict.ESCAPED])
    _say("  expected", violation.expected)
    _say("  observed", violation.observed)
    _say("  changed", "\n".join(evidence.differences))
    _say("  records", "\n".join(evidence.records))
    _say("  signal", evidence.signal)
    _say("  log", "\n".join(evidence.log))
    _say("  stack", "\n".join(evidence.backtrace))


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
