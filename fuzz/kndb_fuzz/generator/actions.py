"""The everyday actions: who acts and where, single statements, transactions and races."""

from collections.abc import Sequence

from kndb_fuzz.generator import calls, context, schema, wrappers, writes
from kndb_fuzz.generator.case import Case, Client, Statement, clauses, weighted
from kndb_fuzz.generator.odds import (
    EVENLY,
    HARDLY_EVER,
    MOSTLY,
    NEARLY_ALWAYS,
    OFTEN,
    SELDOM,
    SOMETIMES,
)
from kndb_fuzz.generator.world import Action
from kndb_harness.sql.script import MAIN, Step

_DUMP_SETTINGS = (
    "SELECT pg_catalog.set_config('search_path', '', false)",
    "SET check_function_bodies = false",
    "SET row_security = off",
)


def attacker(case: Case) -> Client:
    """Mostly one role for the whole script, so that its settings and objects meet its writes."""
    roles = weighted({role: case.world.privileges[role].weight for role in case.roles})
    main = case.settled("attacker", roles)
    return Client(case.pick(roles) if case.chance(SOMETIMES) else main)


def aim(case: Case, actor: Client, *, astray: bool = False) -> None:
    """Turns the script's attention to a table that the role can reach."""
    case.role = actor.role
    if len(tables := case.privileges(actor).tables) > 1:
        stray = astray or case.chance(SELDOM)
        case.table = case.pick(tables) if stray else case.favourite(f"tables of {actor.role}", tables)
    elif tables:
        case.table = tables[0]


def prepare(case: Case, actor: Client) -> None:
    """Gives a row to each empty table that the script's table needs, by any role that may."""
    for table in case.table.needs():
        writers = [role for role in (actor.role, *case.roles) if table.may(role, "INSERT")]
        if writers and not case.inserted[table.name]:
            with case.about(table):
                case.emit(Client(writers[0]), writes.honest_insert(case, writers[0], table.name))


def take_turn(case: Case) -> Client:
    """Chooses who acts next and on which table, and gives that table the rows that it needs."""
    actor = attacker(case)
    aim(case, actor)
    prepare(case, actor)
    return actor


def seed(case: Case, actor: Client) -> None:
    """An honest write, which the world's seeder makes even when it is not among the attackers."""
    role, seeder = actor.role, case.world.seeder
    if seeder and not case.depth and case.chance(case.settled("seeder", (SELDOM, EVENLY))):
        role = seeder
    if not case.table.may(role, "INSERT"):
        return write(case, actor)
    case.emit(Client(role, actor.session), writes.honest_insert(case, role, case.table.name))


def write(case: Case, actor: Client) -> None:
    """One plain statement: a write, a call, or one of the subject's examples."""
    privileges, role, shape = case.privileges(actor), actor.role, case.table
    case.role = role
    if privileges.examples and case.chance(SOMETIMES):
        return calls.example(case, actor)
    if privileges.routines and case.chance(privileges.call_share):
        return calls.call(case, actor)
    if case.careful and shape.may(role, "INSERT") and case.chance(SOMETIMES if shape.keys else EVENLY):
        return case.emit(actor, writes.honest_insert(case, role, shape.name))
    own = case.lookalikes(actor) + (case.known("partition", shape.name) if shape.may(role, "OWN") else [])
    table = case.pick(own) if own and case.chance(SOMETIMES) else shape.name
    case.emit(actor, _kind_of_write(case, role, table)(case, role, table))


def _kind_of_write(case: Case, role: str, table: str) -> writes.Write:
    if len(case.known("unique key", table)) > len(case.table.keys) and case.chance(OFTEN):
        return writes.upsert
    if case.chance(HARDLY_EVER):  # whatever its rights, in case the catalog has not told all
        return case.pick(writes.ALL_WRITES)
    options = writes.permitted(case, role, writes.ALL_WRITES)
    return case.favourite(f"{len(options)} writes to {case.table.name}", options, 5)


def wrapped_write(case: Case, actor: Client) -> None:
    privileges = case.privileges(actor)
    case.depth += 1
    tree = writes.row_write(case, actor.role).tree
    if any(routine.runs_text for routine in privileges.routines) and (
        privileges.only_calls or case.chance(EVENLY)
    ):
        wrappers.in_argument(case, actor, tree)
    else:
        case.favourite("wrapper", wrappers.usable(case, actor, wrappers.WRAPPERS))(case, actor, tree)
    case.depth -= 1


def as_a_dump(case: Case, actor: Client) -> None:
    """Writes under most of the settings with which a dump starts, and so by the table's full name."""
    for setting in _DUMP_SETTINGS:
        if case.chance(NEARLY_ALWAYS):
            case.emit(actor, setting)
    name = case.table.name if "." in case.table.name else f"public.{case.table.name}"
    was_daring, case.daring = case.daring, True
    for _ in range(1 + case.below(3)):
        case.emit(actor, case.pick((writes.insert, writes.copy))(case, actor.role, name))
    case.daring = was_daring
    case.emit(actor, "RESET ALL")


def replace(case: Case, actor: Client) -> None:
    """Takes a row away, by removing it or by changing its key, and puts another in its place."""
    shape = case.table
    which, row = shape.old_row(case, actor.role)
    head = f"DELETE FROM {shape.name}"
    if not shape.may(actor.role, "DELETE") or case.chance(SOMETIMES):
        moved = shape.unused_cell(case, shape.anchor)
        head = f"UPDATE {shape.name} SET {shape.anchor} = {shape.fields[shape.anchor].literal(moved)}"
    case.emit(actor, "BEGIN")
    case.emit(actor, clauses(head, writes.where(which)))
    case.emit(actor, writes.insert_of(case, shape.name, row))
    case.emit(actor, "COMMIT")


def _in_transaction(case: Case, actor: Client) -> None:
    own = case.privileges(actor)
    if len(own.tables) > 1 and case.chance(SOMETIMES):
        aim(case, actor)
    if own.trusted or not case.chance(SELDOM):
        return write(case, actor)
    options: list[Action] = [wrapped_write, wrapped_write, context.configure]
    if case.table.may(actor.role, "OWN") or case.world.access_methods:
        options += (schema.alter_table, schema.attach)
    if case.table.may(actor.role, "TRUNCATE"):
        options.append(schema.empty)
    case.pick(options)(case, actor)


def transaction(case: Case, actor: Client) -> None:
    context.transaction(case, actor, _in_transaction, length=4)


def race(case: Case, actor: Client) -> None:
    threads: list[list[Step]] = []
    for session in (MAIN, "b", "c")[: case.pick((2, 2, 2, 3))]:
        racer = Client(actor.role if case.chance(MOSTLY) else attacker(case).role, session)
        with case.aside() as steps:
            if threads and case.chance(SELDOM):
                echo(case, racer, threads[0])
            elif threads and case.chance(OFTEN):
                for _ in range(1 + case.below(2)):
                    case.pick((seed, seed, write, write, write, *case.world.asides))(case, racer)
            else:
                context.transaction(case, racer, _in_transaction, length=2)
        threads.append(steps)
    context.interleave(case, threads)


def echo(case: Case, actor: Client, steps: Sequence[Step], *, changed: float = OFTEN) -> None:
    """Another session's work over again, as it was or nearly, so that the two collide."""
    for step in steps:
        if step.role == actor.role and "PREPARE" not in step.sql[:20]:
            sql = calls.with_other_constant(case, step) if case.chance(changed) else step.sql
            case.emit(actor, Statement(sql, step.copy_data))


def aside(case: Case, actor: Client) -> None:
    """One of the things that the subject says may happen beside a transaction."""
    if case.world.asides:
        case.pick(case.world.asides)(case, actor)


def by_owner(case: Case, actor: Client, action: Action) -> None:
    """Has the table's owner act on this session, if the owner is an attacker."""
    if owner := case.owner():
        action(case, Client(owner, actor.session))


def mostly_by_owner(case: Case, actor: Client, action: Action) -> None:
    """For a schema change. A trusted role makes none: others would run its code."""
    own = case.privileges(actor)
    if case.owner() and (own.trusted or case.chance(NEARLY_ALWAYS)):
        by_owner(case, actor, action)
    elif own.can_create and not own.trusted:
        action(case, actor)
