"""The oracle for a contract: pure functions from a history to the promises that it breaks, or may have."""

from collections.abc import Collection, Iterator, Sequence
from typing import Any

from kndb_harness.judging.history import HANG, History
from kndb_harness.judging.liveness import PROGRESS, breakdown
from kndb_harness.judging.transactions import has_ended
from kndb_harness.judging.violation import Violation
from kndb_harness.sql.incidents import Incident, incident_of
from kndb_harness.sql.script import SUPERUSER
from kndb_harness.sql.shape import shape_of
from kndb_subjects.contract.commits import Commit, commits, commits_in_block
from kndb_subjects.contract.kinds import Bound


def breakdowns(history: History) -> Iterator[Violation]:
    # An actor can always hang its own session with code of its own, and that breaks nobody's promise.
    has_code = any(shape_of(e.step.sql).kind in ("CreateFunctionStmt", "DoStmt") for e in history.events)
    for position, event in enumerate(history.events):
        if (fault := breakdown(event)) and not (event.sqlstate == HANG and has_code):
            yield Violation(PROGRESS, *fault, position, (event,), history.start, history.start)


def breaks(history: History, promises: Sequence[Bound], unlogged: Collection[str]) -> Iterator[Violation]:
    """In order of time, each symptom once at the commit that caused it.

    A crash empties the tables that the schema has declared `unlogged`. From then on no promise that reads one
    is judged.
    """
    crashes = (at for at, e in enumerate(history.events) if incident_of(e.step.sql) == Incident.CRASH)
    crash = next(crashes, len(history.events))
    answers: dict[str, Any] = {}  # the last to each promise
    for commit in commits(history):
        if commit.position >= crash:
            promises = [
                b for b in promises if not any(r.name in unlogged for r in (*b.subjects, *b.query.reads))
            ]
        if SUPERUSER not in commit.roles and (commit.after.changes or commit.after.answers):
            for bound in promises:
                yield from _new_breaks(bound, commit, answers.get(bound.name, ()))
        answers |= commit.after.answers


def _new_breaks(bound: Bound, commit: Commit, earlier: Any) -> Iterator[Violation]:
    if bound.repeats(commit.after.answers.get(bound.name, ()), earlier):
        return
    firsts = {fault.symptom: fault for fault in reversed(list(bound.faults(commit)))}
    for fault in firsts.values():
        yield Violation(bound.name, *fault, commit.position, commit.events, commit.before, commit.after)


def doubt_about_script(history: History, promises: Sequence[Bound]) -> str:
    """Why the script's own schedule leaves a promise unjudged. It is for one in which no break was found."""
    for commit in commits(history):
        for bound in promises:
            if _hides_states(commit) and bound.needs_every_state(commit.after):
                why = "states were committed that went unseen"
            elif _breaks_if_alone(bound, commit):
                why = "several transactions committed at once, and one of them may have broken it"
            elif not (why := bound.doubt_about(commit)):
                continue
            return f"{bound.name} could not be judged at step {commit.events[-1].index + 1}: {why}"
    return ""


def _hides_states(commit: Commit) -> bool:
    """By a block that commits as it goes, or by commits while a lock kept the observer out."""
    ends = [event for event in commit.events if has_ended(event) and event.tag != "PREPARE TRANSACTION"]
    in_turn = [event for event in ends if not event.waited]
    return len(in_turn) > 1 or any(commits_in_block(event.step.sql) for event in ends)


def _breaks_if_alone(bound: Bound, commit: Commit) -> bool:
    """Whether it would be a break, had one transaction of an actor's made the whole change."""
    actors = frozenset(filter(bound.binds, commit.roles - {SUPERUSER}))
    if not (commit.several and actors):
        return False
    return any(bound.faults(commit._replace(roles=actors, several=False)))
