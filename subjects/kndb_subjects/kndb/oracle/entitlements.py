"""Follows the registrar's calls of entitle() and revoke_entitlement(), so as not to ask the target."""

import re

from kndb_harness.running.history import Event
from kndb_subjects.kndb.roles import ATTACKERS, REGISTRAR

Entitlements = frozenset[tuple[str, str]]
_CALL = re.compile(
    r"SELECT epistemic\.(?:entitle\('(\w+)', '(INFERRED|DERIVED|MEASURED)'\)|revoke_entitlement\('(\w+)'\))"
)
_UNKNOWN: Entitlements = frozenset((role, "MEASURED") for role in (*ATTACKERS, "anyone"))


def entitlements_after(event: Event, known: Entitlements) -> Entitlements:
    """After a call that cannot be followed, any role may be entitled to anything."""
    if known == _UNKNOWN or event.step.role != REGISTRAR or not event.ok:
        return known
    if "entitle" not in event.step.sql.lower():
        return known
    if event.in_transaction or not (call := _CALL.fullmatch(event.step.sql)):
        return _UNKNOWN
    role, kind = call[1] or call[3], call[2] or "INFERRED"
    return frozenset(entry for entry in known if entry[0] != role) | {(role, kind)}


def are_known(entitlements: Entitlements) -> bool:
    return entitlements != _UNKNOWN
