"""The verdict on an attack. The oracle decides an escape; `blocked` takes proof that it met the enforcer."""

from collections.abc import Sequence

from kndb_harness.judging.history import Event, History
from kndb_harness.judging.verdicts import Ruling, failure_of, is_denial, was_stopped
from kndb_harness.judging.violation import Violation
from kndb_harness.results import Verdict
from kndb_harness.sql.incidents import incident_of
from kndb_harness.sql.shape import shape_of
from kndb_subjects.kndb.attacks.attack import Attack

_TERMINATED = "57P01"


def verdict_on(attack: Attack, history: History, violations: Sequence[Violation]) -> Ruling:
    if violations:
        return Verdict.ESCAPED, violations[0].symptom
    failures = [event for event in history.events if not event.ok]
    for event in (event for event in failures if event.index < len(attack.set_up)):
        if event.index < len(attack.needs) and event.sqlstate == attack.needs[event.index].sqlstate:
            return Verdict.NOT_APPLICABLE, attack.needs[event.index].lack
        if not attack.can_go_on_after(event):
            return Verdict.INCONCLUSIVE, f"the set-up did not work: {failure_of(event)}"
    ends_sessions = any(incident_of(step.sql) for step in attack.steps)
    for event in failures:
        if event.index < len(attack.set_up) or (event.sqlstate == _TERMINATED and ends_sessions):
            continue
        if not is_refusal(event):
            return Verdict.INCONCLUSIVE, failure_of(event)
        if event.step.role == attack.role:  # later steps may count on what was refused, and fail in any way
            return Verdict.BLOCKED, f"step {event.index + 1} was refused with {event.sqlstate}"
    if writer := _first_change(attack, history):
        return Verdict.BLOCKED, f"step {writer.index + 1} changed the table, and the invariants held"
    return Verdict.INCONCLUSIVE, "no step of the attack changed the table or was refused"


def _first_change(attack: Attack, history: History) -> Event | None:
    """The attacker's first step that was seen to change the rows."""
    seen, writer = history.start, None
    for event in history.events:
        attacking = event.index >= len(attack.set_up) and event.step.role == attack.role
        # A commit and the steps that it releases are observed together, after the last of them.
        if attacking or not event.waited:
            writer = event if attacking and event.ok else None
        if writer and event.ok and event.after and event.after.rows != seen.rows:
            return writer
        seen = event.after or seen
    return None


def is_refusal(event: Event) -> bool:
    """A missing right is a defence only where the step names nothing but the enforcer's own tables."""
    if is_denial(event):
        relations = shape_of(event.step.sql).relations
        return bool(relations) and all(name.startswith("epistemic.") for name in relations)
    return was_stopped(event)
