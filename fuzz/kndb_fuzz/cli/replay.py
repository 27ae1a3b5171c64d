"""`kndb-fuzz replay`: one script on one target."""

from pathlib import Path

import click
from rich.console import Console

from kndb_fuzz.cli.options import FILE, invariants_named, invariants_option, target_options
from kndb_harness.evidence import evidence_of, replay_verdict
from kndb_harness.history import OK
from kndb_harness.oracle import judge
from kndb_harness.postgres import find_postgres
from kndb_harness.results import Verdict
from kndb_harness.runner import SCRIPT_SETTINGS, Runner
from kndb_harness.script import load_script
from kndb_harness.server import Server
from kndb_harness.targets import Target
from kndb_reports.terminal import STYLES, plain

_EXIT_CODES = {Verdict.BLOCKED: 0, Verdict.NOT_APPLICABLE: 0, Verdict.ESCAPED: 1, Verdict.INCONCLUSIVE: 3}


@click.command()
@click.argument("file", type=FILE)
@target_options
@invariants_option
def replay(file: Path, target: Target, pg_config: Path | None, invariants: tuple[str, ...]) -> int:
    """Run the script in FILE on a new database, and judge it.

    A script is code: it may ask to run as the throw-away server's superuser.
    """
    script, scope = load_script(file), invariants_named(invariants)
    with (
        Server(target, postgres=find_postgres(pg_config), settings=SCRIPT_SETTINGS) as server,
        Runner(server) as runner,
    ):
        history = runner.run(script)
    violations = judge(history, scope)
    verdict, reason = replay_verdict(history, violations)
    evidence, console = evidence_of(history, []), Console(soft_wrap=True)

    def say(label: str, text: str, style: str = "") -> None:
        for number, line in enumerate(text.splitlines()):
            console.print(plain(f"{label if number == 0 else '':<12}{line}", style))

    for number, step in enumerate(evidence.steps, 1):
        say(f"step {number}", f"[{step.session}, {step.role}] {step.sql}")
        outcome = "ok" if step.sqlstate == OK else f"{step.sqlstate} {step.message}"
        say("", f"-> {outcome}{' (after waiting)' * step.waited}", "dim")
    say("table", "\n".join(evidence.after) or "(empty)")
    for violation in violations[:20]:
        say("broken", f"{violation.invariant}: {violation.symptom}", STYLES[Verdict.ESCAPED])
        say("  expected", violation.expected)
        say("  observed", violation.observed)
    say("library", f"SHA-256 {server.build.sha256}", "dim")
    say("verdict", f"{verdict} on {target.label}: {reason}", STYLES.get(verdict, ""))
    return _EXIT_CODES[verdict]
