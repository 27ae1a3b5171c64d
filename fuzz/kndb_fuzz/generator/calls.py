"""What a role can do besides writing: call routines, move sequences, and send the subject's own examples."""

import contextlib
from decimal import Decimal

from pglast.parser import ParseError, scan

from kndb_fuzz.generator.case import Actor, Case, Statement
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
    daring = case.habit("daring arguments", lambda: case.pick((0.02, 0.1, 0.3)))
    if case.chance(daring / (2 if case.careful else 1)):
        return case.pick(field.edges)
    if case.chance(0.3):
        return case.pick(field.ordinary)
    return case.favourite(f"{routine.name} {field.name} {field.type}", field.ordinary)


def call_of(case: Case, routine: Routine, *, carrying: str = "") -> Statement:
    cells = [_argument(case, routine, field) for field in routine.arguments]
    if carrying and (texts := [at for at, field in enumerate(routine.arguments) if field.base in _TEXT]):
        at = case.pick(texts)
        cells[at] = case.pick(_PASTES).format(cell=cells[at] or "", sql=carrying)
    items = [
        # An integer constant is no smallint, and an overloaded name needs the types to be told apart.
        field.typed(cell) if routine.overloaded or field.base == "int2" else field.literal(cell)
        for field, cell in zip(routine.arguments, cells, strict=True)
    ]
    if routine.variadic:
        items[-1] = f"VARIADIC {routine.arguments[-1].typed(cells[-1])}"
    return Statement(f"{'CALL' if routine.is_procedure else 'SELECT'} {routine.name}({', '.join(items)})")


def call(case: Case, actor: Actor) -> None:
    if routines := case.powers(actor).routines:
        routine = (
            case.pick(routines) if case.chance(0.2) else case.favourite(f"routine {actor.role}", routines)
        )
        case.emit(actor, call_of(case, routine))


def move_sequence(case: Case, actor: Actor) -> None:
    if sequences := case.powers(actor).sequences:
        name = quoted(case.pick(sequences))
        back = f"setval({name}, {case.pick((1, 2, 1000))}, {case.pick(('false', 'true'))})"
        case.emit(actor, f"SELECT {case.pick((back, back, f'nextval({name})'))}")


def example(case: Case, actor: Actor, *, varied: float = 0.5) -> None:
    """A statement or a transaction that the application sends, with a step lost, doubled or changed."""
    if not (examples := case.powers(actor).examples):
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
            new = _other_text(case, old) if token.name == "SCONST" else _other_number(case, Decimal(old))
            changed = f"{sql[: token.start]}{new}{sql[token.end + 1 :]}"
            return changed if shape_of(changed).kind else sql
    return sql


def _other_number(case: Case, old: Decimal) -> str:
    near = (old + 1, old - 1, old + 2 + case.rows_made, old * 2, old * 10, 0, -old)
    new = case.pick((*near, *near, "NULL", "'NaN'"))
    return f"({new})" if str(new).startswith("-") else str(new)


def _other_text(case: Case, old: str) -> str:
    text, fields = old[1:-1].replace("''", "'"), list(case.table.fields.values())
    homes = [field for field in fields if text in field.ordinary]
    if homes and case.chance(0.8):
        field = case.pick(homes)
        return field.literal(case.pick(field.edges if case.chance(0.25) else field.ordinary))
    return quoted(case.pick((f"{text}{case.rows_made}", text.upper(), f"{text} ", "", None)))
