"""Compares what an attack did on a built-in target with what its definition expects."""

from kndb_harness.judging.history import OK
from kndb_harness.results import Cell, Verdict
from kndb_subjects.kndb.attacks.attack import Attack

_TERMINATED = "57P01"  # as an attack may arrange


def surprise(attack: Attack, target: str, cell: Cell) -> str | None:
    """None if all is as expected. A mutant is held to its target's verdicts, so a flip is a surprise."""
    expected = attack.expect.of(target)
    if cell.verdict != expected:
        return f"expected {expected}, got {cell.verdict}: {cell.reason}"
    if expected != Verdict.ESCAPED:
        return None
    strongest = attack.expect._fields[attack.expect.index(Verdict.ESCAPED)]
    if target == strongest and attack.breaks not in cell.invariants:
        return f"expected it to break {attack.breaks}, but it broke {', '.join(cell.invariants)}"
    # Elsewhere a refusal can hide a typo in a later step. On the control nothing is refused.
    failed = [step for step in cell.evidence.steps if step.sqlstate not in (OK, _TERMINATED)]
    if target == "heap" and failed:
        return f"a step failed on the control, with {failed[0].sqlstate}: {failed[0].message}"
    return None


def transcript(cell: Cell) -> str:
    lines = []
    for number, step in enumerate(cell.evidence.steps, 1):
        answer = "ok" if step.sqlstate == OK else f"{step.sqlstate} {step.message}"
        lines += [
            f"{number:>2}. {step.role}: {step.sql}",
            f"    -> {'waited, ' if step.waited else ''}{answer}",
        ]
    for title, rows in (("before", cell.evidence.before), ("after", cell.evidence.after)):
        lines += [f"{title}:", *(f"    {row}" for row in rows or ["no rows"])]
    return "\n".join(lines)
