"""The statements of traffic: writes that should be accepted, row locks and reads."""

from kndb_fuzz.generator import values, writes
from kndb_fuzz.generator.case import Case, Client, clauses
from kndb_fuzz.generator.grammar import Sentence
from kndb_fuzz.generator.odds import EVENLY, MOSTLY, RARELY, SELDOM, SOMETIMES

_SWEEPING_RATES = (RARELY, RARELY, SELDOM, EVENLY)  # of a script's corrections: those of many rows
#: They run the code of the columns' types: output, comparison and hashing.
_READS = (
    "COPY (SELECT * FROM {table} LIMIT 20) TO STDOUT (FORMAT {binary|binary|csv})",
    "SELECT DISTINCT {column} FROM {table} ORDER BY 1",
    "SELECT count(*) FROM {table} WHERE {column} {<|<=|=|<>|>=|>} {constant}",
)


def put(case: Case, actor: Client) -> None:
    case.emit(actor, writes.honest_insert(case, actor.role, case.table.name))


def _rows(case: Case, actor: Client) -> list[dict[str, str | None]]:
    """Some scripts store them in the other order, so that a scan does not always meet the oldest first."""
    rows = [values.row(case, actor.role, honest=True) for _ in range(case.pick((1, 2, 2, 3, 4, 6, 10)))]
    return rows[::-1] if case.trait("backward", SOMETIMES) else rows


def put_several(case: Case, actor: Client) -> None:
    case.emit(actor, writes.insert_of(case, case.table.name, *_rows(case, actor)))


def copy(case: Case, actor: Client) -> None:
    case.emit(actor, writes.copy_of(case, case.table.name, _rows(case, actor)))


def reload(case: Case, actor: Client) -> None:
    """The way to load a table fast."""
    copy = writes.copy_of(case, case.table.name, _rows(case, actor), freeze=case.chance(MOSTLY))
    for statement in ("BEGIN", f"TRUNCATE {case.table.name}", copy, "COMMIT"):
        case.emit(actor, statement)


def _correction(case: Case, actor: Client) -> tuple[str | None, str]:
    """A condition, and a SET list."""
    shape = case.table
    columns = [case.pick(shape.correctable(actor.role)) for _ in range(case.pick((1, 1, 1, 2)))]
    which, cells = shape.correction(case, columns)
    if (further := case.objects["further column", shape.name]) and case.chance(SOMETIMES):
        return which, f"{case.pick(further)} = {case.pick(('NULL', 'DEFAULT'))}"
    return which, ", ".join(f"{name} = {shape.fields[name].literal(cell)}" for name, cell in cells.items())


def correct(case: Case, actor: Client) -> None:
    which, assignments = _correction(case, actor)
    if case.chance(case.settled("sweeping", _SWEEPING_RATES)):
        which = case.pick((case.table.current(), case.table.current(), case.table.condition(case)))
    case.emit(actor, clauses(f"UPDATE {case.table.name} SET {assignments}", writes.where(which)))


def meddle(case: Case, actor: Client) -> None:
    """With one column of one row of any age, so that no other row's refusal stands in the way."""
    shape = case.table
    column = case.pick(shape.assignable(actor.role))
    tests = [case.pick((f"{column} IS NULL", f"{column} IS NOT NULL", "true"))]
    if shape.current() and case.chance(MOSTLY):
        tests.append(f"NOT ({shape.current()})")
    row = f"SELECT ctid FROM {shape.name} WHERE {' AND '.join(tests)} LIMIT 1"
    new = writes.column_expression(case, column)
    case.emit(actor, f"UPDATE {shape.name} SET {column} = {new} WHERE ctid = ({row})")


def repeat(case: Case, actor: Client) -> None:
    """A row that has been written before, as it was, once or twice."""
    if earlier := case.inserted[case.table.name]:
        rows = [case.pick(earlier[-6:])] * (1 + case.below(2))
        case.emit(actor, writes.insert_of(case, case.table.name, *rows))


def upsert(case: Case, actor: Client) -> None:
    name, keys = case.table.name, case.known("unique key", case.table.name)
    rows = _rows(case, actor)[:3]
    if case.inserted[name] and case.chance(SOMETIMES):  # one that any key would find taken
        rows[0] = case.pick(case.inserted[name][-4:])
    update = keys and case.chance(EVENLY)
    action = f"{case.pick(keys)} DO UPDATE SET {_correction(case, actor)[1]}" if update else "DO NOTHING"
    case.emit(actor, f"{writes.insert_of(case, name, *rows).sql} ON CONFLICT {action}")


def lock(case: Case, actor: Client) -> None:
    strength = case.pick(("UPDATE", "NO KEY UPDATE", "SHARE", "KEY SHARE"))
    which = writes.where(case.table.one_row(case))
    case.emit(actor, clauses(f"SELECT FROM {case.table.name}", which, f"FOR {strength}"))


def read(case: Case, actor: Client) -> None:
    if case.chance(EVENLY):
        return Sentence(case, actor).emit(case.pick(_READS))
    which = writes.where(case.table.one_row(case))
    case.emit(actor, clauses(f"SELECT count(*) FROM {case.table.name}", which))
