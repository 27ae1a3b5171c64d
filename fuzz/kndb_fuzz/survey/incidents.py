"""Ordinary scripts in which the server meets with an incident, and which end with an inspection."""

from collections.abc import Callable, Collection

from kndb_fuzz.generator import scripts
from kndb_fuzz.generator.case import Case, weighted
from kndb_harness.sql.incidents import Incident

#: An inspection takes about as long as a script, and each of the others as long as twenty.
_WEIGHTS = {
    Incident.INSPECT: 36,
    Incident.CRASH: 3,
    Incident.RESTORE: 2,
    **dict.fromkeys((Incident.RESTART, Incident.RESTORE_BY_INSERTS, Incident.STANDBY), 1),
}
_BEFORE, _AFTER = 16, 4  # steps


def eventful(possible: Collection[Incident]) -> Callable[[Case], None]:
    choices = weighted({incident: weight for incident, weight in _WEIGHTS.items() if incident in possible})

    def compose(case: Case) -> None:
        actor, incident = scripts.attacker(case), case.pick(choices)
        scripts.aim(case, actor)
        scripts.prepare(case, actor)
        if incident == Incident.STANDBY:  # it has work to do only from here on
            case.emit(actor, incident.sql)
        scripts.seed(case, actor)
        scripts.fill(case, _BEFORE)
        if incident not in (Incident.STANDBY, Incident.INSPECT):
            case.emit(actor, incident.sql)
            scripts.fill(case, len(case.steps) + _AFTER)
        if Incident.INSPECT in choices:
            case.emit(actor, Incident.INSPECT.sql)

    return compose
