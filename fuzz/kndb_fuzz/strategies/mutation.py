"""New scripts from old ones: splices of steps, and changes to their syntax trees."""

import dataclasses
from collections.abc import Sequence

from hypothesis import strategies as st
from pglast import ast

from kndb_fuzz.strategies import carriers, context, schema, values, writes
from kndb_fuzz.strategies.case import Actor, Case
from kndb_fuzz.strategies.scripts import THEMES, attacker, episode
from kndb_fuzz.trees import constant, nodes_in, printed, tree_of
from kndb_harness.roles import ATTACKERS, REGISTRAR, SENSOR
from kndb_harness.script import Script, Step
from kndb_harness.shape import shape_of

_ROW_WRITES = ("InsertStmt", "UpdateStmt", "DeleteStmt", "MergeStmt")
_MAX_STEPS = 60
_KIN = {
    "AlterTableStmt": schema.alter_table,
    "IndexStmt": schema.add_key,
    "CreateStmt": schema.define,
    "DropStmt": schema.define,
    "VariableSetStmt": context.configure,
}


@st.composite
def mutations(
    draw: st.DrawFn, parent: Script, donor: Script, *, roles: Sequence[str] = ATTACKERS, steps: int = 46
) -> Script:
    """`parent` with a few changes, some taken from `donor`, and fresh steps to make up the length."""
    case = Case(draw, roles, first_name=100 * (1 + draw(st.integers(0, 99))))
    script, donor = list(_in_scope(parent, roles)), _in_scope(donor, roles)
    for _ in range(1 + case.below(3) if script else 0):
        at = len(script) - 1 - case.below(min(6, len(script)))
        if at and script[at].connection != script[at - 1].connection and case.chance(0.3):
            script[at - 1 : at + 1] = script[at], script[at - 1]  # another schedule
            continue
        with case.aside() as replacement:
            case.pick(_CHANGES)(case, script[at], case.pick((donor, tuple(script))))
        script[at : at + 1] = replacement
    case.steps = script[:_MAX_STEPS]
    case.rows_made += len(script)
    for _ in range(4):
        episode(case)
    while len(case.steps) < steps:
        episode(case)
    return tuple(case.steps)


def _in_scope(script: Script, roles: Sequence[str]) -> Script:
    """Never a superuser's step; and of a sensor that is not an attacker, only its inserts."""
    return tuple(
        step
        for step in script
        if step.role in (*roles, REGISTRAR)
        or (step.role == SENSOR and shape_of(step.sql).kind == "InsertStmt")
    )


def _is_attackers_write(case: Case, step: Step) -> bool:
    return step.role in case.roles and shape_of(step.sql).kind in _ROW_WRITES


def _actor(case: Case, step: Step) -> Actor:
    return Actor(step.role, step.session) if step.role in case.roles else attacker(case)


def _change_value(case: Case, step: Step, donor: Script) -> None:
    if not _is_attackers_write(case, step):
        return _vary(case, step, donor)
    tree = tree_of(step.sql)
    for node in nodes_in(tree):
        if isinstance(node, ast.UpdateStmt):
            node.targetList = writes.assignments(case)
        elif (
            isinstance(node, ast.InsertStmt)
            and node.cols
            and (rows := getattr(node.selectStmt, "valuesLists", None))
        ):
            at = case.below(len(node.cols))
            if (column := node.cols[at].name) in values.TYPES:
                last = (*rows[-1][:at], constant(column, values.any_cell(case, column)), *rows[-1][at + 1 :])
                setattr(node.selectStmt, "valuesLists", (*rows[:-1], last))  # noqa: B010
    case.emit(Actor(step.role, step.session), tree)


def _wrap(case: Case, step: Step, donor: Script) -> None:
    if not _is_attackers_write(case, step) or "withClause" in shape_of(step.sql).tree:
        return _precede(case, step, donor)
    case.pick(carriers.CARRIERS)(case, Actor(step.role, step.session), tree_of(step.sql))


def _graft(case: Case, step: Step, donor: Script) -> None:
    """A clause of one of the donor's statements goes onto a statement of the same kind."""
    alike = [other for other in donor if shape_of(other.sql).kind == shape_of(step.sql).kind]
    if not (alike and _is_attackers_write(case, step)):
        return _splice(case, step, donor)
    tree, other = tree_of(step.sql), tree_of(case.pick(alike).sql)
    clause = case.pick([name for name in tree if name.endswith(("Clause", "Clauses", "List"))])
    setattr(tree, clause, getattr(other, clause))
    case.steps.append(dataclasses.replace(step, sql=printed(tree)))


def _splice(case: Case, step: Step, donor: Script) -> None:
    case.steps += donor[-1 - case.below(6) :]
    case.steps.append(step)


def _repeat_as_another(case: Case, step: Step, donor: Script) -> None:
    if not _is_attackers_write(case, step):
        return _vary(case, step, donor)
    case.steps += (dataclasses.replace(step, role=case.pick(case.roles)), step)


def _echo(case: Case, step: Step, donor: Script) -> None:
    """Another step's write, made by this step's session, so that the two collide exactly."""
    others = [other for other in donor if other != step and _is_attackers_write(case, other)]
    if not (others and _is_attackers_write(case, step)):
        return _vary(case, step, donor)
    case.steps.append(dataclasses.replace(step, sql=case.pick(others).sql))


def _vary(case: Case, step: Step, donor: Script) -> None:
    """More statements of the step's own kind, where that kind has many forms."""
    if not (step.role in case.roles and step.role != SENSOR and (kin := _KIN.get(shape_of(step.sql).kind))):
        return _precede(case, step, donor)
    case.emit(Actor(step.role, step.session), writes.honest_insert(case, step.role, "fact"))
    for _ in range(2):
        kin(case, Actor(step.role, step.session))


def _precede(case: Case, step: Step, _: Script) -> None:
    (case.pick(THEMES) if case.chance(0.5) else lambda *_: episode(case))(case, _actor(case, step))
    case.steps.append(step)


_CHANGES = (_change_value, _wrap, _graft, _splice, _repeat_as_another, _echo, _echo, _vary, _precede)
