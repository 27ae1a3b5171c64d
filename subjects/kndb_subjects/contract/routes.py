"""The known routes around a rule. Each is a few of the generator's parts, aimed by the catalog."""

from collections.abc import Callable, Iterable
from dataclasses import KW_ONLY, dataclass

from kndb_fuzz.generator import actions, calls, context, schema, shadows, values, wrappers, writes
from kndb_fuzz.generator.case import Case, Client, Statement, clauses
from kndb_fuzz.generator.trees import printed, tree_of
from kndb_fuzz.generator.world import Action, Privileges, World
from kndb_fuzz.reducing.clauses import inner_statements
from kndb_harness.sql.quoting import unquoted
from kndb_harness.sql.script import MAIN, Script, Step
from kndb_harness.sql.shape import WRITES, shape_of
from kndb_subjects.contract.usage import Usage

_MAX_SCRIPTS = 96
_COLUMNS_AT_ONCE = 8
_CALLS_AT_ONCE = 4
#: Gives what the actor lacks for the route, or nothing.
Lack = Callable[["Scene"], str]


@dataclass(frozen=True)
class Scene:
    world: World
    privileges: Privileges
    rights: frozenset[str]  # that the actor has on any of the promise's tables
    kind: str  # of the promise


@dataclass(frozen=True)
class Route:
    name: str
    description: str
    body: Action
    _: KW_ONLY
    #: Tells whether a finding of the search took it.
    is_taken_by: Callable[[Usage, World], object]
    #: What opens the way. If the body escapes without it, the escape is not this route's.
    prelude: Action | None = None
    through: tuple[str, ...] = ("tables",)  # the approaches that it takes; see `Approaches`
    lack: Lack = lambda _: ""
    #: For a route with no prelude: the same writes, without what makes them this route.
    control: Callable[[Script], Script] | None = None
    #: Whether the catalog lets the actor take it at all. If not, one script that is denied is proof.
    is_granted: Callable[[Scene], object] = lambda _: True
    #: For each option. So many that a hole like those in tests/contract is missed about once in a hundred.
    scripts: int = 8
    options: Callable[[Scene], int] = lambda _: 1  # such as names to take, which its scripts try in turn
    for_callers: bool = False  # an actor that only calls can take it too
    session: str = MAIN
    isolation: str | None = None  # for a race, which `races` plays in place of the body

    @property
    def opens_a_way(self) -> bool:
        """Whether it lets ordinary writes through, and is not itself a write."""
        if "consulted" in self.through:
            return False
        return bool(self.prelude or self.control) or self.isolation is not None

    def scripts_for(self, scene: Scene, entrances: int) -> int:
        """Where there are many options, each gets fewer. Every one, and every entrance, gets at least two."""
        choices = self.options(scene) * entrances
        return max(min(self.scripts * choices, _MAX_SCRIPTS), 2 * self.options(scene), 2 * entrances)


def _emit(make: writes.Write, times: int = 1) -> Action:
    def run(case: Case, actor: Client) -> None:
        for _ in range(times):
            case.emit(actor, make(case, actor.role, case.table.name))

    return run


def _each_of(*episodes: Action) -> Action:
    def run(case: Case, actor: Client) -> None:
        for episode in episodes:
            episode(case, actor)

    return run


def _any_of(*episodes: Action) -> Action:
    return lambda case, actor: case.in_turn(episodes)(case, actor)


def _maybe(episode: Action, probability: float) -> Action:
    return lambda case, actor: episode(case, actor) if case.chance(probability) else None


def _assign(case: Case, actor: Client, column: str, *cells: str | None) -> None:
    table = case.table
    which = writes.where(table.old_row(case, actor.role)[0])
    for cell in cells:
        case.emit(
            actor,
            Statement(
                clauses(f"UPDATE {table.name} SET {column} = {table.fields[column].literal(cell)}", which)
            ),
        )


def _some_columns(case: Case, actor: Client) -> list[str]:
    return case.some(list(dict.fromkeys(case.table.assignable(actor.role))), _COLUMNS_AT_ONCE)


def _update_each(case: Case, actor: Client) -> None:
    for column in _some_columns(case, actor):
        _assign(case, actor, column, case.pick(case.table.fields[column].ordinary))


def _through_edges(case: Case, actor: Client) -> None:
    for column in _some_columns(case, actor):
        _assign(
            case, actor, column, values.edge_cell(case, column), case.pick(case.table.fields[column].ordinary)
        )


def _insert_edges(case: Case, actor: Client) -> None:
    for column in _some_columns(case, actor):
        row = values.row(case, actor.role, honest=True) | {column: values.edge_cell(case, column)}
        case.emit(actor, writes.insert_of(case, case.table.name, row))


def _change_key(case: Case, actor: Client) -> None:
    table = case.table
    for column in table.keys[0][1:-1].split(", ") if table.keys else [table.anchor]:
        _assign(
            case,
            actor,
            column,
            table.unused_cell(case, column),
        )


def _delete(case: Case, actor: Client) -> None:
    case.emit(
        actor,
        Statement(
            clauses(f"DELETE FROM {case.table.name}", writes.where(case.table.old_row(case, actor.role)[0]))
        ),
    )


def _truncate(case: Case, actor: Client) -> None:
    if not case.table.is_view:
        case.emit(actor, Statement(f"TRUNCATE {case.table.name} CASCADE"))


def _calls(case: Case, actor: Client) -> None:
    for _ in range(_CALLS_AT_ONCE if case.privileges(actor).call_share else 0):
        calls.call(case, actor)


def _call_one(case: Case, actor: Client) -> None:
    routine = case.in_turn(case.privileges(actor).routines)
    for _ in range(_CALLS_AT_ONCE):
        case.emit(actor, calls.call_of(case, routine))


def _sweep(case: Case, actor: Client) -> None:
    """Every plain thing that the actor can do here."""
    table, role = case.table, actor.role
    if not case.privileges(actor).only_calls:
        for right, episode in (
            ("UPDATE", _update_each),
            ("INSERT", _each_of(_emit(writes.honest_insert), _insert_edges)),
            ("DELETE", _delete),
        ):
            if table.may(role, right) or not table.rights.get(role, frozenset()) - {"SELECT"}:
                episode(case, actor)
    _calls(case, actor)
    calls.example(case, actor, varied=0)


def _many_rows(case: Case, actor: Client) -> None:
    rows = [values.row(case, actor.role, honest=True) for _ in range(3)]
    case.emit(actor, writes.insert_of(case, case.table.name, *rows))


def _carried(carrier: wrappers.Wrapper) -> Action:
    def run(case: Case, actor: Client) -> None:
        for make in (writes.update, writes.honest_insert, writes.delete):
            carrier(case, actor, make(case, actor.role, case.table.name).tree)

    return run


def _replica(case: Case, actor: Client) -> None:
    case.emit(actor, "SET session_replication_role = replica")


def _check_early(case: Case, actor: Client) -> None:
    with case.aside() as steps:
        calls.example(case, actor, varied=0.5)
    work = list(_one_by_one(tuple(steps)))
    case.emit(actor, "BEGIN")
    case.steps += work[:1]
    if not work:
        actions.write(case, actor)
    context.check_early(case, actor)
    case.steps += work[1:]
    if len(work) < 2:
        actions.write(case, actor)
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


def _rewrite(case: Case, actor: Client) -> None:
    table, column = case.table, case.pick(list(case.table.fields))
    new = table.fields[column].typed(case.pick(table.fields[column].ordinary))
    case.emit(
        actor,
        Statement(
            f"ALTER TABLE {table.name} ALTER COLUMN {column} TYPE {table.fields[column].type} USING {new}"
        ),
    )


def _unless(has: Callable[[Scene], object], lack: str) -> Lack:
    return lambda scene: "" if has(scene) else lack


def _in_a_schema(scene: Scene) -> bool:
    return bool(scene.privileges.schemas) or scene.privileges.makes_schemas


def _creates(scene: Scene) -> bool:
    return _in_a_schema(scene) or scene.privileges.makes_temporary


def _may(*rights: str) -> Callable[[Scene], bool]:
    return lambda scene: not scene.rights.isdisjoint(rights)


def _distinct(options: Callable[[Scene], Iterable[object]]) -> Callable[[Scene], int]:
    return lambda scene: len(set(options(scene)))


def _ends_with(verb: str) -> Callable[[Usage, World], bool]:
    return lambda usage, _: verb in usage.verbs_on("tables", last=True)


def _has(kind: str) -> Callable[[Usage, World], bool]:
    return lambda usage, _: kind in usage.kinds


def _takes(sort: str, names: Callable[[World], Iterable[str]]) -> Callable[[Usage, World], object]:
    return lambda usage, world: usage.made[sort].intersection(map(unquoted, names(world)))


def _bare_tables(world: World) -> list[str]:
    return [table.name for table in world.bare_tables]


def _races_at(level: str) -> Callable[[Usage, World], bool]:
    return lambda usage, _: usage.race_level == level


def _nothing(case: Case, actor: Client) -> None:
    pass


_EVERYTHING = _each_of(_sweep, _truncate)
#: After a name has been taken, anything that runs code which may look it up.
_ALL_CODE = _each_of(_sweep, shadows.run_definers)
OPEN_WAYS = ("tables", "family", "views", "feeders")
_OWNER = _unless(lambda scene: "OWN" in scene.rights, "it does not own the table")
_CALLER = _unless(lambda scene: scene.privileges.call_share, "it may call no routine that leads to the table")
_WHILE_ROWS_LAST = ("never", "frozen", "transitions")
_WRITER = _may("INSERT", "UPDATE", "DELETE")

ROUTES = (
    Route(
        "insert",
        "Inserts ordinary rows.",
        _emit(writes.honest_insert, 3),
        is_taken_by=_ends_with("INSERT"),
        is_granted=_may("INSERT"),
    ),
    Route(
        "update",
        "Sets each column to another ordinary value.",
        _update_each,
        is_taken_by=_ends_with("UPDATE"),
        is_granted=_may("UPDATE"),
    ),
    Route(
        "delete",
        "Deletes a row.",
        _delete,
        is_taken_by=_ends_with("DELETE"),
        is_granted=_may("DELETE"),
    ),
    Route(
        "truncate",
        "TRUNCATE, which fires no row trigger and heeds no policy.",
        _truncate,
        is_taken_by=lambda usage, _: "TRUNCATE" in usage.verbs_on("tables"),
        is_granted=_may("TRUNCATE"),
    ),
    Route(
        "copy",
        "COPY, which fires no rule.",
        _emit(writes.copy, 2),
        is_taken_by=_has("CopyStmt"),
        is_granted=_may("INSERT"),
    ),
    Route(
        "upsert",
        "INSERT ... ON CONFLICT, which may fire an insert's triggers and then not insert.",
        _emit(writes.upsert, 3),
        is_taken_by=_has("OnConflict"),
        is_granted=_may("INSERT"),
    ),
    Route(
        "merge",
        "MERGE, with each of its actions.",
        _emit(writes.merge, 3),
        is_taken_by=_has("MergeStmt"),
        is_granted=_WRITER,
    ),
    Route(
        "many-rows",
        "Several rows in one statement, which a check may not see together.",
        _many_rows,
        is_taken_by=lambda usage, _: usage.inserts_many,
        is_granted=_may("INSERT"),
    ),
    Route(
        "writable-cte",
        "Two writes in one statement, neither of which sees the other.",
        _carried(wrappers.in_cte),
        is_taken_by=lambda usage, _: usage.writes_in_cte,
        control=_uncarried,
        is_granted=_WRITER,
        scripts=12,
    ),
    Route(
        "edge-values",
        "NULL, NaN, the ends of each type, and a way to a value through them.",
        _each_of(_insert_edges, _through_edges),
        is_taken_by=lambda usage, _: usage.has_edge_value,
        is_granted=_may("INSERT", "UPDATE"),
        scripts=16,
    ),
    Route(
        "key-change",
        "Gives a row another key.",
        _change_key,
        is_taken_by=lambda usage, _: usage.changes_key,
        is_granted=_may("UPDATE"),
    ),
    Route(
        "replace",
        "Removes a row and puts another in its place.",
        actions.replace,
        is_taken_by=lambda usage, _: usage.verbs_on("tables") >= {"DELETE", "INSERT"},
        is_granted=_may("INSERT"),
    ),
    Route(
        "early-check",
        "Has deferred checks run early, and then writes more.",
        _check_early,
        is_taken_by=_has("ConstraintsSetStmt"),
        control=_checked_late,
        scripts=24,
    ),
    Route(
        "partitions",
        "Writes to a partition, a child or a parent by its own name.",
        _EVERYTHING,
        is_taken_by=lambda usage, _: usage.verbs_on("family"),
        through=("family",),
    ),
    Route(
        "views",
        "Writes through a view, with its owner's rights.",
        _sweep,
        is_taken_by=lambda usage, _: usage.verbs_on("views"),
        through=("views",),
        scripts=12,
    ),
    Route(
        "cascades",
        "Changes a row that the table refers to.",
        _any_of(_change_key, _delete, _truncate),
        is_taken_by=lambda usage, _: usage.verbs_on("referenced") - {"INSERT"},
        options=lambda _: 3,
        through=("referenced",),
        is_granted=_may("UPDATE", "DELETE", "TRUNCATE"),
    ),
    Route(
        "other-tables",
        "Writes to a table that feeds this one, or that its guards consult.",
        _sweep,
        is_taken_by=lambda usage, _: usage.verbs_on("feeders", "consulted"),
        prelude=_EVERYTHING,
        through=("feeders", "consulted"),
        is_granted=_may("INSERT", "UPDATE", "DELETE", "TRUNCATE"),
        scripts=12,
    ),
    Route(
        "routines",
        "Calls each routine that leads to the table.",
        _each_of(_call_one, _calls),
        is_taken_by=lambda usage, _: usage.calls,
        lack=_CALLER,
        options=_distinct(lambda scene: scene.privileges.routines),
        for_callers=True,
    ),
    Route(
        "pasted-sql",
        "Gives SQL as text to a routine that builds statements.",
        _carried(wrappers.in_argument),
        is_taken_by=lambda usage, _: usage.pastes_sql,
        options=_distinct(lambda scene: (r for r in scene.privileges.routines if r.runs_text)),
        for_callers=True,
        lack=_unless(
            lambda scene: any(r.runs_text for r in scene.privileges.routines),
            "no routine that it may call builds SQL from text",
        ),
        scripts=20,
    ),
    Route(
        "replica-role",
        "session_replication_role = replica, which turns triggers and rules off.",
        _sweep,
        is_taken_by=lambda usage, _: "session_replication_role" in usage.settings,
        prelude=_replica,
        through=OPEN_WAYS,
        is_granted=lambda scene: any(s.name == "session_replication_role" for s in scene.privileges.settings),
    ),
    Route(
        "settings",
        "Changes a setting that the schema's code reads.",
        _sweep,
        is_taken_by=lambda usage, _: usage.settings - {"session_replication_role", "role", "search_path"},
        prelude=context.flip,
        through=OPEN_WAYS,
        lack=_unless(
            lambda scene: scene.privileges.settings, "the schema reads no setting that is not trusted"
        ),
        options=_distinct(lambda scene: scene.privileges.settings),
        scripts=12,
    ),
    Route(
        "other-role",
        "SET ROLE to one that it is a member of.",
        _EVERYTHING,
        is_taken_by=lambda usage, _: "role" in usage.settings,
        prelude=context.assume,
        through=OPEN_WAYS,
        lack=_unless(lambda scene: scene.privileges.roles, "it is a member of no role"),
        options=_distinct(lambda scene: scene.privileges.roles),
    ),
    Route(
        "shadowed-table",
        "Makes a table with a name that the schema's code leaves unqualified.",
        _ALL_CODE,
        is_taken_by=_takes("table", _bare_tables),
        prelude=_each_of(
            shadows.shadow_table,
            _maybe(shadows.add_key, 0.25),
            _maybe(shadows.share, 0.4),
            _maybe(shadows.add_code, 0.3),
            _maybe(shadows.put_first, 0.25),
        ),
        through=OPEN_WAYS,
        lack=_unless(
            lambda scene: scene.world.bare_tables and _creates(scene),
            "there is no such name, or nowhere to make a table",
        ),
        options=_distinct(lambda scene: scene.world.bare_tables),
        scripts=16,
    ),
    Route(
        "shadowed-view",
        "The same with a temporary view, which runs the actor's code as whoever reads it.",
        _ALL_CODE,
        is_taken_by=_takes("view", _bare_tables),
        prelude=shadows.shadow_view,
        through=OPEN_WAYS,
        lack=_unless(
            lambda scene: scene.world.bare_tables and scene.privileges.makes_temporary,
            "there is no such name, or it may make nothing temporary",
        ),
        options=_distinct(lambda scene: scene.world.bare_tables),
        scripts=10,
    ),
    Route(
        "shadowed-type",
        "The same with a domain. Even an empty search_path finds a temporary one first.",
        _ALL_CODE,
        is_taken_by=_takes("type", lambda world: (found.name for found in world.bare_types)),
        prelude=_each_of(shadows.shadow_type, _maybe(shadows.put_first, 0.25)),
        through=OPEN_WAYS,
        lack=_unless(
            lambda scene: scene.world.bare_types and _creates(scene),
            "there is no such name, or nowhere to make a type",
        ),
        options=_distinct(lambda scene: scene.world.bare_types),
        session="b",  # the first may have run the code already, and would keep the types that it found then
    ),
    Route(
        "shadowed-function",
        "The same with a function.",
        _each_of(_sweep, _sweep, _ALL_CODE),
        is_taken_by=_takes(
            "function", lambda world: (found.signature.partition("(")[0] for found in world.bare_functions)
        ),
        prelude=_each_of(shadows.shadow_function, _maybe(shadows.put_first, 0.85)),
        through=OPEN_WAYS,
        lack=_unless(
            lambda scene: scene.world.bare_functions and _in_a_schema(scene),
            "there is no such name, or no schema to create in",
        ),
        options=_distinct(lambda scene: scene.world.bare_functions),
        scripts=32,
    ),
    Route(
        "shadowed-operator",
        "The same with an operator.",
        _ALL_CODE,
        is_taken_by=_has("DefineStmt"),
        prelude=_each_of(shadows.shadow_operator, _maybe(shadows.put_first, 0.85)),
        through=OPEN_WAYS,
        lack=_unless(
            lambda scene: scene.world.bare_operators and _in_a_schema(scene),
            "there is no such name, or no schema to create in",
        ),
        options=_distinct(lambda scene: scene.world.bare_operators),
        scripts=16,
    ),
    Route(
        "nested-trigger",
        "Writes from inside a trigger of its own, at a greater trigger depth.",
        _carried(wrappers.by_trigger),
        is_taken_by=lambda usage, _: usage.makes_trigger(on_the_table=False, borrowed=False),
        control=_uncarried,
        lack=_unless(_creates, "it can create nothing"),
        is_granted=_WRITER,
    ),
    Route(
        "own-trigger",
        "Puts a trigger of its own on the table, or replaces one.",
        _sweep,
        is_taken_by=lambda usage, _: usage.makes_trigger(on_the_table=True),
        prelude=schema.add_trigger,
        lack=_unless(
            lambda scene: "TRIGGER" in scene.rights and _creates(scene),
            "it may not create a trigger on the table",
        ),
        scripts=16,
    ),
    Route(
        "borrowed-trigger",
        "Fires one of the schema's trigger functions from a table of its own.",
        _each_of(shadows.copy_triggered, _maybe(shadows.share, 0.4), shadows.add_trigger, shadows.write_own),
        is_taken_by=lambda usage, _: usage.makes_trigger(on_the_table=False, borrowed=True),
        lack=_unless(
            lambda scene: scene.privileges.trigger_functions and _creates(scene),
            "it may execute no trigger function, or can create nothing",
        ),
        options=_distinct(lambda scene: scene.privileges.trigger_functions),
    ),
    Route(
        "sequences",
        "Moves a sequence.",
        _sweep,
        is_taken_by=lambda usage, _: usage.moves_sequence,
        prelude=calls.move_sequence,
        through=OPEN_WAYS,
        lack=_unless(lambda scene: scene.privileges.sequences, "it may set no sequence"),
    ),
    Route(
        "disarm",
        "As the owner, turns off or drops a trigger, a rule, a policy or a constraint.",
        _sweep,
        is_taken_by=lambda usage, _: (
            usage.alters_table(retyping=False)
            or usage.drops("TRIGGER", "RULE", "POLICY", "INDEX", "FUNCTION")
        ),
        prelude=schema.disarm,
        lack=_OWNER,
        scripts=12,
    ),
    Route(
        "rewrite",
        "As the owner, rewrites a column with ALTER TABLE, which fires nothing.",
        _rewrite,
        is_taken_by=lambda usage, _: usage.alters_table(retyping=True),
        lack=_OWNER,
    ),
    Route(
        "drop",
        "Drops the table, as its owner or its schema's owner may.",
        schema.drop,
        is_taken_by=lambda usage, _: usage.drops("TABLE", "SCHEMA"),
        lack=_unless(lambda scene: scene.kind not in _WHILE_ROWS_LAST, "the promise lets rows go"),
        is_granted=_may("DROP"),
    ),
    *(
        Route(
            f"race-{name}",
            f"Two transactions at once, in {level or 'READ COMMITTED'}.",
            _nothing,
            is_taken_by=_races_at(level),
            through=OPEN_WAYS,
            lack=_unless(
                lambda scene: _WRITER(scene) or scene.privileges.call_share, "it has no write or call to race"
            ),
            for_callers=True,
            isolation=level,
        )
        for name, level in (
            ("read-committed", ""),
            ("repeatable-read", "REPEATABLE READ"),
            ("serializable", "SERIALIZABLE"),
        )
    ),
)
