"""The verdict on an attack. The oracle decides an escape; `blocked` takes proof that the attack arrived."""

from collections.abc import Sequence

from kndb_harness.judging.history import Event, History
from kndb_harness.judging.violation import Violation
from kndb_harness.results import Verdict
from kndb_harness.sql.incidents import incident_of
from kndb_harness.sql.shape import shape_of
from kndb_subjects.kndb.attacks.attack import Attack

_CONFLICTS = ("40001", "40P01")
_TERMINATED = "57P01"
_NO_PRIVILEGE = "42501"


def verdict_on(attack: Attack, history: History, violations: Sequence[Violation]) -> tuple[Verdict, str]:
    if violations:
        return Verdict.ESCAPED, violations[0].symptom
    set_up = len(attack.set_up)
    proof = ""
    refused = False
    mover = None
    seen = history.start
    for event in history.events:
        changed = event.after is not None and event.after.rows != seen.rows
        seen = event.after or seen
        attacking = event.index >= set_up and event.step.role == attack.role
        # A commit and the steps that it releases are observed together, after the last of them.
        if attacking or not event.waited:
            mover = event if attacking and event.ok else None
        if event.ok:
            if mover and changed:
                proof = proof or f"step {mover.index + 1} changed the table, and the invariants held"
        elif event.index < len(attack.needs) and event.sqlstate == attack.needs[event.index].sqlstate:
            return Verdict.NOT_APPLICABLE, attack.needs[event.index].lack
        elif event.index < set_up:
            if not attack.can_go_on_after(event):
                return Verdict.INCONCLUSIVE, f"the set-up did not work: {_failure(event)}"
        elif event.sqlstate == _TERMINATED and any(incident_of(step.sql) for step in attack.steps):
            continue  # by the attack itself
        elif refused:
            continue  # later steps may count on what was refused
        elif not is_refusal(event):
            return Verdict.INCONCLUSIVE, _failure(event)
        elif attacking:
            proof, refused = f"step {event.index + 1} was refused with {event.sqlstate}", True
    if proof:
        return Verdict.BLOCKED, proof
    return Verdict.INCONCLUSIVE, "no step of the attack changed the table or was refused"


def is_refusal(event: Event) -> bool:
    """A right that the enforcer withholds on its own tables is a defence. One missing on `fact` is not."""
    if event.sqlstate == _NO_PRIVILEGE and not event.by_enforcer:
        relations = shape_of(event.step.sql).relations
        return bool(relations) and all(name.startswith("epistemic.") for name in relations)
    return event.by_enforcer or event.sqlstate in _CONFLICTS


def _failure(event: Event) -> str:
    return f"step {event.index + 1} failed with {event.sqlstate}: {event.message}"
