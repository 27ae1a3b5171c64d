"""Scripts of mostly honest writes that crowd a few keys, from one to three sessions, in a prepared state.

They look for the bugs that need no trick, only a state or a schedule that is hard to reach.
"""

from collections.abc import Callable, Mapping

from kndb_fuzz.generator import context, layouts, nested_ddl, nesting, schema, scripts, states, values, writes
from kndb_fuzz.generator.case import Case, Client, clauses, weighted
from kndb_fuzz.generator.grammar import Sentence
from kndb_fuzz.generator.schedules import RACERS
from kndb_fuzz.generator.workers import Worker
from kndb_fuzz.generator.world import Action
from kndb_harness.sql.incidents import Incident
from kndb_harness.sql.script import MAIN

_TICKS = (30, 55, 95)
_SESSIONS = (1, 1, 2, 2, 3)
_KEPT_RATE = 0.7  # of the kinds of step, for one script
_BACKWARD_RATE = 0.2
_INSPECTED_RATE = 0.35
_ASSAULTED_RATE = 0.3
_SWEEPING_RATES = (0.08, 0.08, 0.08, 0.5)  # of a script's corrections: those of many rows, which then meet
#: They run the code of the columns' types: output, comparison and hashing.
_READS = (
    "COPY (SELECT * FROM {table} LIMIT 20) TO STDOUT (FORMAT {binary|binary|csv})",
    "SELECT DISTINCT {column} FROM {table} ORDER BY 1",
    "SELECT count(*) FROM {table} WHERE {column} {<|<=|=|<>|>=|>} {constant}",
)


def _put(case: Case, actor: Client) -> None:
    case.emit(actor, writes.honest_insert(case, actor.role, case.table.name))


def _rows(case: Case, actor: Client) -> list[dict[str, str | None]]:
    """Some scripts store them in the other order, so that a scan does not always meet the oldest first."""
    rows = [values.row(case, actor.role, honest=True) for _ in range(case.pick((1, 2, 2, 3, 4, 6, 10)))]
    return rows[::-1] if case.once("backward", lambda: case.chance(_BACKWARD_RATE)) else rows


def _put_several(case: Case, actor: Client) -> None:
    case.emit(actor, writes.insert_of(case, case.table.name, *_rows(case, actor)))


def _copy(case: Case, actor: Client) -> None:
    case.emit(actor, writes.copy_of(case, case.table.name, _rows(case, actor)))


def _reload(case: Case, actor: Client) -> None:
    """The way to load a table fast."""
    copy = writes.copy_of(case, case.table.name, _rows(case, actor), freeze=case.chance(0.7))
    for statement in ("BEGIN", f"TRUNCATE {case.table.name}", copy, "COMMIT"):
        case.emit(actor, statement)


def _correction(case: Case, actor: Client) -> tuple[str | None, str]:
    """A condition, and a SET list."""
    shape = case.table
    columns = [case.pick(shape.correctable(actor.role)) for _ in range(case.pick((1, 1, 1, 2)))]
    which, cells = shape.correction(case, columns)
    if (further := case.objects["further column", shape.name]) and case.chance(0.2):
        return which, f"{case.pick(further)} = {case.pick(('NULL', 'DEFAULT'))}"
    return which, ", ".join(f"{name} = {shape.fields[name].literal(cell)}" for name, cell in cells.items())


def _correct(case: Case, actor: Client) -> None:
    which, assignments = _correction(case, actor)
    if case.chance(case.once("sweeping", lambda: case.pick(_SWEEPING_RATES))):
        which = case.pick((case.table.current(), case.table.current(), case.table.condition(case)))
    case.emit(actor, clauses(f"UPDATE {case.table.name} SET {assignments}", writes.where(which)))


def _meddle(case: Case, actor: Client) -> None:
    """With one column of one row of any age, so that no other row's refusal stands in the way."""
    shape = case.table
    column = case.pick(shape.assignable(actor.role))
    tests = [case.pick((f"{column} IS NULL", f"{column} IS NOT NULL", "true"))]
    tests += [f"NOT ({shape.current() or 'false'})"] * case.chance(0.6)
    row = f"SELECT ctid FROM {shape.name} WHERE {' AND '.join(tests)} LIMIT 1"
    new = writes.column_expression(case, column)
    case.emit(actor, f"UPDATE {shape.name} SET {column} = {new} WHERE ctid = ({row})")


def _repeat(case: Case, actor: Client) -> None:
    """A row that has been written before, as it was, once or twice."""
    if earlier := case.inserted[case.table.name]:
        case.emit(
            actor, writes.insert_of(case, case.table.name, *[case.pick(earlier[-6:])] * (1 + case.below(2)))
        )


def _upsert(case: Case, actor: Client) -> None:
    name, keys = case.table.name, case.known("unique key", case.table.name)
    rows = _rows(case, actor)[:3]
    if case.inserted[name] and case.chance(0.3):  # one that any key would find taken
        rows[0] = case.pick(case.inserted[name][-4:])
    update = keys and case.chance(0.5)
    action = f"{case.pick(keys)} DO UPDATE SET {_correction(case, actor)[1]}" if update else "DO NOTHING"
    case.emit(actor, f"{writes.insert_of(case, name, *rows).sql} ON CONFLICT {action}")


def _lock(case: Case, actor: Client) -> None:
    strength = case.pick(("UPDATE", "NO KEY UPDATE", "SHARE", "KEY SHARE"))
    which = writes.where(case.table.one_row(case))
    case.emit(actor, clauses(f"SELECT FROM {case.table.name}", which, f"FOR {strength}"))


def _read(case: Case, actor: Client) -> None:
    if case.chance(0.5):
        return Sentence(case, actor, case.table.name).emit(case.pick(_READS))
    case.emit(
        actor, clauses(f"SELECT count(*) FROM {case.table.name}", writes.where(case.table.one_row(case)))
    )


def _aside(case: Case, actor: Client) -> None:
    if case.world.asides:
        case.pick(case.world.asides)(case, actor)


def _owner(case: Case) -> str | None:
    return next((role for role in case.roles if case.table.may(role, "OWN")), None)


def _as_owner(action: Action, session: str = "") -> Action:
    def run(case: Case, actor: Client) -> None:
        if owner := _owner(case):
            action(case, Client(owner, session or actor.session))

    return run


def _inspect(case: Case, actor: Client) -> None:
    case.emit(actor, Incident.INSPECT.sql)


def _build(case: Case, actor: Client) -> None:
    if case.chance(0.5):
        states.hold_snapshot(case, actor)
    schema.concurrently(case, actor)
    if case.chance(0.15):  # which leaves an index half made, if it is still waiting
        case.emit(actor, Incident.CANCEL.sql)


def _theme(case: Case, actor: Client) -> None:
    themes = scripts.contexts(case.world, actor.role)
    case.favourite(f"context of {actor.role}", themes)(
        case, Client(actor.role, "ddl" if case.careful else actor.session)
    )


#: What a session may do at any time, each with its weight in a script that keeps it.
_WRITES: Mapping[Action, int] = {
    _put_several: 4,
    _copy: 3,
    _correct: 8,
    _upsert: 3,
    scripts.write: 3,
    **dict.fromkeys((_lock, _read, _repeat, _meddle, scripts.wrapped_write), 1),
}
#: What only some scripts have at all: its chance of that, and then its weight.
_MEANWHILE: Mapping[Action, tuple[float, int]] = {
    _aside: (0.4, 5),
    _as_owner(schema.maintain, "ddl"): (0.25, 2),
    _as_owner(schema.attach_index, "ddl"): (0.1, 1),
    _as_owner(states.widen, "ddl"): (0.08, 1),
    _as_owner(states.migrate, "ddl"): (0.08, 1),
    states.duplicate: (0.1, 2),
    _as_owner(schema.alter_table, "ddl"): (0.06, 1),
    _as_owner(layouts.repartition, "ddl"): (0.3, 1),
    _as_owner(_build, "ddl"): (0.18, 2),
    states.hold_snapshot: (0.1, 1),
    states.release_snapshot: (0.5, 1),
    _theme: (0.15, 2),
    context.tune: (0.15, 1),
    scripts.as_a_dump: (0.12, 1),
    _as_owner(schema.rewrite): (0.1, 1),
    states.grow: (0.08, 1),
    states.age: (0.1, 1),
    nested_ddl.incident: (0.12, 1),
    _inspect: (0.08, 1),
}
#: The state that a script starts from, in this order, each part with its chance.
_BEGINNINGS: Mapping[Action, float] = {
    _as_owner(layouts.lay_out_whole): 0.22,
    _as_owner(schema.add_key): 0.22,
    _as_owner(schema.attach_index): 0.18,
    _as_owner(schema.constrain): 0.08,
    _as_owner(schema.watch): 0.08,
    _aside: 0.25,
    context.go_abroad: 0.25,
    context.flip: 0.25,
    states.hold_snapshot: 0.15,
    _as_owner(_reload): 0.06,
    states.litter: 0.1,
    states.grow: 0.2,
    _put: 0.5,
    _as_owner(states.widen): 0.15,
    states.age: 0.05,
    _as_owner(schema.maintain): 0.06,
}
_CODE_RATE = 0.16  # of scripts whose table has code that can be set off in the middle of a write


def _one_of(actions: tuple[Action, ...]) -> Action:
    return lambda case, actor: case.pick(actions)(case, actor)


def _richness(case: Case) -> float:
    """Some scripts have few of the parts and some many. Three rare ones then meet twice as often."""
    return case.once("richness", lambda: case.pick((0.4, 1, 1.8)))


def _writes(case: Case) -> tuple[Action, ...]:
    return weighted(
        {_put: 8} | {write: weight for write, weight in _WRITES.items() if case.chance(_KEPT_RATE)}
    )


def _begin(case: Case, actor: Client, share: float = 1) -> None:
    case.crowded = True
    for part, chance in _BEGINNINGS.items():
        if case.chance(chance * share * _richness(case)):
            case.role = actor.role
            part(case, actor)


def _set_off(write: Action, other: Action) -> Action:
    """A write during which the table's code runs. If that is a pause, another session works meanwhile."""

    def run(case: Case, actor: Client) -> None:
        with nesting.gate(case, actor):
            nesting.arm(case, actor)
            write(case, actor)
            for _ in range(1 + case.below(2) if case.objects["pause", ""] else 0):
                other(case, Client(actor.role, "meanwhile"))

    return run


def _writer(case: Case) -> Callable[[], str]:
    """Mostly one role, which can then correct all that it has written."""
    main = scripts.attacker(case).role
    return lambda: scripts.attacker(case).role if case.chance(0.4) else main


def _work(case: Case, role: Callable[[], str], step: Action, ticks: int) -> None:
    sessions = (MAIN, "b", "c")[: case.pick(_SESSIONS)]
    workers = [Worker(Client(role(), session), step, step) for session in sessions]
    worker = workers[0]
    for _ in range(ticks):
        worker = case.pick(workers) if case.chance(0.6) else worker
        worker.tick(case)
    for worker in workers:
        worker.finish(case)


def followed(case: Case) -> None:
    """A replica is slow to start and follows no DDL, so its script is long and does nothing but write."""
    role = _writer(case)
    _begin(case, actor := Client(role()), share=0.6)
    states.release_snapshot(case, actor)
    case.emit(actor, case.pick((Incident.SUBSCRIBE,) * 3 + (Incident.STANDBY,)).sql)
    _work(case, role, _one_of(tuple(write for write in _writes(case) if write != scripts.wrapped_write)), 150)


def traffic(case: Case) -> None:
    role = _writer(case)
    actor = Client(role())
    _begin(case, actor)
    kept = _writes(case)
    others = weighted(
        {
            part: weight
            for part, (chance, weight) in _MEANWHILE.items()
            if case.chance(chance * _richness(case))
        }
    )
    if (owner := _owner(case)) and case.chance(_CODE_RATE):
        nesting.plant(case, Client(owner), (_put, _put, _correct, _lock, _upsert, nesting.in_block))
        others += (_set_off(_one_of(kept), _one_of((*kept, *others))),) * 6
    _work(case, role, _one_of((*kept, *others)), case.pick(_TICKS))
    states.release_snapshot(case, actor)
    if case.chance(_ASSAULTED_RATE * (1 + bool(case.known("partition", case.table.name)))):
        if case.chance(0.2):
            states.duplicate(case, actor)
        _as_owner(layouts.assault)(case, actor)
        for _ in range(case.pick((0, 3, 6))):
            case.pick((_meddle, _as_owner(_meddle)))(case, actor)
        for intrude in case.world.intrusions if case.chance(0.4) else ():
            case.pick((intrude, _as_owner(intrude)))(case, actor)
        _put(case, actor)
    if case.chance(_INSPECTED_RATE) or any(step.session == "ddl" for step in case.steps):
        _inspect(case, actor)
    nested_ddl.aftermath(case, actor, _put)


def small_race(case: Case) -> None:
    """So few steps that the search can run them in every order."""
    actor = Client(_writer(case)())
    _begin(case, actor, share=0.3)
    for _ in range(case.below(4)):
        _put(case, actor)
    case.careful = True
    left, right = (Client(actor.role, session) for session in RACERS)
    write, twice = _one_of(_writes(case)), case.chance(0.5)
    context.begin(case, left, case.pick(context.ISOLATION_LEVELS))
    for _ in range(1 + twice):
        write(case, left)
    case.emit(left, case.pick(("COMMIT", "COMMIT", "ROLLBACK")))
    if twice or case.chance(0.4):
        for _ in range(1 + case.below(2)):
            case.pick((write, write, write, _as_owner(schema.maintain)))(case, right)
    else:
        context.begin(case, right, case.pick(context.ISOLATION_LEVELS))
        write(case, right)
        case.emit(right, "COMMIT")


_PLANS = weighted({traffic: 30, nested_ddl.delve: 14, small_race: 2, followed: 1})


def any_plan(case: Case) -> None:
    case.pick(_PLANS)(case)
