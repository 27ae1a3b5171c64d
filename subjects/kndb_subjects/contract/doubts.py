"""Says where a promise may have been broken out of the oracle's sight. That is inconclusive, never a pass."""

import dataclasses
from collections.abc import Sequence

from kndb_harness.running.history import History
from kndb_harness.servers.cluster import SUPERUSER
from kndb_harness.sql.shape import shape_of
from kndb_subjects.contract.binding import Bound
from kndb_subjects.contract.checks import CHECKS, is_noted
from kndb_subjects.contract.commits import Commit, commits, commits_in_block, has_ended
from kndb_subjects.contract.records import Matches
from kndb_subjects.contract.state import State, values_at


def doubt_about_state(bound: Bound, state: State) -> str:
    """Why the schema itself keeps the promise from being judged here. It counts against a whole run."""
    answer = state.answers.get(bound.name)
    if isinstance(answer, Matches):
        return answer.doubt
    if bound.promise.kind == "transitions" and _has_unnoted_moves(bound, state):
        return "rows were written that were not noted, so their moves are not known"
    if state.midway and _depends_on_states_between(bound, state):
        return "a procedure committed several times, and only its last state was seen"
    return ""


def doubt_about_script(history: History, promises: Sequence[Bound]) -> str:
    """Why the script's own schedule leaves a promise unjudged. It is for one in which no break was found."""
    for commit in commits(history):
        for bound in promises:
            if _hides_states(commit) and _depends_on_states_between(bound, commit.after):
                why = "states were committed that went unseen"
            elif _breaks_if_alone(bound, commit):
                why = "several transactions committed at once, and one of them may have broken it"
            elif _may_have_merged_across_partitions(bound, commit):
                why = "a MERGE may have moved a row to another key and partition"
            else:
                continue
            return f"{bound.name} could not be judged at step {commit.events[-1].index + 1}: {why}"
    return ""


def _has_unnoted_moves(bound: Bound, state: State) -> bool:
    """A view's writes are never noted or counted, so there one allowed move is taken for one write."""
    change = state.change(bound.table)
    if is_noted(bound, change) or bound.table is None:
        return False
    if bound.table.is_table or change.hidden == 0:
        return change.hidden != 0
    direct = State({bound.table: dataclasses.replace(change, hidden=0)})
    return any(CHECKS["transitions"](bound, Commit(state, direct, 0, (), frozenset(), several=False)))


def _depends_on_states_between(bound: Bound, state: State) -> bool:
    """Whether a state on the way to this one can have broken the promise, and left no trace."""
    kind, change = bound.promise.kind, state.change(bound.table)
    if kind == "never":
        return bound.name in state.answers
    if kind in ("transitions", "logged") or (kind == "frozen" and is_noted(bound, change)):
        return False
    if kind == "keeps-rows":
        return bound.table in state.changes and not change.updated
    return change.hidden != 0 or bool(change.rewritten)


def _hides_states(commit: Commit) -> bool:
    """By a block that commits as it goes, or by commits while a lock kept the observer out."""
    ends = [event for event in commit.events if has_ended(event) and event.tag != "PREPARE TRANSACTION"]
    in_turn = [event for event in ends if not event.waited]
    return len(in_turn) > 1 or any(commits_in_block(event.step.sql) for event in ends)


def _may_have_merged_across_partitions(bound: Bound, commit: Commit) -> bool:
    """No trigger can tell that from a delete and an insert."""
    table = bound.table
    if not (table and table.kind == "p" and bound.promise.kind in ("frozen", "transitions")):
        return False
    steps = commit.after.change(table).steps
    deleted = {values_at(table, old, bound.key) for old, new in steps if old and new is None}
    inserted = {values_at(table, new, bound.key) for old, new in steps if new and old is None}
    has_merge = any("MergeStmt" in shape_of(event.step.sql).kinds for event in commit.events)
    return has_merge and bool(deleted - inserted) and bool(inserted - deleted)


def _breaks_if_alone(bound: Bound, commit: Commit) -> bool:
    """Whether it would be a break, had one transaction of an actor's made the whole change."""
    actors = commit.roles - {SUPERUSER}
    if bound.promise.actor:
        actors &= {bound.promise.actor}
    if not (commit.several and actors):
        return False
    return any(CHECKS[bound.promise.kind](bound, commit._replace(roles=actors, several=False)))
