"""What a role can do besides writing: call routines, move sequences, and send the subject's own examples."""

import contextlib
import re
from decimal import Decimal

from pglast.parser import ParseError, scan

from kndb_fuzz.generator.case import Case, Client, Statement
from kndb_fuzz.generator.odds import EVENLY, HARDLY_EVER, MOSTLY, NEARLY_ALWAYS, OFTEN, SELDOM, SOMETIMES
from kndb_fuzz.generator.table import Field
from kndb_fuzz.generator.trees import Cell
from kndb_fuzz.generator.world import Routine
from kndb_harness.sql.quoting import quoted
from kndb_harness.sql.script import Step
from kndb_harness.sql.shape import shape_of

_TEXT = ("text", "varchar", "name")
#: Where text may be pasted into SQL: whole, in a string, in a list, or as a name or a number.
_PASTES = ("{sql}", "{cell}'; {sql}; --", "{cell}'); {sql}; --", "{cell}; {sql}; --", '{cell}"; {sql}; --')


def _argument(case: Case, routine: Routine, field: Field) -> Cell:
    daring = case.settled("daring arguments", (HARDLY_EVER, SELDOM, SOMETIMES))
    if case.chance(daring / (2 if case.careful else 1)):
        return case.pick(field.edges)
    return case.mostly_favourite(f"{routine.name} {field.name} {field.type}", field.ordinary)


def call_of(case: Case, routine: Routine, *, pasting: str = "") -> Statement:
    cells = [
        case.pick(field.ordinary) if pasting else _argument(case, routine, field)
        for field in routine.arguments
    ]
    if pasting and (texts := [at for at, field in enumerate(routine.arguments) if field.base in _TEXT]):
        at = case.pick(texts)
        cells[at] = case.pick(_PASTES).format(cell=cells[at] or "", sql=pasting)
        # If the statement that is cut short goes on to run, it must not fail on a key that is taken.
        for other, field in enumerate(routine.arguments):
            if field.is_integer and case.chance(OFTEN):
                cells[other] = str(9000 + case.rows_made)
    items = [
        # An integer constant is no smallint, and an overloaded name needs the types to be told apart.
        field.typed(cell) if routine.overloaded or field.base == "int2" else field.literal(cell)
        for field, cell in zip(routine.arguments, cells, strict=True)
    ]
    if routine.variadic:
        items[-1] = f"VARIADIC {routine.arguments[-1].typed(cells[-1])}"
    return Statement(f"{'CALL' if routine.is_procedure else 'SELECT'} {routine.name}({', '.join(items)})")


def call(case: Case, actor: Client) -> None:
    if routines := case.privileges(actor).routines:
        case.emit(actor, call_of(case, case.mostly_favourite(f"routine {actor.role}", routines)))


def move_sequence(case: Case, actor: Client) -> None:
    privileges = case.privileges(actor)
    if privileges.sequences and case.chance(NEARLY_ALWAYS):
        place = f"{case.pick((1, 2, 1000))}, {case.pick(('false', 'true'))}"
        case.emit(actor, f"SELECT setval({quoted(case.pick(privileges.sequences))}, {place})")
    elif privileges.sequences or privileges.counters:
        case.emit(actor, f"SELECT nextval({quoted(case.pick(privileges.sequences + privileges.counters))})")


def example(case: Case, actor: Client, *, varied: float = EVENLY) -> None:
    """A statement or a transaction that the application sends, with a step lost, doubled or changed."""
    if not (examples := case.privileges(actor).examples):
        return
    steps = list(case.favourite(f"example {actor.role}", examples, 3))
    if len(steps) > 2 and case.chance(varied / 2):
        at = 1 + case.below(len(steps) - 2)
        steps[at : at + 1] = case.pick(([], [steps[at]] * 2))
    for step in steps:
        sql = with_other_constant(case, step) if case.chance(varied) else step.sql
        case.emit(actor, Statement(sql, step.copy_data))


def with_other_constant(case: Case, step: Step) -> str:
    """Any statement, with one of its constants changed to a neighbour, an edge or another column's value."""
    sql = step.sql
    if shape_of(sql).kind in ("DoStmt", "CreateFunctionStmt", "TransactionStmt", "CopyStmt"):
        return sql
    with contextlib.suppress(ParseError, ArithmeticError):
        if tokens := [token for token in scan(sql) if token.name in ("ICONST", "FCONST", "SCONST")]:
            token = case.pick(tokens)
            old = sql[token.start : token.end + 1]
            text = old[1:-1].replace("''", "'") if token.name == "SCONST" else old
            if (homes := _homes(case, step, text, sql[: token.start])) and case.chance(MOSTLY):
                field = case.pick(homes)
                new = field.literal(case.pick(field.edges if case.chance(SOMETIMES) else field.ordinary))
            elif token.name == "SCONST":
                new = quoted(case.pick((f"{text}{case.rows_made}", text.upper(), f"{text} ", "", None)))
            else:
                new = _other_number(case, Decimal(old))
            new = f"({new})" if new.startswith("-") else new
            changed = f"{sql[: token.start]}{new}{sql[token.end + 1 :]}"
            return changed if shape_of(changed).kind else sql
    return sql


def _homes(case: Case, step: Step, text: str, before: str) -> list[Field]:
    """The columns or arguments that a constant may be for. `before` is the SQL that leads up to it."""
    routines = case.world.privileges[step.role].routines if before.startswith(("SELECT", "CALL")) else ()
    for routine in routines:
        _, opening, given = before.rpartition(f"{routine.name.rpartition('.')[2]}(")
        if opening:
            place = re.sub(r"'[^']*'|\([^()]*\)", "", given).count(",")
            return list(routine.arguments[place : place + 1])
    fields = case.table.fields.values()
    named = [field for field in fields if before.endswith(f" {field.name} = ")]
    return named or [field for field in fields if text in field.ordinary]


def _other_number(case: Case, old: Decimal) -> str:
    near = (old + 1, old - 1, old + 2 + case.rows_made, old * 2, old * 10, 0, -old)
    return str(case.pick((*near, *near, "NULL", "'NaN'")))
