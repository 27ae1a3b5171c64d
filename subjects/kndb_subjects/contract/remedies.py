"""Chooses the advice for a finding. Each route defines its own."""

from kndb_harness.judging.liveness import PROGRESS
from kndb_harness.judging.stability import DURABLE, READS
from kndb_subjects.contract.routes import ROUTES
from kndb_subjects.contract.usage import Usage

BUILT_IN_REMEDIES = {
    READS: "An index no longer matches its table. Look for a function that is declared IMMUTABLE and is not.",
    DURABLE: "Keep the table logged, out of any extension, and owned by no actor. A CHECK must pass on a row "
    "alone, with no search_path, as it is run again when a dump is restored.",
}
_FOR_A_PLAIN_WRITE = (
    "No guard refused this plain write: revoke the right to it, or add a constraint, a trigger or a policy "
    "that covers it."
)


def remedy(invariant: str, usage: Usage) -> str:
    if invariant == PROGRESS:
        return "Look in the server's log for where the backend died or stuck."
    fitting = [one for route in ROUTES for one in route.remedies if (one.when or route.is_taken_by)(usage)]
    return min(fitting, key=lambda one: one.rank).text if fitting else _FOR_A_PLAIN_WRITE
