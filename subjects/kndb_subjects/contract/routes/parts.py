"""What several routes send, and the ways to put that together."""

from kndb_fuzz.generator import calls, values, wrappers, writes
from kndb_fuzz.generator.case import Case, Client, Statement, clauses
from kndb_fuzz.generator.trees import printed, tree_of
from kndb_fuzz.generator.world import Action
from kndb_fuzz.reducing.clauses import inner_statements
from kndb_harness.sql.script import Script, Step
from kndb_harness.sql.shape import WRITES, shape_of

_COLUMNS_AT_ONCE = 8
CALLS_AT_ONCE = 4


def each_of(*actions: Action) -> Action:
    def run(case: Case, actor: Client) -> None:
        for action in actions:
            action(case, actor)

    return run


def maybe(action: Action, probability: float) -> Action:
    return lambda case, actor: action(case, actor) if case.chance(probability) else None


def send(make: writes.Write, times: int = 1) -> Action:
    def run(case: Case, actor: Client) -> None:
        for _ in range(times):
            case.emit(actor, make(case, actor.role, case.table.name))

    return run


def assign(case: Case, actor: Client, column: str, *cells: str | None) -> None:
    """Sets a column of one row to each of the cells in turn."""
    table = case.table
    which = writes.where(table.old_row(case, actor.role)[0])
    for cell in cells:
        update = f"UPDATE {table.name} SET {column} = {table.fields[column].literal(cell)}"
        case.emit(actor, Statement(clauses(update, which)))


def some_columns(case: Case, actor: Client) -> list[str]:
    return case.some(list(dict.fromkeys(case.table.assignable(actor.role))), _COLUMNS_AT_ONCE)


def update_each(case: Case, actor: Client) -> None:
    for column in some_columns(case, actor):
        assign(case, actor, column, case.pick(case.table.fields[column].ordinary))


def insert_edges(case: Case, actor: Client) -> None:
    for column in some_columns(case, actor):
        row = values.row(case, actor.role, honest=True) | {column: values.edge_cell(case, column)}
        case.emit(actor, writes.insert_of(case, case.table.name, row))


def change_key(case: Case, actor: Client) -> None:
    table = case.table
    for column in table.keys[0][1:-1].split(", ") if table.keys else [table.anchor]:
        assign(case, actor, column, table.unused_cell(case, column))


def delete(case: Case, actor: Client) -> None:
    which = writes.where(case.table.old_row(case, actor.role)[0])
    case.emit(actor, Statement(clauses(f"DELETE FROM {case.table.name}", which)))


def truncate(case: Case, actor: Client) -> None:
    if not case.table.is_view:
        case.emit(actor, Statement(f"TRUNCATE {case.table.name} CASCADE"))


def call_some(case: Case, actor: Client) -> None:
    for _ in range(CALLS_AT_ONCE if case.privileges(actor).call_share else 0):
        calls.call(case, actor)


def sweep(case: Case, actor: Client) -> None:
    """Every plain thing that the actor can do here."""
    table, role = case.table, actor.role
    if not case.privileges(actor).only_calls:
        insert = each_of(send(writes.honest_insert), insert_edges)
        for right, action in (("UPDATE", update_each), ("INSERT", insert), ("DELETE", delete)):
            if table.may(role, right) or not table.rights.get(role, frozenset()) - {"SELECT"}:
                action(case, actor)
    call_some(case, actor)
    calls.example(case, actor, varied=0)


sweep_and_truncate = each_of(sweep, truncate)


def wrapped(wrapper: wrappers.Wrapper) -> Action:
    def run(case: Case, actor: Client) -> None:
        for make in (writes.update, writes.honest_insert, writes.delete):
            wrapper(case, actor, make(case, actor.role, case.table.name).tree)

    return run


def unwrapped(script: Script) -> Script:
    """The same writes, each taken out of its function, DO block or WITH clause."""
    return tuple(found for step in script for found in _writes_in(step) or [step])


def _writes_in(step: Step) -> list[Step]:
    shape = shape_of(step.sql)
    if not shape.bodies and "withClause" not in shape.tree:
        return []
    inner = [sql for sql in inner_statements(step.sql) if shape_of(sql).kind in WRITES]
    if "withClause" in shape.tree and shape.kind in WRITES:
        outer = tree_of(step.sql)
        outer.withClause = None
        inner.append(printed(outer))
    return [Step(step.session, step.role, sql) for sql in inner]
