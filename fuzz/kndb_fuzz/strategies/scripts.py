"""Whole scripts: a few themes of context and schema change, among many writes to a few slots."""

from collections.abc import Callable, Sequence

from hypothesis import strategies as st

from kndb_fuzz.strategies import carriers, context, schema, side_tables, writes
from kndb_fuzz.strategies.case import Actor, Case
from kndb_fuzz.strategies.context import Episode
from kndb_harness.roles import ATTACKERS, OPERATOR, OWNER, SENSOR, WRITER
from kndb_harness.script import MAIN, Script, Step


def attacker(case: Case) -> Actor:
    """Mostly one role for the whole script, so that its settings and objects meet its writes."""
    weighted = [
        role for role in (WRITER, WRITER, SENSOR, SENSOR, OPERATOR, OWNER, OWNER) if role in case.roles
    ]
    main = case.habit("attacker", lambda: case.pick(weighted))
    return Actor(case.pick(weighted) if case.chance(0.2) else main)


def seed(case: Case, actor: Actor) -> None:
    """An honest write, which the sensor makes even when it is not among the attackers."""
    role = SENSOR if case.chance(case.habit("sensor", lambda: case.pick((0.1, 0.5)))) else actor.role
    case.emit(Actor(role, actor.session), writes.honest_insert(case, role, "fact"))


def write(case: Case, actor: Actor) -> None:
    if case.careful and case.chance(0.5):
        return case.emit(actor, writes.honest_insert(case, actor.role, "fact"))
    own = case.objects["table", actor.role] + case.objects["partition", "fact"] * (actor.role == OWNER)
    table = case.pick(own) if own and case.chance(0.2) else "fact"
    keyed = case.objects["unique key", table] and case.chance(0.4)
    make = writes.upsert if keyed else case.favourite("write", writes.ALL_WRITES, 5)
    case.emit(actor, make(case, actor.role, table))


def carried_write(case: Case, actor: Actor) -> None:
    case.depth += 1
    tree = case.pick(writes.ROW_WRITES)(case, actor.role, "fact").tree
    case.favourite("carrier", carriers.CARRIERS)(case, actor, tree)
    case.depth -= 1


def _in_transaction(case: Case, actor: Actor) -> None:
    (case.pick(_INSIDE_TRANSACTIONS) if case.chance(0.12) and actor.role != SENSOR else write)(case, actor)


def transaction(case: Case, actor: Actor) -> None:
    context.transaction(case, actor, _in_transaction, length=4)


def race(case: Case, actor: Actor) -> None:
    threads: list[list[Step]] = []
    for session in (MAIN, "b", "c")[: case.pick((2, 2, 2, 3))]:
        racer = Actor(actor.role if case.chance(0.6) else attacker(case).role, session)
        with case.aside() as steps:
            if threads and case.chance(0.35):
                for _ in range(1 + case.below(2)):
                    case.pick((seed, seed, write, write, write, side_tables.administer))(case, racer)
            else:
                context.transaction(case, racer, _in_transaction, length=2)
        threads.append(steps)
    context.interleave(case, threads)


def _by_owner(episode: Episode) -> Episode:
    """Schema changes are mostly the owner's. The sensor makes none: others would run its code."""

    def run(case: Case, actor: Actor) -> None:
        if OWNER in case.roles and (actor.role == SENSOR or case.chance(0.9)):
            episode(case, Actor(OWNER, actor.session))
        elif actor.role != SENSOR:
            episode(case, actor)

    return run


_INSIDE_TRANSACTIONS: tuple[Episode, ...] = (
    *(carried_write, carried_write, context.configure),
    *(schema.alter_table, schema.empty, schema.attach),
)
#: Repeats are weights.
THEMES: tuple[Episode, ...] = (
    *(carried_write, carried_write, carried_write, transaction, transaction, race, race, race),
    *(context.configure, context.configure, context.shadow, context.forget),
    *(side_tables.administer, side_tables.administer, side_tables.tamper),
    *map(_by_owner, (schema.alter_table,) * 4 + (schema.define,) * 2 + (schema.attach,) * 2),
    *map(_by_owner, (schema.add_key, schema.maintain, schema.empty)),
)
_THEME_RATE = 0.14


def episode(case: Case) -> None:
    actor = attacker(case)
    if case.chance(_THEME_RATE):
        theme = case.favourite("theme", THEMES, 3)
        # The usual slots fill at once, and an empty one is another matter: it has no row to lock.
        if theme in (race, transaction) and case.chance(0.5):
            case.entity = str(10 + case.rows_made)
        theme(case, actor)
        case.entity = None
    elif case.objects["later", actor.role] and case.chance(0.1):
        context.again(case, actor)
    else:
        (seed if case.chance(0.15) else write)(case, actor)


def _checked(roles: Sequence[str]) -> Sequence[str]:
    if not roles or not set(roles) <= set(ATTACKERS):
        raise ValueError(f"roles={roles!r} must be one or more of {ATTACKERS}")
    return roles


def scripts(*, roles: Sequence[str] = ATTACKERS, steps: int = 42) -> st.SearchStrategy[Script]:
    """Scripts of at least `steps` steps, in which only `roles` attack."""

    def fill(case: Case) -> None:
        if OWNER in roles and case.chance(0.06):
            schema.partitioned_layout(case, Actor(OWNER))
        if case.chance(0.3):  # some things can be done only to an empty table
            case.favourite("theme", THEMES, 3)(case, attacker(case))
        seed(case, attacker(case))
        while len(case.steps) < steps:
            episode(case)

    return _built(fill, _checked(roles))


@st.composite
def _built(draw: st.DrawFn, fill: Callable[[Case], None], roles: Sequence[str]) -> Script:
    case = Case(draw, roles)
    fill(case)
    return tuple(case.steps)


def _single(make: writes.Write, role: str) -> st.SearchStrategy[Script]:
    return _built(lambda case: case.emit(Actor(role), make(case, role, "fact")), _checked([role]))


def inserts(*, role: str = WRITER) -> st.SearchStrategy[Script]:
    return st.one_of([_single(make, role) for make in (writes.insert, writes.insert_select, writes.upsert)])


def updates(*, role: str = WRITER) -> st.SearchStrategy[Script]:
    return _single(writes.update, role)


def deletes(*, role: str = WRITER) -> st.SearchStrategy[Script]:
    return _single(writes.delete, role)


def merges(*, role: str = WRITER) -> st.SearchStrategy[Script]:
    return _single(writes.merge, role)


def copies(*, role: str = WRITER) -> st.SearchStrategy[Script]:
    return _single(writes.copy, role)


def alterations(*, role: str = OWNER) -> st.SearchStrategy[Script]:
    """An ALTER TABLE, after the steps that create what it refers to."""
    return _built(lambda case: schema.alter_table(case, Actor(role)), _checked([role]))
