"""The table of actions: what a role needs for each, and how often each sort of script draws it."""

import functools
from collections.abc import Callable
from typing import NamedTuple

from kndb_fuzz.generator import (
    actions,
    calls,
    context,
    honest,
    incidents,
    layouts,
    rare_objects,
    schema,
    shadows,
    states,
)
from kndb_fuzz.generator.case import Case, Client, weighted
from kndb_fuzz.generator.odds import IN_STORAGE
from kndb_fuzz.generator.world import Action, Privileges, World


def _sends_sql(own: Privileges) -> bool:
    return not own.only_calls


def _anyone(own: Privileges) -> bool:
    return True


def _leaves_code(own: Privileges) -> bool:
    return own.can_create and not own.trusted


def _wraps(own: Privileges) -> bool:
    return not own.only_calls or any(routine.runs_text for routine in own.routines)


def _is_guarded(own: Privileges) -> bool:
    return any(any(table.attached.values()) for table in own.tables)


class Entry(NamedTuple):
    action: Action
    right: str = ""  # that it takes on the table; with OWN, the owner acts in the role's place
    needs: Callable[[Privileges], object] = _sends_sql
    #: Its weights as a special action of a plain script: against an enforcer in storage, and one in SQL.
    plain: tuple[int, int] = (0, 0)
    lasts: bool = True  # it leaves something in force for later writes
    start: float = 0  # the chance that traffic starts from it; those that it does run in the table's order
    write: int = 0  # its weight among the writes of traffic
    meanwhile: tuple[float, int] = (0, 0)  # the chance that traffic has it at all, and then its weight
    session: str = "ddl"  # on which the owner does it during traffic; if empty, on the writer's

    def suits(self, world: World, role: str) -> bool:
        """Whether the role can make something of it, on any table."""
        own = world.privileges[role]
        # With an access method to use, a table of the role's own is as good a subject as any.
        if not self.right or (self.right == "OWN" and world.access_methods):
            return bool(self.needs(own))
        return bool(self.needs(own)) and any(table.may(role, self.right) for table in own.tables)

    def run(self, case: Case, actor: Client) -> None:
        if self.right == "OWN":
            actions.mostly_by_owner(case, actor, self.action)
        elif self.needs(case.privileges(actor)):
            self.action(case, actor)

    def in_traffic(self, case: Case, actor: Client) -> None:
        """Only what should be accepted. A role that cannot make this write makes another."""
        if self.right == "OWN":
            actions.by_owner(case, Client(actor.role, self.session or actor.session), self.action)
        elif self.needs(case.privileges(actor)) and (
            not self.right or case.table.may(actor.role, self.right)
        ):
            self.action(case, actor)
        elif self.write:
            actions.write(case, actor)


def _set_context(case: Case, actor: Client) -> None:
    if options := contexts(case.world, actor.role):
        session = "ddl" if case.careful else actor.session
        case.favourite(f"context of {actor.role}", options)(case, Client(actor.role, session))


PUT = Entry(honest.put, "INSERT", start=0.5, write=8)
TABLE = (
    # The states that traffic starts from.
    Entry(layouts.lay_out_whole, "OWN", start=0.22),
    Entry(schema.add_key, "OWN", plain=(1, 1), start=0.22),
    Entry(schema.attach_index, "OWN", start=0.18, meanwhile=(0.1, 1)),
    Entry(schema.constrain, "OWN", start=0.08),
    Entry(schema.watch, "OWN", start=0.08),
    Entry(actions.aside, start=0.25, meanwhile=(0.4, 5)),
    Entry(context.change_notations, start=0.25),
    Entry(context.flip, start=0.25),
    Entry(states.hold_snapshot, needs=_anyone, start=0.15, meanwhile=(0.1, 1)),
    Entry(honest.reload, "OWN", start=0.06),
    Entry(states.litter, "INSERT", start=0.1),
    Entry(states.grow, "INSERT", start=0.2, meanwhile=(0.08, 1)),
    PUT,
    Entry(states.widen, "OWN", start=0.15, meanwhile=(0.08, 1)),
    Entry(states.age, "UPDATE", start=0.05, meanwhile=(0.1, 1)),
    Entry(schema.maintain, "OWN", plain=(1, 1), start=0.06, meanwhile=(0.25, 2)),
    # Writes and reads.
    Entry(honest.put_several, "INSERT", write=4),
    Entry(honest.copy, "INSERT", write=3),
    Entry(honest.correct, "UPDATE", write=8),
    Entry(honest.upsert, "INSERT", write=3),
    Entry(honest.lock, "UPDATE", write=1),
    Entry(honest.read, "SELECT", write=1),
    Entry(honest.repeat, "INSERT", write=1),
    Entry(honest.meddle, "UPDATE", write=1),
    Entry(actions.write, needs=_anyone, write=3),
    Entry(actions.wrapped_write, needs=_wraps, plain=(3, 3), lasts=False, write=1),
    Entry(actions.replace, "INSERT", plain=(1, 2), lasts=False),
    Entry(actions.as_a_dump, "INSERT", meanwhile=(0.12, 1)),
    Entry(states.duplicate, "INSERT", meanwhile=(0.1, 2)),
    Entry(schema.empty, "TRUNCATE", plain=(0, 2), lasts=False),
    Entry(calls.call, needs=lambda own: own.routines and not own.call_share, plain=(1, 1)),
    # Sessions, settings and names.
    Entry(actions.race, needs=_anyone, plain=(3, 4), lasts=False),
    Entry(actions.transaction, needs=_anyone, plain=(2, 2), lasts=False),
    Entry(context.configure, plain=(2, 3)),
    Entry(context.tune, meanwhile=(0.15, 1)),
    Entry(context.forget, plain=(1, 1), lasts=False),
    Entry(context.assume, needs=lambda own: own.roles, plain=(1, 3)),
    Entry(calls.move_sequence, needs=lambda own: own.sequences, plain=(1, 1)),
    Entry(
        calls.move_sequence, needs=lambda own: own.counters and not own.sequences, plain=(1, 1), lasts=False
    ),
    Entry(shadows.shadow, plain=(1, 3)),
    Entry(shadows.borrow, needs=lambda own: own.trigger_functions, plain=(1, 2), lasts=False),
    Entry(_set_context, meanwhile=(0.15, 2)),
    Entry(states.release_snapshot, needs=_anyone, meanwhile=(0.5, 1)),
    Entry(incidents.interrupt, needs=_anyone, meanwhile=(0.12, 1)),
    Entry(incidents.inspect, needs=_anyone, meanwhile=(0.08, 1)),
    # Schema changes.
    Entry(schema.alter_table, "OWN", plain=(4, 4), meanwhile=(0.06, 1)),
    Entry(schema.define, "OWN", plain=(2, 2)),
    Entry(schema.attach, "OWN", plain=(2, 2)),
    Entry(schema.empty, "OWN", plain=(1, 1)),
    Entry(schema.disarm, "OWN", _is_guarded, plain=(1, 6)),
    Entry(schema.add_trigger, "TRIGGER", _leaves_code, plain=(1, 3)),
    Entry(schema.redefine, needs=lambda own: own.owned_functions, plain=(1, 1)),
    Entry(schema.rewrite, "OWN", meanwhile=(0.1, 1), session=""),
    Entry(states.migrate, "OWN", meanwhile=(0.08, 1)),
    Entry(states.build_index, "OWN", meanwhile=(0.18, 2)),
    Entry(layouts.repartition, "OWN", meanwhile=(0.3, 1)),
    Entry(rare_objects.rare_object, plain=(1, 1)),
)
_FLIPS = 6  # the weight among contexts of a setting that the subject reads


@functools.lru_cache(maxsize=64)
def specials(world: World, roles: tuple[str, ...]) -> tuple[Entry, ...]:
    """What a plain script may do besides writing, each as often as its weight."""
    entries = (*TABLE, *(Entry(action, plain=(weight, weight)) for action, weight in world.actions.items()))
    column = 0 if world.mix == IN_STORAGE else 1
    return weighted({e: e.plain[column] for e in entries if any(e.suits(world, role) for role in roles)})


@functools.lru_cache(maxsize=64)
def contexts(world: World, role: str) -> tuple[Action, ...]:
    """The special actions that leave something in force for later writes."""
    lasting: list[Action] = [entry.run for entry in specials(world, (role,)) if entry.lasts]
    if world.privileges[role].settings:
        lasting += [context.flip] * _FLIPS
    return tuple(lasting)
