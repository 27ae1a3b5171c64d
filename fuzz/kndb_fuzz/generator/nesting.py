"""Any statements as the body of any place where PostgreSQL runs user code, to a depth of three."""

import contextlib
from collections.abc import Iterator, Sequence

from kndb_fuzz.generator import values, writes
from kndb_fuzz.generator.case import Case, Client
from kndb_fuzz.generator.grammar import Sentence, slot
from kndb_fuzz.generator.odds import EVENLY, MOSTLY, NEARLY_ALWAYS, OFTEN, SELDOM
from kndb_fuzz.generator.world import Action
from kndb_harness.sql.incidents import incident_of
from kndb_harness.sql.quoting import quoted
from kndb_harness.sql.shape import shape_of

DEEPEST = 3
_PAUSE_KEY = 13

#: In each, {call} runs the body and has the value of the column that was last named.
_SITES = (
    "ALTER TABLE {table} ALTER COLUMN {column} SET DEFAULT {call}",
    "ALTER TABLE {table} ADD CHECK ({column} IS NULL OR {call} IS NULL OR true) {|NOT VALID}",
    "ALTER TABLE {table} ALTER COLUMN {column} TYPE {same_type} USING {call_on_column}",
    "ALTER TABLE {table} ALTER COLUMN {column} TYPE {same_type} USING {call}",
    "ALTER TABLE {table} ADD COLUMN {new} bool DEFAULT ({call} IS NULL)",
    "ALTER TABLE {table} ADD COLUMN {new} bool GENERATED ALWAYS AS ({call_on_column} IS NULL) STORED",
    "ALTER TABLE {table} ADD COLUMN {new} {checked_domain}",
    "CREATE INDEX ON {table} ({anchor}, ({call_on_column} IS NULL))",
    "CREATE POLICY {new} ON {table} USING ({call_on_column} IS NULL OR true)",
    "CREATE TRIGGER {new} {BEFORE|AFTER} {INSERT|UPDATE} ON {table} FOR EACH {ROW|STATEMENT} "
    "WHEN ({call} IS NULL) EXECUTE FUNCTION {trigger_function}()",
    "UPDATE {table} SET {column} = {call_on_column}",
    "SELECT {call_on_column} FROM {table} {|FOR UPDATE}",
    "CREATE INDEX {|CONCURRENTLY} ON {table} ({anchor}) WHERE ({call_on_column} IS NULL) IS NOT NULL",
    "CREATE STATISTICS {new} ON ({call_on_column} IS NULL) FROM {table}",
    "CREATE TABLE {new} (LIKE {table}) PARTITION BY LIST (({call_on_column})) {method}",
    "ALTER TABLE {table} ADD COLUMN {new} bool DEFAULT ({cast} IS NULL)",
)
#: Those whose code stays, and runs in later writes: before the row is stored, among its indexes, or after.
_LASTING_SITES = (
    *[_SITES[7]] * 3,
    *(_SITES[1], _SITES[9], _SITES[12]),
    "CREATE UNIQUE INDEX ON {table} {key} WHERE ({call_on_column} IS NULL) IS NOT NULL",
)
_DORMANT_RATE = OFTEN  # of scripts whose code runs only once a step has armed it


def body_of(case: Case, actor: Client, *, may_commit: bool = False) -> str:
    """PL/pgSQL statements, made by the actions that the script would run anywhere else."""
    case.depth += 1
    with case.aside() as steps, case.about(case.table):
        for _ in range(case.pick((1, 1, 2, 3))):
            case.pick(case.bodies if case.bodies and case.depth < DEEPEST else (_plain_write,))(case, actor)
    case.depth -= 1
    lines = []
    for step in steps:
        is_own = step.connection == (actor.session, actor.role)
        if not is_own or step.copy_data is not None or incident_of(step.sql):
            continue
        if shape_of(step.sql).kind == "TransactionStmt":
            if may_commit and step.sql in ("COMMIT", "ROLLBACK"):
                lines.append(f"{step.sql};")
        elif case.chance(SELDOM):  # a command of its own, between the site and the statement
            lines.append(f"DO {_dollars(f'BEGIN EXECUTE {_dollars(step.sql)}; END')};")
        elif case.chance(EVENLY):  # one that fails uncaught undoes all the others
            lines.append(f"BEGIN EXECUTE {_dollars(step.sql)}; EXCEPTION WHEN OTHERS THEN NULL; END;")
        else:
            lines.append(f"EXECUTE {_dollars(step.sql)};")
    return " ".join(lines)


def _dollars(text: str) -> str:
    """Quotes that do not double at each level."""
    tag = next(tag for tag in (f"$q{n}$" for n in range(len(text))) if tag not in text)
    return f"{tag}{text}{tag}"


def _plain_write(case: Case, actor: Client) -> None:
    case.emit(actor, writes.row_write(case, actor.role))


def running(case: Case, actor: Client, type_name: str, *, at_once: bool = False) -> str:
    """A function that returns its argument, and runs a body on one of its first calls after `arm`.

    Unless the script's code is dormant, every session starts armed. `at_once` ignores that, for a place
    that calls it only once.

    It may claim to be immutable, which lets it into every site and has the planner run it.
    """
    name = case.own_name(actor, "f")
    name = name if "." in name else f"public.{name}"
    count = f"'calls.{name.rpartition('.')[2]}'"
    calls = f"left(coalesce(current_setting({count}, true), ''), 9) || '.'"
    armed = "!" if case.trait("dormant code", _DORMANT_RATE) else ""
    case.objects["arming", ""].append(f"SET {count[1:-1]} = '{armed}'")
    turn = "." if at_once else armed + "." * case.pick((1, 1, 2, 3))
    inner = f"BEGIN IF set_config({count}, {calls}, false) = '{turn}' THEN {body_of(case, actor)} END IF; END"
    case.emit(actor, f"CREATE FUNCTION {name}_run() RETURNS void LANGUAGE plpgsql AS {_dollars(inner)}")
    outer = quoted(f"BEGIN PERFORM {name}_run(); RETURN $1; END")
    volatility = case.pick(("IMMUTABLE", "IMMUTABLE", "VOLATILE"))
    head = f"CREATE FUNCTION {name}({type_name}) RETURNS {type_name} {volatility}"
    case.emit(actor, f"{head} LANGUAGE plpgsql AS {outer}")
    return name


def arm(case: Case, actor: Client) -> None:
    if armings := case.objects["arming", ""]:
        case.emit(actor, case.pick(armings))


@slot
def cast(s: Sentence) -> str:
    name, function = s.case.own_name(s.actor, "y"), s.case.own_name(s.actor, "f")
    inner = running(s.case, s.actor, "int", at_once=True)
    s.case.emit(s.actor, f"CREATE TYPE {name} AS (n int)")
    s.case.emit(s.actor, f"CREATE FUNCTION {function}(int) RETURNS {name} RETURN ROW({inner}($1))::{name}")
    s.case.emit(s.actor, f"CREATE CAST (int AS {name}) WITH FUNCTION {function}(int)")
    return f"1::{name}"


@slot
def call(s: Sentence) -> str:
    field = s.case.table.fields[s.column]
    return f"{running(s.case, s.actor, field.type)}({field.typed(values.usual_cell(s.case, s.column))})"


@slot
def call_on_column(s: Sentence) -> str:
    return f"{running(s.case, s.actor, s.case.table.fields[s.column].type)}({s.column})"


@slot
def checked_domain(s: Sentence) -> str:
    name = s.case.own_name(s.actor, "d")
    check = f"{running(s.case, s.actor, 'int')}(VALUE) IS NULL OR true"
    s.case.emit(s.actor, f"CREATE DOMAIN {name} AS int CHECK ({check})")
    return name


def any_table(case: Case, actor: Client) -> str:
    """The script's table, a partition of it, or a table that the role made in its likeness."""
    main = case.table.name
    return case.pick([main, *case.known("partition", main), *case.lookalikes(actor)])


def at_site(case: Case, actor: Client) -> None:
    Sentence(case, actor, any_table(case, actor)).emit(case.pick(_SITES))


def plant(case: Case, actor: Client, bodies: Sequence[Action]) -> None:
    """Dormant code on the table, which either pauses or does some of these."""
    case.once("dormant code", lambda: True)
    case.bodies = (_pause,) if case.chance(EVENLY) else tuple(bodies)
    Sentence(case, actor).emit(case.pick(_LASTING_SITES))


def _rows(case: Case, actor: Client, count: int, *, whole: bool) -> tuple[str, str]:
    """Column names and VALUES, in which one value runs code. Unless `whole`, defaults are left out."""
    cells = [values.row(case, actor.role, honest=True) for _ in range(count)]
    names = [] if whole else writes.shared_columns(cells)
    fields = [case.table.fields[name] for name in names or case.table.fields]
    rows = [[field.typed(row.get(field.name)) for field in fields] for row in cells]
    row, at = case.pick(rows), case.below(len(fields))
    row[at] = f"{running(case, actor, fields[at].type, at_once=True)}({row[at]})"
    return ", ".join(field.name for field in fields), ", ".join(f"({', '.join(row)})" for row in rows)


def in_insert(case: Case, actor: Client) -> None:
    table = any_table(case, actor)
    columns, rows = _rows(case, actor, 1 + case.below(3), whole=False)
    case.emit(actor, f"INSERT INTO {table} ({columns}) VALUES {rows}")


def in_fill(case: Case, actor: Client) -> None:
    """The table exists by the time that its query runs, so the body may name it, and favours it."""
    name = case.own_name(actor, "t")
    case.lookalikes(actor).extend([name] * 3)
    columns, rows = _rows(case, actor, 1 + case.below(2), whole=True)
    method = case.world.using if case.chance(NEARLY_ALWAYS) else ""
    case.emit(actor, f"CREATE TABLE {name} ({columns}) {method} AS VALUES {rows}")


def in_block(case: Case, actor: Client) -> None:
    """Only here, and at the top, can a body end the transaction."""
    body = body_of(case, actor, may_commit=True) + case.pick(("", "COMMIT;"))
    if case.chance(SELDOM):
        body = f"FOR pass IN 1..2 LOOP {body} END LOOP;"
    code = _dollars(f"BEGIN {body} END")
    if case.chance(MOSTLY):
        return case.emit(actor, f"DO {code}")
    name = case.own_name(actor, "f")
    case.emit(actor, f"CREATE PROCEDURE {name}() LANGUAGE plpgsql AS {code}")
    case.emit(actor, f"CALL {name}()")


def interrupt_self(case: Case, actor: Client) -> None:
    """The sleep gives the signal time to arrive."""
    if case.depth:
        signal = case.pick(("terminate", "cancel"))
        case.emit(actor, f"SELECT pg_{signal}_backend(pg_backend_pid()), pg_sleep(1)")


def _pause(case: Case, actor: Client) -> None:
    case.objects["pause", ""].append(actor.role)
    case.emit(actor, f"SELECT pg_advisory_lock({_PAUSE_KEY}), pg_advisory_unlock({_PAUSE_KEY})")


@contextlib.contextmanager
def gate(case: Case, actor: Client, *, needed: bool = False) -> Iterator[None]:
    """Whoever comes to a pause meanwhile stops there."""
    keeper, needed = Client(actor.role, "gate"), needed or bool(case.objects["pause", ""])
    if needed:
        case.emit(keeper, f"SELECT pg_advisory_lock({_PAUSE_KEY})")
    yield
    if needed:
        case.emit(keeper, "SELECT pg_advisory_unlock_all()")


def paused(case: Case, actor: Client, meanwhile: Action) -> None:
    """A statement stops in the middle, at its own code, while another session works."""
    with gate(case, actor, needed=True):
        bodies, case.bodies = case.bodies, (_pause,)
        case.pick((at_site, in_insert, in_insert, in_fill))(case, actor)
        case.bodies = bodies
        for _ in range(1 + case.below(2)):
            meanwhile(case, Client(actor.role, "b"))
