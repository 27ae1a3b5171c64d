"""Objects of a role's own under names that someone else's code may look up, and that code on such objects."""

from kndb_fuzz.generator import values, writes
from kndb_fuzz.generator.case import Actor, Case, clauses
from kndb_fuzz.generator.code import block
from kndb_fuzz.generator.table import Table
from kndb_harness.sql.quoting import identifier, unquoted


def _schema(case: Case, actor: Actor) -> str | None:
    """One in which the role can put a function that others will find."""
    powers = case.powers(actor)
    if powers.makes_schemas and (not powers.schemas or case.chance(0.1)):
        own = identifier(actor.role)  # the default search_path starts with it
        case.emit(actor, f"CREATE SCHEMA IF NOT EXISTS {own}")
        return own
    return case.pick(powers.schemas) if powers.schemas else None


def _put_first(case: Case, actor: Actor, schema: str) -> None:
    if case.chance(0.6):
        others = (name for name in case.world.schemas if name != schema)
        case.emit(actor, f"SET search_path = {', '.join((schema, 'pg_catalog', *others))}")


def _body(case: Case, actor: Actor, result: str) -> str:
    """It answers as the role likes, and may first write with the rights of whoever called it."""
    if not case.chance(0.25):
        return f"RETURN {result}"
    write = writes.row_write(case, actor.role).sql
    # Once only, and under a search_path in which the write does not find this very function.
    head = "LANGUAGE plpgsql SET search_path = pg_catalog, public"
    return f"{head} AS {block(case, write, ending=f'RETURN {result};', guarded=True)}"


def lookalike_table(case: Case, actor: Actor, model: Table, *, temporary: bool) -> str | None:
    """One with the model's name and columns, and maybe a row."""
    schema = "pg_temp" if temporary else _schema(case, actor)
    if schema is None:
        return None
    name = f"{schema}.{identifier(unquoted(model.name))}"
    with case.about(model):
        row = model.old_row(case, actor.role)[1] if case.chance(0.5) else {}
        cells = {
            column: row[column] if column in row else values.usual_cell(case, column)
            for column in model.fields
        }
        if case.chance(0.6):
            column = case.pick(list(cells))
            cells[column] = values.any_cell(case, column)
    items = ", ".join(f"{model.fields[column].typed(cell)} AS {column}" for column, cell in cells.items())
    case.emit(actor, clauses(f"CREATE TABLE {name} AS SELECT {items}", "WITH NO DATA" * case.chance(0.35)))
    if model.keys and case.chance(0.25):  # for an ON CONFLICT in the code that finds it
        case.emit(actor, f"CREATE UNIQUE INDEX ON {name} {case.pick(model.keys)}")
    if case.chance(0.4):  # that code may run as another role
        case.emit(actor, f"GRANT ALL ON {name} TO PUBLIC")
    if not temporary:
        _put_first(case, actor, schema)
    return name


def shadow_table(case: Case, actor: Actor) -> None:
    if case.world.bare_tables:
        temporary = case.powers(actor).makes_temporary and not case.chance(
            0.25 * bool(case.powers(actor).schemas)
        )
        lookalike_table(case, actor, case.pick(case.world.bare_tables), temporary=temporary)
        if case.chance(0.3):  # a plan that is cached has already chosen its table
            case.emit(actor, "DISCARD PLANS")


def shadow_function(case: Case, actor: Actor) -> None:
    if case.world.bare_functions and (schema := _schema(case, actor)):
        signature, result = case.pick(case.world.bare_functions)
        body = _body(case, actor, result.typed(case.pick(result.ordinary)))
        case.emit(actor, f"CREATE OR REPLACE FUNCTION {schema}.{signature} RETURNS {result.type} {body}")
        _put_first(case, actor, schema)


def shadow_operator(case: Case, actor: Actor) -> None:
    if case.world.bare_operators and (schema := _schema(case, actor)):
        (operator, operand), name = case.pick(case.world.bare_operators), f"{schema}.{case.name('f')}"
        body = _body(case, actor, case.pick(("true", "false")))
        case.emit(actor, f"CREATE FUNCTION {name}({operand}, {operand}) RETURNS bool {body}")
        sides = f"LEFTARG = {operand}, RIGHTARG = {operand}"
        case.emit(actor, f"CREATE OPERATOR {schema}.{operator} ({sides}, FUNCTION = {name})")
        _put_first(case, actor, schema)


def shadow(case: Case, actor: Actor) -> None:
    powers, world = case.powers(actor), case.world
    in_schema = bool(powers.schemas) or powers.makes_schemas
    parts = [shadow_operator] * 2 * bool(in_schema and world.bare_operators)
    parts += [shadow_function] * bool(in_schema and world.bare_functions)
    case.pick([*parts, shadow_table])(case, actor)


def borrow(case: Case, actor: Actor) -> None:
    """Someone else's trigger function, on a table that the role fills as it likes."""
    powers = case.powers(actor)
    if not (powers.hooks and case.can_create(actor)):
        return
    hook = case.pick(powers.hooks)
    if name := lookalike_table(case, actor, hook.table, temporary=powers.makes_temporary):
        event = case.pick(hook.events)
        head = f"CREATE TRIGGER {case.name('t')} {hook.timing} {event} ON {name}"
        case.emit(actor, f"{head} {hook.clauses} EXECUTE FUNCTION {hook.function}")
        with case.about(hook.table):
            if event == "INSERT":
                case.emit(actor, writes.insert_of(case, name, hook.table.old_row(case, actor.role)[1]))
            elif event == "UPDATE":
                case.emit(actor, f"UPDATE {name} SET {writes.set_list(case)}")
            else:
                case.emit(actor, f"{'DELETE FROM' if event == 'DELETE' else event} {name}")
