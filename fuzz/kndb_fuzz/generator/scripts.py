"""Whole scripts: a few themes of context and schema change, among many writes to a few rows."""

import functools
from collections.abc import Callable, Sequence

from hypothesis import strategies as st

from kndb_fuzz.generator import calls, context, rare_objects, schema, shadows, wrappers, writes
from kndb_fuzz.generator.case import Case, Client, Statement, clauses, weighted
from kndb_fuzz.generator.world import Action, Privileges, World
from kndb_harness.sql.script import MAIN, Script, Step

_EXAMPLE_SHARE = 0.2  # of a role's plain statements, if it has examples
_STRAY_RATE = 0.12  # of actions that leave the script's favourite tables
_OVERREACH_RATE = 0.03  # of writes that the role has no right to, in case the catalog has not told all
_FLIPPED_RATE = 0.15  # of scripts that begin under a setting which sets their role apart
_DUMP_SETTINGS = (
    "SELECT pg_catalog.set_config('search_path', '', false)",
    "SET check_function_bodies = false",
    "SET row_security = off",
)


def attacker(case: Case) -> Client:
    """Mostly one role for the whole script, so that its settings and objects meet its writes."""
    roles = case.once(
        "roles", lambda: weighted({role: case.world.privileges[role].weight for role in case.roles})
    )
    main = case.once("attacker", lambda: case.pick(roles))
    return Client(case.pick(roles) if case.chance(0.2) else main)


def aim(case: Case, actor: Client, *, astray: bool = False) -> None:
    """Turns the script's attention to a table that the role can reach."""
    case.role = actor.role
    if len(tables := case.privileges(actor).tables) > 1:
        stray = astray or case.chance(_STRAY_RATE)
        case.table = case.pick(tables) if stray else case.favourite(f"tables of {actor.role}", tables)
    elif tables:
        case.table = tables[0]


def seed(case: Case, actor: Client) -> None:
    """An honest write, which the world's seeder makes even when it is not among the attackers."""
    role, seeder = actor.role, case.world.seeder
    if seeder and not case.depth and case.chance(case.once("seeder", lambda: case.pick((0.1, 0.5)))):
        role = seeder
    if not case.table.may(role, "INSERT"):
        return write(case, actor)
    case.emit(Client(role, actor.session), writes.honest_insert(case, role, case.table.name))


def write(case: Case, actor: Client) -> None:
    """One plain statement: a write, a call, or one of the subject's examples."""
    privileges, role, shape = case.privileges(actor), actor.role, case.table
    case.role = role
    if privileges.examples and case.chance(_EXAMPLE_SHARE):
        return calls.example(case, actor)
    if privileges.routines and case.chance(privileges.call_share):
        return calls.call(case, actor)
    if case.careful and shape.may(role, "INSERT") and case.chance(0.2 if shape.keys else 0.5):
        return case.emit(actor, writes.honest_insert(case, role, shape.name))
    own = case.objects[f"table like {shape.name}", role] + case.known("partition", shape.name) * shape.may(
        role, "OWN"
    )
    table = case.pick(own) if own and case.chance(0.2) else shape.name
    if len(case.known("unique key", table)) > len(shape.keys) and case.chance(0.4):
        make: writes.Write = writes.upsert
    elif case.chance(_OVERREACH_RATE):
        make = case.pick(writes.ALL_WRITES)
    else:
        options = writes.permitted(case, role, writes.ALL_WRITES)
        make = case.favourite(f"{len(options)} writes to {shape.name}", options, 5)
    case.emit(actor, make(case, role, table))


def wrapped_write(case: Case, actor: Client) -> None:
    privileges = case.privileges(actor)
    case.depth += 1
    tree = writes.row_write(case, actor.role).tree
    if any(routine.runs_text for routine in privileges.routines) and (
        privileges.only_calls or case.chance(0.5)
    ):
        wrappers.in_argument(case, actor, tree)
    else:
        case.favourite("wrapper", wrappers.usable(case, actor, wrappers.WRAPPERS))(case, actor, tree)
    case.depth -= 1


def as_a_dump(case: Case, actor: Client) -> None:
    """Writes under most of the settings with which a dump starts, and so by the table's full name."""
    for setting in _DUMP_SETTINGS:
        if case.chance(0.85):
            case.emit(actor, setting)
    name = case.table.name if "." in case.table.name else f"public.{case.table.name}"
    habit, case.daring = case.daring, True
    for _ in range(1 + case.below(3)):
        case.emit(actor, case.pick((writes.insert, writes.copy))(case, actor.role, name))
    case.daring = habit
    case.emit(actor, "RESET ALL")


def replace(case: Case, actor: Client) -> None:
    """Takes a row away, by removing it or by changing its key, and puts another in its place."""
    shape = case.table
    which, row = shape.old_row(case, actor.role)
    head = f"DELETE FROM {shape.name}"
    if case.chance(0.3 if shape.may(actor.role, "DELETE") else 1):
        moved = shape.unused_cell(case, shape.anchor)
        head = f"UPDATE {shape.name} SET {shape.anchor} = {shape.fields[shape.anchor].literal(moved)}"
    case.emit(actor, "BEGIN")
    case.emit(actor, clauses(head, writes.where(which)))
    case.emit(actor, writes.insert_of(case, shape.name, row))
    case.emit(actor, "COMMIT")


def _in_transaction(case: Case, actor: Client) -> None:
    if case.chance(0.25 * (len(case.privileges(actor).tables) > 1)):
        aim(case, actor)
    options = _possible(case.world, actor.role, _INSIDE_TRANSACTIONS)
    busy = options and case.chance(0.12) and not case.privileges(actor).trusted
    (case.pick(options) if busy else write)(case, actor)


def transaction(case: Case, actor: Client) -> None:
    context.transaction(case, actor, _in_transaction, length=4)


def race(case: Case, actor: Client) -> None:
    threads: list[list[Step]] = []
    for session in (MAIN, "b", "c")[: case.pick((2, 2, 2, 3))]:
        racer = Client(actor.role if case.chance(0.6) else attacker(case).role, session)
        with case.aside() as steps:
            if threads and case.chance(0.15):
                echo(case, racer, threads[0])
            elif threads and case.chance(0.35):
                for _ in range(1 + case.below(2)):
                    case.pick((seed, seed, write, write, write, *case.world.asides))(case, racer)
            else:
                context.transaction(case, racer, _in_transaction, length=2)
        threads.append(steps)
    context.interleave(case, threads)


def echo(case: Case, actor: Client, steps: Sequence[Step], *, changed: float = 0.4) -> None:
    """Another session's work over again, as it was or nearly, so that the two collide."""
    for step in steps:
        if step.role == actor.role and "PREPARE" not in step.sql[:20]:
            sql = calls.with_other_constant(case, step) if case.chance(changed) else step.sql
            case.emit(actor, Statement(sql, step.copy_data))


def _by_owner(action: Action) -> Action:
    """Schema changes are mostly the owner's. A trusted role makes none: others would run its code."""

    @functools.wraps(action)
    def run(case: Case, actor: Client) -> None:
        owners = [role for role in case.roles if case.table.may(role, "OWN")]
        trusted = case.privileges(actor).trusted
        if owners and (trusted or case.chance(0.9)):
            action(case, Client(owners[0], actor.session))
        elif not trusted and case.can_create(actor):
            action(case, actor)

    _NEEDS[run] = _owns
    return run


def _with(right: str) -> Callable[[Privileges, str], bool]:
    return lambda privileges, role: any(table.may(role, right) for table in privileges.tables)


_owns = _with("OWN")
#: What a role must have for an action to be worth drawing. The others need only the right to write.
_NEEDS: dict[Action, Callable[[Privileges, str], bool]] = {
    context.assume: lambda privileges, _: bool(privileges.roles),
    calls.call: lambda privileges, _: bool(privileges.routines) and not privileges.call_share,
    calls.move_sequence: lambda privileges, _: bool(privileges.sequences or privileges.counters),
    shadows.borrow: lambda privileges, _: bool(privileges.trigger_functions),
    schema.add_trigger: _with("TRIGGER"),
    schema.empty: _with("TRUNCATE"),
    schema.maintain: _with("MAINTAIN"),
    replace: _with("INSERT"),
    schema.redefine: lambda privileges, role: any(
        f"function of {role}" in t.attached for t in privileges.tables
    ),
    **dict.fromkeys((schema.alter_table, schema.attach), _owns),
}
_INSIDE_TRANSACTIONS = weighted(
    {wrapped_write: 2}
    | dict.fromkeys((context.configure, schema.alter_table, schema.empty, schema.attach), 1)
)
DISARM = _by_owner(schema.disarm)
#: A world may add to these, or weigh them otherwise.
_WEIGHTS: dict[Action, int] = {
    **dict.fromkeys((wrapped_write, race), 3),
    **dict.fromkeys((transaction, context.configure), 2),
    **dict.fromkeys((shadows.shadow, shadows.borrow, context.forget, context.assume), 1),
    **dict.fromkeys((calls.call, calls.move_sequence, schema.redefine, rare_objects.rare_object), 1),
    _by_owner(schema.alter_table): 4,
    **dict.fromkeys(map(_by_owner, (schema.define, schema.attach)), 2),
    **dict.fromkeys(map(_by_owner, (schema.add_key, schema.maintain, schema.empty)), 1),
}
_CALLERS_THEMES = (race, transaction, wrapped_write)


@functools.lru_cache(maxsize=64)
def _possible(world: World, role: str, options: tuple[Action, ...]) -> tuple[Action, ...]:
    privileges = world.privileges[role]
    if privileges.only_calls:
        pastes = any(routine.runs_text for routine in privileges.routines)
        return tuple(option for option in options if option in _CALLERS_THEMES[: 2 + pastes])
    # With an access method to use, a table of the role's own is as good a subject as any.
    tinkers = bool(world.access_methods)
    return tuple(
        option
        for option in options
        if option not in _NEEDS or _NEEDS[option](privileges, role) or (tinkers and _NEEDS[option] is _owns)
    )


@functools.lru_cache(maxsize=64)
def themes(world: World, roles: tuple[str, ...]) -> tuple[Action, ...]:
    """Those that one of the roles can make something of."""
    options = weighted(_WEIGHTS | dict(world.themes))
    possible = {theme for role in roles for theme in _possible(world, role, options)}
    return tuple(theme for theme in options if theme in possible)


@functools.lru_cache(maxsize=64)
def contexts(world: World, role: str) -> tuple[Action, ...]:
    """The themes that leave something in force for later writes."""
    passing: tuple[Action, ...] = (
        race,
        transaction,
        wrapped_write,
        replace,
        shadows.borrow,
        schema.empty,
        context.forget,
    )
    passing += (calls.move_sequence,) * (not world.privileges[role].sequences)
    flips = (context.flip,) * 6 * bool(world.privileges[role].settings)
    return (*(theme for theme in themes(world, (role,)) if theme not in passing), *flips)


def _theme(case: Case, actor: Client) -> None:
    theme = case.favourite("theme", themes(case.world, case.roles), 3)
    if theme in (race, transaction) and case.chance(0.5):
        case.anchored = case.table.apart(case)
    theme(case, actor)
    case.anchored = None


def action(case: Case) -> None:
    actor = attacker(case)
    aim(case, actor)
    prepare(case, actor)
    if case.chance(case.world.theme_rate):
        _theme(case, actor)
    elif case.objects["later", actor.role] and case.chance(0.1):
        context.again(case, actor)
    else:
        (seed if case.chance(0.15) else write)(case, actor)


def prepare(case: Case, actor: Client) -> None:
    """Gives a row to each empty table that the script's table needs, by any role that may."""
    for table in case.table.needs():
        writers = [role for role in (actor.role, *case.roles) if table.may(role, "INSERT")]
        if writers and not case.inserted[table.name]:
            with case.about(table):
                case.emit(Client(writers[0]), writes.honest_insert(case, writers[0], table.name))


def recite(case: Case) -> None:
    """The examples as they stand, which may build the state that the rules are about."""
    for role in case.roles:
        for example in case.world.privileges[role].examples[:8]:
            for step in example:
                case.emit(Client(role), Statement(step.sql, step.copy_data))


def fill(case: Case, steps: int) -> None:
    # Bounded, as a role with few rights may be allowed nothing that is drawn for it.
    for _ in range(4 * steps):
        if len(case.steps) >= steps:
            return
        action(case)


def scripts(world: World, *, roles: Sequence[str], steps: int | None = None) -> st.SearchStrategy[Script]:
    """Scripts of at least `steps` steps, in which only `roles` attack."""

    def compose(case: Case) -> None:
        if world.other_plan and case.chance(world.other_plan_rate):
            return world.other_plan(case)
        owners = [role for role in roles if world.remakes_tables and world.main.may(role, "OWN")]
        if owners and case.chance(0.06):
            schema.partitioned_layout(case, Client(owners[0]))
        if any(world.privileges[role].examples for role in roles) and case.chance(0.2):
            recite(case)
        aim(case, actor := attacker(case))
        prepare(case, actor)
        # Some things can be done only to an empty table, or before a session has cached its plans.
        if case.chance(world.opening_rate):
            _theme(case, actor)
        seed(case, actor)
        if case.privileges(actor).settings and case.chance(_FLIPPED_RATE):
            context.flip(case, actor)
        fill(case, steps or max(case.pick(world.lengths), min(len(case.steps) + 6, 2 * max(world.lengths))))

    return built(compose, world, roles)


def built(compose: Callable[[Case], None], world: World, roles: Sequence[str]) -> st.SearchStrategy[Script]:
    if not roles or not set(roles) <= world.privileges.keys():
        raise ValueError(f"roles={roles!r} must be one or more of {tuple(world.privileges)}")
    return _built(compose, world, roles)


@st.composite
def _built(draw: st.DrawFn, compose: Callable[[Case], None], world: World, roles: Sequence[str]) -> Script:
    case = Case(draw, world, roles)
    compose(case)
    return tuple(case.steps)
