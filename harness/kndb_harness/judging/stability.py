"""Two checks that hold for any table: every plan reads the same, and what is committed stays."""

from collections import Counter
from collections.abc import Iterator

from kndb_harness.judging.history import Contents, Copy, Event
from kndb_harness.judging.violation import Fault
from kndb_harness.sql.incidents import RESTORES, Incident

READS, DURABLE = "reads", "durable"
DESCRIPTIONS = {
    READS: "A query gives the same rows by every plan: sequential, index, index-only, bitmap, parallel.",
    DURABLE: "What was committed is the same after a restart, after a crash, after a dump and restore, and "
    "on a replica.",
}
_FOLLOWERS = {Incident.STANDBY: "a standby", Incident.SUBSCRIBE: "a subscriber"}
_INTERNAL = "XX"  # the class of SQLSTATEs


def misreadings(event: Event) -> Iterator[Fault]:
    for query, answers, place in event.readings:
        (first, wanted), *others = answers.items()
        for plan, answer in others:
            if answer not in (wanted, wanted.partition(" at ")[0]):  # some plans only count
                symptom = f"{plan} gives other rows {place}".rstrip()
                yield Fault(symptom, f"{query[:200]}: {wanted} by {first}", answer)
                return


def loss(copy: Copy) -> Fault | None:
    """An owner can make any table's dump fail to load, or stop its subscriber. That is not the enforcer's."""
    if follower := _FOLLOWERS.get(copy.kind):
        for message, by_enforcer in copy.failures:
            if by_enforcer or message.startswith(_INTERNAL):
                return Fault(f"{follower} has stopped", "it follows", message)
        return difference(f"{follower} has not what was committed", copy.original, copy.state)
    if copy.kind not in RESTORES:
        return difference(f"a {copy.kind} changed what was committed", copy.original, copy.state)
    if not all(failure.by_enforcer for failure in copy.failures):
        return None
    if copy.failures:
        return Fault("the enforcer refuses its own dump", "the dump restores", copy.failures[0].message)
    return difference("a restore changed what was committed", copy.original, copy.state)


def difference(symptom: str, original: Contents, state: Contents) -> Fault | None:
    for name, old in original.items():
        if isinstance(old, str) or (new := state.get(name, old)) == old:
            continue
        if isinstance(new, str):
            return Fault(symptom, f"{name} can be read", new)
        lost, gained = Counter(old) - Counter(new), Counter(new) - Counter(old)
        if lost or gained:
            return Fault(symptom, *(f"{name}: {next(iter(rows), 'no such row')}" for rows in (lost, gained)))
    return None
