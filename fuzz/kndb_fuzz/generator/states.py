"""States that take many rows or much time to reach, each made by a step or two at a script's start."""

from kndb_fuzz.generator import context, incidents, schema, writes
from kndb_fuzz.generator.case import Case, Client, clauses
from kndb_fuzz.generator.odds import EVENLY, MOSTLY, SELDOM, SOMETIMES
from kndb_harness.sql.incidents import Incident

#: A page of a small index holds a few hundred entries, and caches grow at privileges of two.
_SIZES = (10, 20, 40, 70, 140, 140, 280, 280, 520, 800)
_DEAD_SIZES = (140, 300, 600, 1100)  # nobody has to read these
_SHUFFLER = 7919  # a prime, so that its multiples take every remainder
OLD = "old"  # the session that holds a snapshot
#: Values of other types, for columns that a script adds.
_OTHER_VALUES = {
    "int": ("7", "-2147483648"),
    "bigint": ("9223372036854775807", "-1"),
    "numeric": ("1.50", "NaN", "-Infinity", "1e40"),
    "float8": ("0.1", "0.30000000000000004", "1e-300", "Infinity"),
    "bool": ("true", "false"),
    "text": ("d", 'a"\\\n'),
    "char(3)": ("d",),
    "bytea": ("\\x00ff",),
    "date": ("2020-02-03", "infinity", "0044-03-15 BC"),
    "timestamp": ("2020-02-03 04:05:06.7", "-infinity"),
    "timestamptz": ("2020-02-03 04:05:06.7+02", "infinity"),
    "interval": ("1 year -2 days 03:00",),
    "daterange": ("[2020-02-03,)",),
    "json": ('{"b": 1, "a": [null]}', "1", '"\\u0000"', "1e1000000"),  # the last two are no jsonb
    "jsonb": ('{"a": {"b": [1, "c", null]}}', '"d"', "[]", "null"),
    "int[]": ("{{1,2},{3,NULL}}", "{}"),
    "timestamptz[]": ("{2020-02-03}",),
    "pg_conversion": ("(1,n,2,3,4,5,-,t)",),  # a row type that every database has
}


def _load(case: Case, actor: Client, size: int) -> None:
    shape = case.table
    if not (series := shape.series(case, actor.role, size)):
        return
    order = case.pick(("", "", "ORDER BY nth DESC", f"ORDER BY nth * {_SHUFFLER} % {size}"))
    head = writes.insert_selecting(case, shape.name, series)
    case.emit(actor, clauses(head, f"FROM generate_series(0, {size - 1}) AS nth", order))


def grow(case: Case, actor: Client) -> None:
    _load(case, actor, size := case.settled("size", _SIZES))
    case.extent = max(case.extent, size)


def litter(case: Case, actor: Client) -> None:
    """Rows that were never committed."""
    case.emit(actor, "BEGIN")
    _load(case, actor, case.pick(_DEAD_SIZES))
    case.emit(actor, "ROLLBACK")


def age(case: Case, actor: Client) -> None:
    """New versions of many rows, or very many of a few."""
    shape = case.table
    columns = [name for name in shape.correctable(actor.role) if shape.fields[name].formulas]
    if not columns:
        return
    column, everything = case.pick(columns), case.extent and case.chance(MOSTLY)
    head = f"UPDATE {shape.name} SET {column} = {case.pick(shape.fields[column].formulas)}"
    update = clauses(head, writes.where(shape.current() if everything else shape.one_row(case)))
    if everything:
        return case.emit(actor, update)
    ending = "" if case.careful else case.pick(("", "COMMIT;"))
    passes = case.pick((3, 30, 130))
    case.emit(actor, f"DO $age$BEGIN FOR n IN 1..{passes} LOOP {update}; {ending} END LOOP; END$age$")


def duplicate(case: Case, actor: Client) -> None:
    """Rows that nothing tells apart but their places."""
    row = case.table.repeatable(case, actor.role)
    case.rows_made += 1
    case.emit(actor, writes.insert_of(case, case.table.name, *[row] * case.pick((2, 2, 2, 3))))


def migrate(case: Case, actor: Client) -> None:
    """The usual way to add a column to a table in use: empty at first, then filled, then constrained."""
    table, name, kind = case.table.name, case.name("n"), case.pick(("int", "text", "bool", "date"))
    case.objects["further column", table].append(name)
    case.emit(actor, f"ALTER TABLE {table} ADD COLUMN {name} {kind}")
    if case.chance(EVENLY):
        case.emit(actor, f"CREATE INDEX ON {table} ({name})")
    value = f"'{case.pick(_OTHER_VALUES[kind])}'"
    which = case.pick((None, None, f"{name} IS NULL", case.table.condition(case)))
    case.emit(actor, clauses(f"UPDATE {table} SET {name} = {value}", writes.where(which)))
    if case.chance(SOMETIMES):
        case.emit(actor, f"ALTER TABLE {table} ALTER {name} SET DEFAULT {value}, ALTER {name} SET NOT NULL")


def hold_snapshot(case: Case, actor: Client) -> None:
    """Until it is released, nothing that dies can be cleaned up, and no concurrent build can end."""
    if not case.objects[OLD, ""]:
        case.objects[OLD, ""].append(actor.role)
        context.begin(case, holder := Client(actor.role, OLD), "REPEATABLE READ")
        case.emit(holder, "SELECT 1")


def release_snapshot(case: Case, actor: Client) -> None:
    for holder in case.objects.pop((OLD, ""), ()):
        if case.chance(EVENLY):
            incidents.inspect(case, Client(holder, OLD))
        case.emit(Client(holder, OLD), "COMMIT")


def build_index(case: Case, actor: Client) -> None:
    if case.chance(EVENLY):
        hold_snapshot(case, actor)
    schema.concurrently(case, actor)
    if case.chance(SELDOM):  # which leaves an index half made, if it is still waiting
        incidents.happen(case, actor, Incident.CANCEL)


def widen(case: Case, actor: Client) -> None:
    """Columns of other types. Rows that are there already do not store their values."""
    table, additions = case.table.name, []
    further = case.objects["further column", table]
    for _ in range(case.pick((1, 3, 8, 14))):
        kind = case.pick(list(_OTHER_VALUES))
        further.append(case.name("n"))
        additions.append(f"ADD COLUMN {further[-1]} {kind} DEFAULT '{case.pick(_OTHER_VALUES[kind])}'")
    case.emit(actor, f"ALTER TABLE {table} {', '.join(additions)}")
    if case.chance(SOMETIMES):
        case.emit(actor, f"ALTER TABLE {table} DROP COLUMN {further.pop(case.below(len(further)))}")
