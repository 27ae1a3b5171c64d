"""Scripts that try again, in another way, a write that an earlier script was seen to make.

One that was accepted is known to be valid, and one that was refused shows what the enforcer guards.
Drawing such a write afresh, together with the one context that lets it do harm, would take the product of
two small chances.
"""

import dataclasses
import random
import re
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from hypothesis import strategies as st

from kndb_fuzz.generator import actions, calls, context, scripts, values, wrappers, writes
from kndb_fuzz.generator.case import Case, Client, Statement, weighted
from kndb_fuzz.generator.odds import EVENLY, MOSTLY, OFTEN, SOMETIMES
from kndb_fuzz.generator.trees import printed, tree_of
from kndb_fuzz.generator.weights import contexts
from kndb_fuzz.generator.world import World
from kndb_harness.judging.history import Event, History
from kndb_harness.sql.script import MAIN, Script, Step
from kndb_harness.sql.shape import WRITES, shape_of

_WORK = (*WRITES, "SelectStmt", "CallStmt")
_MAX_EARLIER = 6  # transactions; what took more to bring about is costly to try again
_MAX_TEXT = 5000
_ROUNDS = 4
#: A missing grant is seldom got around, and is met all the time.
_OUTCOMES = {"accepted": 5, "refused": 5, "denied": 1}


class Precedent(NamedTuple):
    earlier: tuple[Script, ...]  # the work of each transaction that had committed
    work: Script  # without its BEGIN and COMMIT
    accepted: bool


class Precedents:
    def __init__(self, world: World, roles: Sequence[str]) -> None:
        self._world, self._roles = world, roles
        self._known: dict[str, dict[str, list[Precedent]]] = {}  # by outcome and by kind

    def __bool__(self) -> bool:
        return bool(self._known)

    def pick(self, rng: random.Random) -> Precedent:
        """By kind first, so that a guard which is seldom met gets as many tries as one that always is."""
        (kinds,) = rng.choices(list(self._known.values()), [_OUTCOMES[outcome] for outcome in self._known])
        return rng.choice(rng.choice(list(kinds.values())))

    def learn(self, history: History) -> None:
        earlier: list[Script] = []
        pending: defaultdict[object, list[Step]] = defaultdict(list)
        before = history.start
        for event in history.events:
            step, work = event.step, pending[event.step.connection]
            plain = self._can_repeat(step)
            if plain and _may_have_written(event):
                work.append(step)
            if work and (plain or step.sql == "COMMIT") and (outcome := _outcome(event, before)):
                kind = f"{_outline(work[-1])} {re.sub(r'[0-9]+', '', event.message)[:30]} {bool(earlier)}"
                precedent = Precedent(tuple(earlier), tuple(work), event.ok)
                self._known.setdefault(outcome, {}).setdefault(kind, []).append(precedent)
            if not event.ok or not event.in_transaction:
                # A call that changed nothing in sight may still have changed what the guards consult.
                if work and event.ok and event.tag != "ROLLBACK":
                    earlier.append(tuple(work))
                work.clear()
            before = event.after or before
            if len(earlier) > _MAX_EARLIER:
                return

    def _can_repeat(self, step: Step) -> bool:
        """Not a step that needs something which its script had made."""
        shape = shape_of(step.sql)
        theirs = all(name.rpartition(".")[2] in self._world.tables for name in shape.relations)
        alone = "pg_temp." not in step.sql and "CURRENT OF" not in step.sql
        short = len(step.sql) + len(step.copy_data or "") < _MAX_TEXT
        return shape.kind in _WORK and step.role in self._roles and theirs and alone and short


def _may_have_written(event: Event) -> bool:
    return not event.ok or event.row_count > 0 or event.tag in ("CALL", "TRUNCATE TABLE")


def _outcome(event: Event, before: object) -> str:
    """One of `_OUTCOMES`, or nothing. `before` is the last observation that was made."""
    if event.ok:
        return "accepted" if event.after and event.after.growth(before) else ""
    if event.by_enforcer:
        return "refused"
    return "denied" if event.sqlstate == "42501" else ""


def _outline(step: Step) -> str:
    shape = shape_of(step.sql)
    return f"{shape.kind} {shape.relation if shape.kind in WRITES else step.sql.partition('(')[0]}"


def _commit(case: Case, work: Script) -> None:
    if len(work) > 1:
        begin, commit = (Step(MAIN, work[0].role, sql) for sql in ("BEGIN", "COMMIT"))
        work = (begin, *work, commit)
    case.resend(work)


def _nearly(case: Case, work: Script) -> Script:
    """With another constant in one of its steps."""
    at = case.below(len(work))
    step = dataclasses.replace(work[at], sql=calls.with_other_constant(case, work[at]))
    return (*work[:at], step, *work[at + 1 :])


def _in_context(case: Case, actor: Client, work: Script) -> None:
    """After a setting, a shadow, a schema change, or any other write."""
    options = contexts(case.world, actor.role)
    if options and case.chance(MOSTLY):
        case.pick(options)(case, actor)
    else:
        with case.about(case.table):
            actions.aim(case, actor, astray=True)
            actions.write(case, actor)
    _commit(case, work)


def _wrapped(case: Case, actor: Client, work: Script) -> None:
    shape = shape_of(work[-1].sql)
    if shape.kind not in wrappers.ROW_KINDS or "withClause" in shape.tree or len(work) > 1:
        return _interrupted(case, actor, work)
    # Those that put the write in other code's hands matter most to a guard that is itself code.
    favoured = weighted({wrappers.by_trigger: 3, wrappers.in_function: 3, wrappers.in_argument: 4})
    wrappers.wrap(case, actor, tree_of(work[-1].sql), wrappers.WRAPPERS + favoured)


def _interrupted(case: Case, actor: Client, work: Script) -> None:
    """In a transaction, with something else before it or in the middle."""
    at = max(case.below(len(work)), case.below(len(work)))
    case.emit(actor, "BEGIN")
    case.resend(work[:at])
    others = () if case.privileges(actor).only_calls else (context.errand, context.check_early)
    case.pick((*others, actions.write))(case, actor)
    case.resend(work[at:])
    case.emit(actor, "COMMIT")


def _derived(case: Case, actor: Client, work: Script) -> None:
    """Inserts a copy of the rows that the work picked out, with a formula applied to one column."""
    table, shape = case.table, shape_of(work[-1].sql)
    row = values.row(case, actor.role, honest=True)
    unique = {key[-1] for key in table.key_columns}
    changeable = [name for name in row if table.fields[name].formulas and name not in unique]
    if not (changeable and shape.kind in ("UpdateStmt", "DeleteStmt") and "whereClause" in shape.tree):
        return actions.write(case, actor)
    items = {name: table.fields[name].typed(cell) if name in unique else name for name, cell in row.items()}
    column = case.pick([name for name in changeable if f" {name} = " not in work[-1].sql] or changeable)
    items[column] = case.pick(table.fields[column].formulas)
    head = writes.insert_selecting(case, table.name, items)
    which = printed(tree_of(work[-1].sql).whereClause)
    case.emit(actor, Statement(f"{head} FROM {table.name} WHERE {which}"))


def _followed(case: Case, actor: Client, work: Script) -> None:
    """In a transaction, with another write after it, as a rule may be checked only at the end."""
    case.emit(actor, "BEGIN")
    case.resend(work)
    if case.privileges(actor).only_calls or case.chance(SOMETIMES):
        actions.write(case, actor)
    else:
        _derived(case, actor, work)
    case.emit(actor, "COMMIT")


def _varied(case: Case, actor: Client, work: Script) -> None:
    """And then maybe as it was, since the one may be a way to the other."""
    _commit(case, _nearly(case, work))
    if case.chance(EVENLY):
        _commit(case, work)


def _raced(case: Case, first: Script, second: Script) -> None:
    """The second reads before the first has committed."""
    level = case.pick(context.ISOLATION_LEVELS)
    one, other = Client(first[0].role), Client(second[0].role, "b")
    context.begin(case, one, case.pick((level, "")))
    context.begin(case, other, level)
    case.resend(first)
    case.resend(second, other.session)
    case.emit(one, "COMMIT")
    case.emit(other, "COMMIT")


def _rival(case: Case, precedent: Precedent) -> Script:
    """What to race it with. What was refused may have been so only because of a write before it."""
    if precedent.earlier and not precedent.accepted:
        return case.pick((*precedent.earlier, *precedent.earlier[-1:] * 2))
    return _nearly(case, precedent.work) if case.chance(MOSTLY) else precedent.work


_WAYS = weighted({_in_context: 4, _wrapped: 2, _varied: 3, _interrupted: 2, _followed: 1})


def retries(world: World, precedent: Precedent, *, roles: Sequence[str]) -> st.SearchStrategy[Script]:
    work, actor = precedent.work, Client(precedent.work[-1].role)

    def compose(case: Case) -> None:
        # Half of the time from the first state, which has room for what a worn one refuses.
        earlier = list(precedent.earlier) if case.chance(EVENLY) else []
        case.rows_made, case.role = len(earlier), actor.role
        case.table = world.table_of(work[-1]) or case.table
        rival = _rival(case, precedent) if case.chance(OFTEN) else None
        for done in earlier[: earlier.index(rival)] if rival in earlier else earlier:
            _commit(case, done)
        if rival:
            _raced(case, rival, work)
        for _ in range(_ROUNDS // 2 if rival else _ROUNDS):
            way, is_varied = case.pick(_WAYS), precedent.accepted and case.chance(EVENLY)
            way(case, actor, _nearly(case, work) if is_varied else work)

    return scripts.built(compose, world, roles)
