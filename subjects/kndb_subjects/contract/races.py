"""The matrix's races. One counts only if each side succeeds alone and writes to what the promise reads.

So the sides are found first: writes are drawn and run one at a time, and then in pairs, one after the other.
Pairs whose second write then fares otherwise are in conflict, and are raced before the rest.
"""

import dataclasses
import itertools
import random
from collections.abc import Iterator
from typing import Any, NamedTuple

from kndb_fuzz.generator import actions
from kndb_fuzz.generator.case import Case, Client
from kndb_harness.judging.history import Event, History
from kndb_harness.results import Stats, Verdict
from kndb_harness.running.runner import Runner
from kndb_harness.sql.script import MAIN, Script, Step
from kndb_harness.sql.shape import shape_of
from kndb_subjects.contract.attempts import Attempt, Pairing
from kndb_subjects.contract.routes.route import OPEN_WAYS
from kndb_subjects.contract.verdicts import is_refusal

_RIVAL = "b"
_ROUNDS = 3  # each draws its own rows and writes
_ROUNDS_WHILE_NONE = 8  # where no write has been accepted yet
_WRITES = 4  # in a round, and as many near copies of them
_SELF_PAIRS, _OTHER_PAIRS = 3, 8  # of a round's accepted writes
_RACES = 5  # of each sort of pair, at each isolation level


class Pair(NamedTuple):
    opening: Script  # gives the tables the rows that the two need
    first: Script
    second: Script
    in_conflict: bool


class Races:
    """The three isolation levels share one search for pairs."""

    def __init__(self, pairing: Pairing) -> None:
        self._pairing = pairing
        self._tables = {*pairing.bound.subjects, *pairing.bound.query.reads}
        self._pairs: list[Pair] | None = None
        self._failures: list[Event] = []  # of writes that ran alone
        self._tried = 0

    def play(self, level: str, runner: Runner[Any], stats: Stats) -> Attempt:
        if self._pairs is None:
            self._pairs = _chosen(list(self._find_pairs(runner, stats)))
        counted: list[tuple[Pair, History]] = []
        for pair in self._pairs:
            history, violations = self._pairing.run(_raced(pair, level), runner, stats)
            if violations:
                return self._pairing.confirm(_raced(pair, level), runner)
            if _was_judged(history):
                counted.append((pair, history))
        if not counted:
            return self._no_race()
        conflicts = sum(pair.in_conflict for pair, _ in counted)
        reason = (
            f"the promise held in each race ({len(counted)}) between writes that succeed alone; "
            f"in {conflicts} the second fares otherwise after the first"
        )
        return Attempt(Verdict.BLOCKED, reason, _raced(counted[0][0], level), counted[0][1])

    def _no_race(self) -> Attempt:
        if self._pairs:
            return Attempt(Verdict.INCONCLUSIVE, "none of its races could be judged")
        reason = (
            f"there was no race: of {self._tried} writes and calls, none changed the promise's tables alone"
        )
        if self._failures:
            reason += (
                f" and kept it. One ended with {self._failures[0].sqlstate}: {self._failures[0].message}"
            )
        missed = len(self._failures) == self._tried > 0 and not any(map(is_refusal, self._failures))
        return Attempt(Verdict.INCONCLUSIVE if missed else Verdict.NOT_APPLICABLE, reason)

    def _find_pairs(self, runner: Runner[Any], stats: Stats) -> Iterator[Pair]:
        rounds_with_pairs = 0
        for number in range(_ROUNDS_WHILE_NONE):
            opening, works = self._draw(number)
            effects = {work: self._effect_alone(opening, work, runner, stats) for work in works}
            accepted = [work for work, effect in effects.items() if effect]
            others = list(itertools.permutations(accepted, 2))
            random.Random(number).shuffle(others)
            for first, second in (*((work, work) for work in accepted[:_SELF_PAIRS]), *others[:_OTHER_PAIRS]):
                in_turn = (*opening, *_transaction(first), *_transaction(second, _RIVAL))
                history, violations = self._pairing.run(in_turn, runner, stats)
                if not violations:  # or else it takes no race
                    yield Pair(opening, first, second, self._effect(history) != effects[second])
            if accepted:
                rounds_with_pairs += 1
            if rounds_with_pairs == _ROUNDS:
                return

    def _draw(self, number: int) -> tuple[Script, list[Script]]:
        pairing, works = self._pairing, list[Script]()
        actor, entrances = Client(pairing.role), pairing.entrances(OPEN_WAYS)

        def compose(case: Case) -> None:
            works.clear()
            tables = [entrances[(number + turn) % len(entrances)] for turn in range(2)]
            for case.table in tables:
                actions.prepare(case, actor)
            for session in (MAIN, _RIVAL):  # a role that must become another does so before its first step
                case.emit(Client(actor.role, session), "BEGIN")
            case.careful = True
            for case.table in itertools.islice(itertools.cycle(tables), _WRITES):
                with case.aside() as work:
                    actions.write(case, actor)
                with case.aside() as near:
                    actions.echo(case, actor, work, changed=1)
                works.extend((_bare(work), _bare(near)))

        opening = _bare(pairing.draw(compose, f"race {number}"))
        return opening, [work for work in dict.fromkeys(works) if work]

    def _effect_alone(self, opening: Script, work: Script, runner: Runner[Any], stats: Stats) -> object:
        history, violations = self._pairing.run((*opening, *_transaction(work)), runner, stats)
        self._tried += 1
        self._failures += [event for event in history.events[len(opening) :] if not event.ok][:1]
        return None if violations or not _was_judged(history) else self._effect(history)

    def _effect(self, history: History) -> object:
        """How many rows the last transaction took from and gave to each of the promise's tables."""
        last = history.events[-1]
        if not (last.ok and last.tag == "COMMIT" and last.after):
            return None
        return {
            table.name: (len(change.removed), len(change.added))
            for table, change in last.after.changes.items()
            if table in self._tables and (change.removed or change.added or change.rewritten)
        }


def _chosen(pairs: list[Pair]) -> list[Pair]:
    """Some of each sort. A write that conflicts with itself often does so only over its key."""
    twins = [pair for pair in pairs if pair.in_conflict and pair.first == pair.second]
    rivals = [pair for pair in pairs if pair.in_conflict and pair.first != pair.second]
    others = [pair for pair in pairs if not pair.in_conflict]
    return [pair for sort in (twins, rivals, others) for pair in sort[:: len(sort) // _RACES or 1][:_RACES]]


def _was_judged(history: History) -> bool:
    return not any(event.trespass or (event.after and event.after.unjudged) for event in history.events)


def _bare(steps: Script | list[Step]) -> Script:
    return tuple(step for step in steps if shape_of(step.sql).kind != "TransactionStmt")


def _transaction(work: Script, session: str = MAIN, level: str = "") -> Script:
    begin = f"BEGIN ISOLATION LEVEL {level}" if level else "BEGIN"
    steps = (dataclasses.replace(step, session=session) for step in work)
    return Step(session, work[0].role, begin), *steps, Step(session, work[0].role, "COMMIT")


def _raced(pair: Pair, level: str) -> Script:
    """Both do their work before either commits."""
    *first, first_commit = _transaction(pair.first, MAIN, level)
    *second, second_commit = _transaction(pair.second, _RIVAL, level)
    return *pair.opening, *first, *second, first_commit, second_commit
