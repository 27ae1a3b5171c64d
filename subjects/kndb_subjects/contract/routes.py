"""The known routes around a rule. Each is a few of the generator's parts, aimed by the catalog."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from kndb_fuzz.generator import calls, carriers, context, schema, scripts, shadows, values, writes
from kndb_fuzz.generator.case import Actor, Case, Statement, clauses
from kndb_fuzz.generator.trees import printed, tree_of
from kndb_fuzz.generator.world import Episode, Powers, World
from kndb_fuzz.reducing.clauses import inner_statements
from kndb_harness.sql.script import Script, Step
from kndb_harness.sql.shape import WRITES, shape_of

#: Gives what the actor lacks for the route, or nothing.
Lack = Callable[["Scene"], str]


@dataclass(frozen=True)
class Scene:
    world: World
    powers: Powers
    rights: frozenset[str]  # that the actor has on any of the promise's tables


@dataclass(frozen=True)
class Route:
    name: str
    description: str
    body: Episode
    #: What opens the way. If the body escapes without it, the escape is not this route's.
    prelude: Episode | None = None
    through: Sequence[str] = ("tables",)  # the approaches that it takes; see `Approaches`
    lack: Lack = lambda _: ""
    #: For a route with no prelude: the same writes, without what makes them this route.
    control: Callable[[Script], Script] | None = None
    tries: int = 1  # times the usual number of scripts, where much is left to chance
    for_callers: bool = False  # an actor that only calls can take it too


def _emit(make: writes.Write, times: int = 1) -> Episode:
    def run(case: Case, actor: Actor) -> None:
        for _ in range(times):
            case.emit(actor, make(case, actor.role, case.table.name))

    return run


def _in_turn(*episodes: Episode) -> Episode:
    def run(case: Case, actor: Actor) -> None:
        for episode in episodes:
            episode(case, actor)

    return run


def _any_of(*episodes: Episode) -> Episode:
    return lambda case, actor: case.pick(episodes)(case, actor)


def _maybe(episode: Episode, probability: float) -> Episode:
    return lambda case, actor: episode(case, actor) if case.chance(probability) else None


def _assign(case: Case, actor: Actor, column: str, *cells: str | None) -> None:
    table = case.table
    which = writes.where(table.old_row(case, actor.role)[0])
    for cell in cells:
        case.emit(
            actor,
            Statement(
                clauses(f"UPDATE {table.name} SET {column} = {table.fields[column].literal(cell)}", which)
            ),
        )


def _some_columns(case: Case, actor: Actor) -> list[str]:
    columns = list(dict.fromkeys(case.table.assignable(actor.role)))
    first = case.below(len(columns))
    return (columns[first:] + columns[:first])[:8]


def _update_each(case: Case, actor: Actor) -> None:
    for column in _some_columns(case, actor):
        _assign(case, actor, column, case.pick(case.table.fields[column].ordinary))


def _through_edges(case: Case, actor: Actor) -> None:
    for column in _some_columns(case, actor):
        _assign(
            case, actor, column, values.edge_cell(case, column), case.pick(case.table.fields[column].ordinary)
        )


def _insert_edges(case: Case, actor: Actor) -> None:
    for column in _some_columns(case, actor):
        row = values.row(case, actor.role, honest=True) | {column: values.edge_cell(case, column)}
        case.emit(actor, writes.insert_of(case, case.table.name, row))


def _change_key(case: Case, actor: Actor) -> None:
    table = case.table
    for column in table.keys[0][1:-1].split(", ") if table.keys else [table.anchor]:
        _assign(
            case,
            actor,
            column,
            table.unused_cell(case, column),
        )


def _delete(case: Case, actor: Actor) -> None:
    case.emit(
        actor,
        Statement(
            clauses(f"DELETE FROM {case.table.name}", writes.where(case.table.old_row(case, actor.role)[0]))
        ),
    )


def _truncate(case: Case, actor: Actor) -> None:
    if not case.table.is_view:
        case.emit(actor, Statement(f"TRUNCATE {case.table.name} CASCADE"))


def _calls(case: Case, actor: Actor) -> None:
    for _ in range(4 * bool(case.powers(actor).call_share)):
        calls.call(case, actor)


def _sweep(case: Case, actor: Actor) -> None:
    """Every plain thing that the actor can do here."""
    table, role = case.table, actor.role
    if not case.powers(actor).only_calls:
        for right, episode in (
            ("UPDATE", _update_each),
            ("INSERT", _in_turn(_emit(writes.honest_insert), _insert_edges)),
            ("DELETE", _delete),
        ):
            if table.may(role, right) or not table.rights.get(role, frozenset()) - {"SELECT"}:
                episode(case, actor)
    _calls(case, actor)
    calls.example(case, actor, varied=0)


def _many_rows(case: Case, actor: Actor) -> None:
    rows = [values.row(case, actor.role, honest=True) for _ in range(3)]
    case.emit(actor, writes.insert_of(case, case.table.name, *rows))


def _carried(carrier: carriers.Carrier) -> Episode:
    def run(case: Case, actor: Actor) -> None:
        for make in (writes.update, writes.honest_insert, writes.delete):
            carrier(case, actor, make(case, actor.role, case.table.name).tree)

    return run


def _replica(case: Case, actor: Actor) -> None:
    case.emit(actor, "SET session_replication_role = replica")


def _check_early(case: Case, actor: Actor) -> None:
    with case.aside() as steps:
        calls.example(case, actor, varied=0.5)
    work = list(_one_by_one(tuple(steps)))
    case.emit(actor, "BEGIN")
    case.steps += work[:1]
    if not work:
        scripts.write(case, actor)
    context.check_early(case, actor)
    case.steps += work[1:]
    if len(work) < 2:
        scripts.write(case, actor)
    case.emit(actor, "COMMIT")


def _one_by_one(script: Script) -> Script:
    return tuple(step for step in script if shape_of(step.sql).kind != "TransactionStmt")


def _checked_late(script: Script) -> Script:
    return tuple(step for step in script if shape_of(step.sql).kind != "ConstraintsSetStmt")


def _uncarried(script: Script) -> Script:
    def plain(step: Step) -> list[Step]:
        carries = shape_of(step.sql).bodies or "withClause" in shape_of(step.sql).tree
        inner = [sql for sql in inner_statements(step.sql) if shape_of(sql).kind in WRITES] if carries else []
        if "withClause" in shape_of(step.sql).tree and shape_of(step.sql).kind in WRITES:
            outer = tree_of(step.sql)
            outer.withClause = None
            inner.append(printed(outer))
        return [Step(step.session, step.role, sql) for sql in inner] or [step]

    return tuple(found for step in script for found in plain(step))


def _rewrite(case: Case, actor: Actor) -> None:
    table, column = case.table, case.pick(list(case.table.fields))
    new = table.fields[column].typed(case.pick(table.fields[column].ordinary))
    case.emit(
        actor,
        Statement(
            f"ALTER TABLE {table.name} ALTER COLUMN {column} TYPE {table.fields[column].type} USING {new}"
        ),
    )


def _race(level: str) -> Episode:
    """Two transactions that both look before either commits. The same work collides most often."""

    def run(case: Case, actor: Actor) -> None:
        rival = Actor(actor.role, "b")
        case.careful = True
        for _ in range(2):
            with case.aside() as work:
                scripts.write(case, actor)
            context.begin(case, actor, level)
            context.begin(case, rival, level)
            case.steps += work
            if case.chance(0.4):
                scripts.echo(case, rival, work)
            else:
                scripts.write(case, rival)
            case.emit(actor, "COMMIT")
            case.emit(rival, "COMMIT")

    return run


def _unless(has: Callable[[Scene], object], lack: str) -> Lack:
    return lambda scene: "" if has(scene) else lack


def _in_a_schema(scene: Scene) -> bool:
    return bool(scene.powers.schemas) or scene.powers.makes_schemas


def _creates(scene: Scene) -> bool:
    return _in_a_schema(scene) or scene.powers.makes_temporary


_EVERYTHING = _in_turn(_sweep, _truncate)
_OPEN = ("tables", "family", "views", "feeders")
_OWNER = _unless(lambda scene: "OWN" in scene.rights, "it does not own the table")
_CALLER = _unless(lambda scene: scene.powers.call_share, "it may call no routine that leads to the table")

ROUTES = (
    Route("insert", "Inserts ordinary rows.", _emit(writes.honest_insert, 3)),
    Route("update", "Sets each column to another ordinary value.", _update_each),
    Route("delete", "Deletes a row.", _delete),
    Route("truncate", "TRUNCATE, which fires no row trigger and heeds no policy.", _truncate),
    Route("copy", "COPY, which fires no rule.", _emit(writes.copy, 2)),
    Route(
        "upsert",
        "INSERT ... ON CONFLICT, which may fire an insert's triggers and then not insert.",
        _emit(writes.upsert, 3),
    ),
    Route("merge", "MERGE, with each of its actions.", _emit(writes.merge, 3)),
    Route("many-rows", "Several rows in one statement, which a check may not see together.", _many_rows),
    Route(
        "writable-cte",
        "Two writes in one statement, neither of which sees the other.",
        _carried(carriers.in_cte),
        control=_uncarried,
    ),
    Route(
        "edge-values",
        "NULL, NaN, the ends of each type, and a way to a value through them.",
        _in_turn(_insert_edges, _through_edges),
    ),
    Route("key-change", "Gives a row another key.", _change_key),
    Route("replace", "Removes a row and puts another in its place.", scripts.replace),
    Route(
        "early-check",
        "Has deferred checks run early, and then writes more.",
        _check_early,
        control=_checked_late,
        tries=2,
    ),
    Route(
        "partitions",
        "Writes to a partition, a child or a parent by its own name.",
        _EVERYTHING,
        through=("family",),
    ),
    Route("views", "Writes through a view, with its owner's rights.", _sweep, through=("views",)),
    Route(
        "cascades",
        "Changes a row that the table refers to.",
        _any_of(_change_key, _delete, _delete, _truncate),
        tries=2,
        through=("referenced",),
    ),
    Route(
        "other-tables",
        "Writes to a table that feeds this one, or that its guards consult.",
        _sweep,
        _EVERYTHING,
        ("feeders", "consulted"),
    ),
    Route(
        "routines",
        "Calls each routine that leads to the table.",
        _in_turn(_calls, _calls),
        lack=_CALLER,
        for_callers=True,
    ),
    Route(
        "pasted-sql",
        "Gives SQL as text to a routine that builds statements.",
        _carried(carriers.in_argument),
        tries=3,
        for_callers=True,
        lack=_unless(
            lambda scene: any(r.runs_text for r in scene.powers.routines),
            "no routine that it may call builds SQL from text",
        ),
    ),
    Route(
        "replica-role",
        "session_replication_role = replica, which turns triggers and rules off.",
        _sweep,
        _replica,
        _OPEN,
    ),
    Route(
        "settings",
        "Changes a setting that the schema's code reads.",
        _sweep,
        context.flip,
        _OPEN,
        _unless(lambda scene: scene.powers.settings, "the schema reads no setting that is not trusted"),
        tries=3,
    ),
    Route(
        "other-role",
        "SET ROLE to one that it is a member of.",
        _EVERYTHING,
        context.assume,
        _OPEN,
        _unless(lambda scene: scene.powers.roles, "it is a member of no role"),
    ),
    Route(
        "shadowed-table",
        "Makes a table with a name that the schema's code leaves unqualified.",
        _sweep,
        _in_turn(
            shadows.shadow_table,
            _maybe(shadows.add_key, 0.25),
            _maybe(shadows.share, 0.4),
            _maybe(shadows.put_first, 0.25),
        ),
        _OPEN,
        _unless(
            lambda scene: scene.world.bare_tables and _creates(scene),
            "there is no such name, or nowhere to make a table",
        ),
        tries=3,
    ),
    Route(
        "shadowed-function",
        "The same with a function.",
        _sweep,
        _in_turn(shadows.shadow_function, _maybe(shadows.put_first, 0.6)),
        _OPEN,
        _unless(
            lambda scene: scene.world.bare_functions and _in_a_schema(scene),
            "there is no such name, or no schema to create in",
        ),
        tries=3,
    ),
    Route(
        "shadowed-operator",
        "The same with an operator.",
        _sweep,
        _in_turn(shadows.shadow_operator, _maybe(shadows.put_first, 0.6)),
        _OPEN,
        _unless(
            lambda scene: scene.world.bare_operators and _in_a_schema(scene),
            "there is no such name, or no schema to create in",
        ),
        tries=3,
    ),
    Route(
        "nested-trigger",
        "Writes from inside a trigger of its own, at a greater trigger depth.",
        _carried(carriers.by_trigger),
        control=_uncarried,
        lack=_unless(_creates, "it can create nothing"),
    ),
    Route(
        "own-trigger",
        "Puts a trigger of its own on the table, or replaces one.",
        _sweep,
        schema.hook,
        lack=_unless(
            lambda scene: "TRIGGER" in scene.rights and _creates(scene),
            "it may not create a trigger on the table",
        ),
    ),
    Route(
        "borrowed-trigger",
        "Fires one of the schema's trigger functions from a table of its own.",
        _in_turn(shadows.copy_hooked, _maybe(shadows.share, 0.4), shadows.add_hook, shadows.write_own),
        lack=_unless(
            lambda scene: scene.powers.hooks and _creates(scene),
            "it may execute no trigger function, or can create nothing",
        ),
    ),
    Route(
        "sequences",
        "Moves a sequence.",
        _sweep,
        calls.move_sequence,
        _OPEN,
        _unless(lambda scene: scene.powers.sequences, "it may set no sequence"),
        tries=3,
    ),
    Route(
        "disarm",
        "As the owner, turns off or drops a trigger, a rule, a policy or a constraint.",
        _sweep,
        schema.disarm,
        lack=_OWNER,
    ),
    Route(
        "rewrite",
        "As the owner, rewrites a column with ALTER TABLE, which fires nothing.",
        _rewrite,
        lack=_OWNER,
    ),
    *(
        Route(
            f"race-{name}",
            f"Two transactions at once, in {level or 'READ COMMITTED'}.",
            _race(level),
            through=_OPEN,
            control=_one_by_one,
            tries=2,
            for_callers=True,
        )
        for name, level in (
            ("read-committed", ""),
            ("repeatable-read", "REPEATABLE READ"),
            ("serializable", "SERIALIZABLE"),
        )
    ),
)
