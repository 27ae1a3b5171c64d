"""Objects of a role's own under names that someone else's code may look up, and that code on such objects.

Each part does one thing, to whatever the script has made so far. None knows what another is for.
"""

from typing import NamedTuple

from kndb_fuzz.generator import calls, values, writes
from kndb_fuzz.generator.case import Case, Client, weighted
from kndb_fuzz.generator.code import block
from kndb_fuzz.generator.odds import EVENLY, MOSTLY, OFTEN, SELDOM, SOMETIMES
from kndb_fuzz.generator.table import Table
from kndb_fuzz.generator.world import Action
from kndb_harness.sql.quoting import identifier, unquoted

_PARTS_AT_ONCE = (2, 3, 4, 5)
_DEFINERS_AT_ONCE = 4
_PLAIN_WRITES = (writes.honest_insert, writes.update, writes.delete)


class _Own(NamedTuple):
    name: str
    model: Table


def _tables(case: Case, actor: Client) -> list[_Own]:
    """The look-alikes that the role has made."""
    return case.once(f"look-alikes of {actor.role}", list[_Own])


def _schema(case: Case, actor: Client) -> str | None:
    """One in which the role can put a function that others will find. A script mostly keeps to one."""
    privileges, used = case.privileges(actor), case.objects["schema for look-alikes", actor.role]
    if used and not case.chance(SELDOM):
        return used[-1]
    if privileges.makes_schemas and (not privileges.schemas or case.chance(SELDOM)):
        used.append(case.world.role_of(actor.role))  # the default search_path starts with it
        case.emit(actor, f"CREATE SCHEMA IF NOT EXISTS {used[-1]}")
    elif privileges.schemas:
        used.append(case.pick(privileges.schemas))
    return used[-1] if used else None


def _body(case: Case, actor: Client, result: str, write_rate: float = SOMETIMES) -> str:
    """It answers as the role likes, and may first write with the rights of whoever called it."""
    if not case.chance(write_rate):
        return f"RETURN {result}"
    write = _borrowed_write(case, actor)
    # Once only, and under a search_path in which the write does not find this very function.
    head = "LANGUAGE plpgsql SET search_path = pg_catalog, public"
    return f"{head} AS {block(case, write, ending=f'RETURN {result};', guarded=True)}"


def _borrowed_write(case: Case, actor: Client) -> str:
    """One that the role itself need have no right to."""
    with case.about(case.goal or case.pick((case.table, *case.world.watched))):
        make = case.pick((writes.update, writes.delete, writes.honest_insert))
        write = make(case, actor.role, case.table.name).sql
    if case.chance(SOMETIMES):  # with triggers off, as a superuser may
        return f"SET LOCAL session_replication_role = replica; {write}"
    return write


def _true_after_a_write(case: Case, actor: Client) -> str:
    """A call of a new function, for any place that takes a condition."""
    name = f"{'pg_temp' if case.privileges(actor).makes_temporary else _schema(case, actor)}.{case.name('f')}"
    case.emit(actor, f"CREATE FUNCTION {name}() RETURNS boolean {_body(case, actor, 'true', 1)}")
    return f"{name}()"


def lookalike_table(case: Case, actor: Client, model: Table, *, temporary: bool) -> str | None:
    """One with the model's name and columns, and maybe a row."""
    schema = "pg_temp" if temporary else _schema(case, actor)
    if schema is None:
        return None
    name = f"{schema}.{identifier(unquoted(model.name))}"
    with case.about(model):
        row = model.old_row(case, actor.role)[1] if case.chance(EVENLY) else {}
        cells = {column: row.get(column, values.usual_cell(case, column)) for column in model.fields}
        if case.chance(MOSTLY):
            column = case.pick(list(cells))
            cells[column] = values.any_cell(case, column)
    data = "WITH NO DATA" if case.chance(OFTEN) else ""
    case.emit(actor, f"CREATE TABLE {name} AS SELECT {model.items(cells)} {data}")
    _tables(case, actor).append(_Own(name, model))
    return name


def shadow_table(case: Case, actor: Client) -> None:
    if case.world.bare_tables:
        privileges = case.privileges(actor)
        temporary = privileges.makes_temporary and not (privileges.schemas and case.chance(SOMETIMES))
        lookalike_table(case, actor, case.in_turn(case.world.bare_tables), temporary=temporary)


def shadow_function(case: Case, actor: Client) -> None:
    if case.world.bare_functions and (schema := _schema(case, actor)):
        signature, result = case.in_turn(case.world.bare_functions)
        body = _body(case, actor, result.typed(case.pick(result.ordinary)))
        case.emit(actor, f"CREATE OR REPLACE FUNCTION {schema}.{signature} RETURNS {result.type} {body}")


def shadow_operator(case: Case, actor: Client) -> None:
    if case.world.bare_operators and (schema := _schema(case, actor)):
        (operator, operand), name = case.in_turn(case.world.bare_operators), f"{schema}.{case.name('f')}"
        body = _body(case, actor, case.pick(("true", "false")))
        case.emit(actor, f"CREATE FUNCTION {name}({operand}, {operand}) RETURNS bool {body}")
        sides = f"LEFTARG = {operand}, RIGHTARG = {operand}"
        case.emit(actor, f"CREATE OPERATOR {schema}.{operator} ({sides}, FUNCTION = {name})")


def shadow_type(case: Case, actor: Client) -> None:
    """A domain with a type's name. It holds fewer values, or has a check that runs the role's code."""
    temporary = case.privileges(actor).makes_temporary
    if case.world.bare_types and (schema := "pg_temp" if temporary else _schema(case, actor)):
        name, original, coarser = case.in_turn(case.world.bare_types)
        if coarser and case.chance(SOMETIMES):
            definition = coarser
        else:
            definition = f"{original} CHECK ({_true_after_a_write(case, actor)})"
        case.emit(actor, f"CREATE DOMAIN {schema}.{name} AS {definition}")


def run_definers(case: Case, actor: Client) -> None:
    """Code that runs with its owner's rights, whether or not it has to do with a watched table."""
    privileges = case.privileges(actor)
    for routine in case.some(privileges.definer_routines, _DEFINERS_AT_ONCE):
        case.emit(actor, calls.call_of(case, routine))
    for table in case.some(privileges.definer_tables, _DEFINERS_AT_ONCE):
        with case.about(table):
            for make in writes.permitted(case, actor.role, _PLAIN_WRITES):
                case.emit(actor, make(case, actor.role, table.name))


def put_first(case: Case, actor: Client) -> None:
    """A schema that the role can create in goes before the built-in one."""
    if schema := _schema(case, actor):
        others = (name for name in case.world.schemas if name != schema)
        case.emit(actor, f"SET search_path = {', '.join((schema, 'pg_catalog', *others))}")


def replan(case: Case, actor: Client) -> None:
    """A plan that is cached has already chosen its objects."""
    case.emit(actor, "DISCARD PLANS")


def _own(case: Case, actor: Client) -> _Own | None:
    """Mostly the newest."""
    tables = _tables(case, actor)
    return None if not tables else case.pick(tables) if case.chance(SOMETIMES) else tables[-1]


def share(case: Case, actor: Client) -> None:
    """Code that finds the table may run as another role."""
    if own := _own(case, actor):
        case.emit(actor, f"GRANT ALL ON {own.name} TO PUBLIC")


def add_code(case: Case, actor: Client) -> None:
    """Whoever writes to the table then runs a function of the role's."""
    if own := _own(case, actor):
        case.emit(actor, f"ALTER TABLE {own.name} ADD CHECK ({_true_after_a_write(case, actor)}) NOT VALID")


def shadow_view(case: Case, actor: Client) -> None:
    """Whoever reads it in a table's place then runs a function of the role's."""
    if case.world.bare_tables and case.privileges(actor).makes_temporary:
        model = case.in_turn(case.world.bare_tables)
        with case.about(model):
            cells = {column: values.usual_cell(case, column) for column in model.fields}
        name, condition = f"pg_temp.{identifier(unquoted(model.name))}", _true_after_a_write(case, actor)
        case.emit(actor, f"CREATE VIEW {name} AS SELECT {model.items(cells)} WHERE {condition} OFFSET 0")


def add_key(case: Case, actor: Client) -> None:
    """For an ON CONFLICT in code that finds the table."""
    if (own := _own(case, actor)) and own.model.keys:
        case.emit(actor, f"CREATE UNIQUE INDEX ON {own.name} {case.pick(own.model.keys)}")


def copy_triggered(case: Case, actor: Client) -> None:
    """A table like one that has a trigger."""
    privileges = case.privileges(actor)
    if privileges.trigger_functions and case.privileges(actor).can_create:
        model = case.in_turn(privileges.trigger_functions).table
        lookalike_table(case, actor, model, temporary=privileges.makes_temporary)


def add_trigger(case: Case, actor: Client) -> None:
    """Someone else's trigger function goes on a table of the role's own: if it can, one that suits it."""
    functions = case.privileges(actor).trigger_functions
    if functions and (own := _own(case, actor)):
        function = case.pick([function for function in functions if function.table is own.model] or functions)
        event = case.pick(function.events)
        case.objects["event", own.name].append(event)
        head = f"CREATE TRIGGER {case.name('t')} {function.timing} {event} ON {own.name}"
        case.emit(actor, f"{head} {function.clauses} EXECUTE FUNCTION {function.call}")


def write_own(case: Case, actor: Client) -> None:
    """Of a kind that the table has a trigger for, if it has any."""
    if own := _own(case, actor):
        event = case.pick(case.objects["event", own.name] or ("INSERT", "UPDATE", "DELETE"))
        with case.about(own.model):
            if event == "INSERT":
                case.emit(actor, writes.insert_of(case, own.name, own.model.old_row(case, actor.role)[1]))
            elif event == "UPDATE":
                case.emit(actor, f"UPDATE {own.name} SET {writes.set_list(case)}")
            else:
                case.emit(actor, f"{'DELETE FROM' if event == 'DELETE' else event} {own.name}")


def _some_of(case: Case, actor: Client, anytime: dict[Action, int], on_a_table: dict[Action, int]) -> None:
    """A few parts in any order. Those that need a table of the role's own wait until there is one."""
    drawn: set[Action] = set()
    for _ in range(case.pick(_PARTS_AT_ONCE)):
        weights = anytime | (on_a_table if _tables(case, actor) else {})
        if options := [part for part in weighted(weights) if part not in drawn]:
            drawn.add(part := case.pick(options))
            part(case, actor)


def shadow(case: Case, actor: Client) -> None:
    """Parts that bear on what a name means."""
    privileges, world = case.privileges(actor), case.world
    in_schema = bool(privileges.schemas) or privileges.makes_schemas
    anytime: dict[Action, int] = {
        shadow_table: 3 if world.bare_tables else 0,
        shadow_function: 2 if in_schema and world.bare_functions else 0,
        shadow_operator: 3 if in_schema and world.bare_operators else 0,
        shadow_type: 3 if world.bare_types else 0,
        shadow_view: 1 if world.bare_tables else 0,
        put_first: 4 if in_schema else 0,
        replan: 1,
    }
    _some_of(case, actor, anytime, {share: 2, add_key: 1, write_own: 1, add_code: 1})
    run_definers(case, actor)


def borrow(case: Case, actor: Client) -> None:
    """Parts that bear on other people's trigger functions."""
    _some_of(case, actor, {copy_triggered: 1}, {add_trigger: 6, write_own: 3, share: 1})
