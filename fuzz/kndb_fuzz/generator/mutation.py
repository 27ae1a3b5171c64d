"""New scripts from old ones: splices of steps, and changes to their syntax trees."""

import dataclasses
from collections.abc import Sequence
from typing import Any

from hypothesis import strategies as st
from pglast import ast

from kndb_fuzz.generator import calls, context, schema, values, wrappers, writes
from kndb_fuzz.generator.actions import aim, attacker, seed
from kndb_fuzz.generator.case import Case, Client, Statement
from kndb_fuzz.generator.odds import EVENLY, SOMETIMES
from kndb_fuzz.generator.scripts import any_action, fill
from kndb_fuzz.generator.trees import expression, nodes_in, printed, tree_of
from kndb_fuzz.generator.weights import specials
from kndb_fuzz.generator.world import World
from kndb_harness.sql.quoting import identifier
from kndb_harness.sql.script import Script, Step
from kndb_harness.sql.shape import shape_of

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
    draw: st.DrawFn,
    world: World,
    parent: Script,
    donor: Script,
    *,
    roles: Sequence[str],
    steps: int | None = None,
) -> Script:
    """`parent` with a few changes, some taken from `donor`, and fresh steps to make up the length."""
    case = Case(draw, world, roles, first_name=100 * (1 + draw(st.integers(0, 99))))
    script, donor = list(_in_scope(parent, case)), _in_scope(donor, case)
    for _ in range(1 + case.below(3)):
        if not script:
            break
        at = len(script) - 1 - case.below(min(6, len(script)))
        if at and script[at].connection != script[at - 1].connection and case.chance(SOMETIMES):
            script[at - 1 : at + 1] = script[at], script[at - 1]  # another schedule
            continue
        # At the table that the step writes to, if it is one of the subject's.
        aim(case, _actor(case, script[at]))
        case.table = world.table_of(script[at]) or case.table
        with case.aside() as replacement:
            case.pick(_CHANGES)(case, script[at], case.pick((donor, tuple(script))))
        script[at : at + 1] = replacement
    case.steps = [step for step in script[:_MAX_STEPS] if world.allows(step)]
    case.rows_made += len(script)
    for _ in range(4):
        any_action(case)
    fill(case, steps or case.pick(world.mix.lengths) + 4)
    return tuple(case.steps)


def _in_scope(script: Script, case: Case) -> Script:
    """Never a superuser's step; and of a seeder that is not an attacker, only its inserts."""
    world = case.world
    return tuple(
        step
        for step in script
        if step.role in (*case.roles, *world.helpers)
        or (step.role == world.seeder and shape_of(step.sql).kind == "InsertStmt")
    )


def _is_attackers_write(case: Case, step: Step) -> bool:
    return step.role in case.roles and shape_of(step.sql).kind in wrappers.ROW_KINDS


def _actor(case: Case, step: Step) -> Client:
    return Client(step.role, step.session) if step.role in case.roles else attacker(case)


def _change_value(case: Case, step: Step, donor: Script) -> None:
    if step.role in case.roles and shape_of(step.sql).kind in ("SelectStmt", "CallStmt"):
        return case.emit(_actor(case, step), Statement(calls.with_other_constant(case, step)))
    if not _is_attackers_write(case, step):
        return _vary(case, step, donor)
    tree, fields = tree_of(step.sql), case.table.fields
    for node in nodes_in(tree):
        source: Any = getattr(node, "selectStmt", None)
        if isinstance(node, ast.UpdateStmt):
            node.targetList = tree_of(f"UPDATE t SET {writes.set_list(case)}").targetList
        elif isinstance(node, ast.InsertStmt) and node.cols and source and (rows := source.valuesLists):
            at = case.below(len(node.cols))
            if (column := identifier(node.cols[at].name)) in fields:
                cell = expression(fields[column].literal(values.any_cell(case, column)))
                last = (*rows[-1][:at], cell, *rows[-1][at + 1 :])
                source.valuesLists = (*rows[:-1], last)
    case.emit(Client(step.role, step.session), tree)


def _wrap(case: Case, step: Step, donor: Script) -> None:
    if not _is_attackers_write(case, step) or "withClause" in shape_of(step.sql).tree:
        return _precede(case, step, donor)
    wrappers.wrap(case, Client(step.role, step.session), tree_of(step.sql))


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
    free = step.role in case.roles and not case.world.privileges[step.role].trusted
    if not (free and (kin := _KIN.get(shape_of(step.sql).kind))):
        return _precede(case, step, donor)
    seed(case, Client(step.role, step.session))
    for _ in range(2):
        kin(case, Client(step.role, step.session))


def _precede(case: Case, step: Step, _: Script) -> None:
    if case.chance(EVENLY):
        case.pick(specials(case.world, case.roles)).run(case, _actor(case, step))
    else:
        any_action(case)
    case.steps.append(step)


_CHANGES = (_change_value, _wrap, _graft, _splice, _repeat_as_another, _echo, _echo, _vary, _precede)
