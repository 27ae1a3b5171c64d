"""Disconnects, signals, crashes, restores and inspections, as far as the subject's observer can follow."""

from collections.abc import Mapping

from kndb_fuzz.generator.case import Case, Client, weighted
from kndb_fuzz.generator.odds import HARDLY_EVER, RARELY
from kndb_fuzz.generator.world import Action
from kndb_harness.sql.incidents import RESTORES, Incident

#: Each takes as long as twenty whole scripts.
UPHEAVALS = dict.fromkeys(sorted(RESTORES), 1) | {Incident.RESTORE: 4, Incident.CRASH: 5, Incident.RESTART: 1}
_INTERRUPTIONS = {Incident.DISCONNECT: 24, Incident.TERMINATE: 8, Incident.CANCEL: 8}
_INTERRUPTIONS |= {Incident.CHECKPOINT: 1, Incident.CRASH: 1}
_WRITES_AFTER = 4


def choose(case: Case, weights: Mapping[Incident, int]) -> Incident | None:
    possible = [incident for incident in weighted(weights) if incident in case.world.incidents]
    return case.pick(possible) if possible else None


def happen(case: Case, actor: Client, incident: Incident | None) -> None:
    if incident and incident in case.world.incidents:
        case.emit(actor, incident.sql)


def interrupt(case: Case, actor: Client) -> None:
    happen(case, actor, choose(case, _INTERRUPTIONS))


def inspect(case: Case, actor: Client) -> None:
    happen(case, actor, Incident.INSPECT)


def aftermath(case: Case, actor: Client, write: Action) -> None:
    """Now and then, crashes or restores what the script has left, and then writes to it."""
    # Rules that have changed since the rows were written are the likeliest to keep a dump out.
    rules_changed = any(step.role in case.world.helpers for step in case.steps)
    if case.chance(RARELY if rules_changed else HARDLY_EVER):
        happen(case, actor, choose(case, UPHEAVALS))
        for _ in range(_WRITES_AFTER):
            write(case, actor)
        inspect(case, actor)
