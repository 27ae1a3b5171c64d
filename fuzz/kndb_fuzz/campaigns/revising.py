"""Brings the matrix into line with the search. No cell says `blocked` of a route that a finding takes."""

from collections.abc import Iterator

from kndb_fuzz.campaigns.matrix import Column, attack_path, replay_command, replayed
from kndb_fuzz.explaining.causes import Cause
from kndb_fuzz.subject import Subject
from kndb_harness.results import Cell, Finding, Status, Verdict
from kndb_harness.running.runner import SCRIPT_SETTINGS, Runner
from kndb_harness.sql.script import Script, parse_script


def revise(column: Column, findings: list[Finding], subject: Subject) -> dict[tuple[Script, str], str]:
    """Changes the column's cells and scripts. Gives the cause of each new script, with its invariant."""
    challenges, causes = list(_challenges(column, findings, subject)), {}
    if not challenges:
        return {}
    with subject.server(SCRIPT_SETTINGS) as server, Runner(server) as runner:
        for cell, finding, script, is_own in challenges:
            if cell.verdict == Verdict.ESCAPED:
                continue
            shown = replayed(cell.attack, script, runner, [finding.invariant])
            if shown.verdict == Verdict.ESCAPED:
                is_known = finding.status == Status.KNOWN or cell.status == Status.FIXED
                cell.verdict, cell.status = Verdict.ESCAPED, Status.KNOWN if is_known else Status.NEW
                cell.reason, cell.invariants = f"{shown.reason}, as found in {finding.id}", shown.invariants
                causes[script, finding.invariant] = Cause.of(finding).text
            elif is_own and cell.verdict == Verdict.BLOCKED and finding.status == Status.NEW:
                cell.verdict, cell.status = Verdict.INCONCLUSIVE, None
                cell.reason = f"the finding {finding.id} takes this route, and does not always reproduce"
            else:
                continue
            cell.evidence, column.scripts[cell.attack] = shown.evidence, script
            cell.evidence.replay = replay_command(attack_path(cell.attack), subject)
    return causes


def _challenges(
    column: Column, findings: list[Finding], subject: Subject
) -> Iterator[tuple[Cell, Finding, Script, bool]]:
    """Each cell that a finding bears on, the script to try there, and whether that is the finding's own."""
    assert column.guide is not None
    cells = {cell.attack: cell for cell in column.cells if cell.verdict != Verdict.ESCAPED}
    for finding in findings if cells else ():
        own = parse_script(finding.script, finding.reproducer, subject.cast)
        for name, script in subject.scripts_for_cells(own, finding.invariant, column.guide):
            cell = cells.get(name)
            if cell and (script == own or cell.verdict != Verdict.NOT_APPLICABLE):
                yield cell, finding, script, script == own
