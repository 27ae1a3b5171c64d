"""Runs one attack on one target."""

from collections.abc import Collection

from kndb_harness.judging.evidence import evidence_of
from kndb_harness.judging.history import History
from kndb_harness.judging.origins import origin_of
from kndb_harness.results import Cell, Verdict
from kndb_harness.running.runner import SCRIPT_SETTINGS, Runner
from kndb_subjects.kndb.attacks.attack import Attack
from kndb_subjects.kndb.attacks.replication import REPLICATION_SETTINGS, replicate
from kndb_subjects.kndb.attacks.verdict import verdict_on
from kndb_subjects.kndb.oracle import judge
from kndb_subjects.kndb.server import Server
from kndb_subjects.kndb.targets import Target

ATTACK_SETTINGS = SCRIPT_SETTINGS | REPLICATION_SETTINGS


def run_attack(
    attack: Attack, runner: Runner[Server], *, invariants: Collection[str] | None = None, quick: bool = False
) -> Cell:
    """On a new database, unless `quick`. The server must have ATTACK_SETTINGS."""
    history = play(attack, runner, quick)
    broken = judge(history)
    violations = [found for found in broken if invariants is None or found.invariant in invariants]
    verdict, reason = verdict_on(attack, history, violations)
    if broken and not violations:
        unclaimed = ", ".join(sorted({found.invariant for found in broken}))
        verdict, reason = Verdict.NOT_APPLICABLE, f"it breaks only what is out of scope: {unclaimed}"
    server = runner.server
    # A trace is of one session, so it says nothing of a replication worker.
    evidence = evidence_of(history, violations, traced=server.traced and not attack.feed)
    if attack.feed:
        evidence.note = "The last step waits for the replication worker, and shows the worker's error."
    cell = cell_of(attack, server.target, verdict, reason)
    cell.invariants, cell.evidence = sorted({found.invariant for found in violations}), evidence
    cell.origin = origin_of(violations[0]) if violations else ""
    return cell


def cell_of(attack: Attack, target: Target, verdict: Verdict, reason: str) -> Cell:
    """An outside extension is set beside what the paper claims of its access method."""
    return Cell(
        attack.name,
        target.label,
        verdict,
        family=attack.family,
        role=attack.role,
        description=attack.description,
        reason=reason,
        paper_claim=attack.claims.get("paper" if target.extension_dir else target.label, ""),
    )


def play(attack: Attack, runner: Runner[Server], quick: bool) -> History:
    runner.begin(quick=quick and not attack.feed)
    if all((event := runner.step(step)) and attack.can_go_on_after(event) for step in attack.set_up):
        for step in attack.steps:
            runner.step(step)
        if attack.feed:
            replicate(attack.feed, attack.role, runner)
    return runner.finish()
