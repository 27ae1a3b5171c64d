"""Scripts that keep to a few deep parts: nested code, layouts, dependencies, incidents and pauses.

Each part is one step. What they add up to is left to chance, which is helped only by drawing few of them
for a script, so that those meet.
"""

from kndb_fuzz.generator import (
    actions,
    context,
    dependencies,
    incidents,
    layouts,
    nesting,
    rare_objects,
    schema,
)
from kndb_fuzz.generator.case import Case, Client
from kndb_fuzz.generator.odds import EVENLY, MOSTLY, OFTEN, SELDOM, SOMETIMES
from kndb_fuzz.generator.world import Action

_LENGTHS = (6, 10, 16)  # in parts
_SETTINGS = (0, 0, 0, 3)  # how many a script begins by changing


def _paused(case: Case, actor: Client) -> None:
    def meanwhile(case: Case, other: Client) -> None:
        if case.chance(SELDOM):
            return incidents.interrupt(case, actor)
        case.pick((actions.seed, actions.write, schema.maintain, *case.bodies))(case, other)

    if not case.depth:
        nesting.paused(case, actor, meanwhile)


_NESTING = (nesting.at_site, nesting.at_site, nesting.in_insert, nesting.in_fill, nesting.in_block)
_PARTITIONS = (
    *(layouts.add_partition, layouts.attach_partition, layouts.remove_partition),
    *(layouts.write_directly, layouts.constrain, layouts.add_partition),
    *(layouts.empty_partition, layouts.convert, schema.alter_several),
)
_CONVERSIONS = (
    *(layouts.look_alike, layouts.look_alike, layouts.convert, layouts.convert, layouts.inherit),
    *(layouts.write_directly, layouts.take_name, layouts.attach_partition, schema.empty),
)
_LIFETIMES = (
    *(dependencies.collate, dependencies.enrol, dependencies.enrol, dependencies.move),
    *(dependencies.tie_index, dependencies.drop, nesting.interrupt_self, incidents.interrupt),
)
_GENERAL = (
    *(
        schema.alter_several,
        schema.rewrite,
        schema.alter_table,
        schema.define,
        schema.attach,
        schema.maintain,
    ),
    *(actions.as_a_dump, actions.transaction, rare_objects.rare_object, _paused, incidents.interrupt),
)


def _parts(case: Case, *, partitioned: bool) -> tuple[Action, ...]:
    """Most of one family, a little of the others, and usually some way to nest them."""
    families: list[tuple[Action, ...]] = [_LIFETIMES, _GENERAL, _GENERAL, _CONVERSIONS]
    if partitioned:
        families += [_PARTITIONS] * 3
    parts = [part for part in case.pick(families) if case.chance(MOSTLY)]
    parts += (case.pick(case.pick(families)) for _ in range(1 + case.below(2)))
    return (*parts, *(case.pick(_NESTING) for _ in range(case.pick((0, 1, 2, 2)))))


def script(case: Case) -> None:
    """The owner's script, among honest writes. Without an owner, a role works on tables of its own."""
    actions.take_turn(case)
    privileges = case.world.privileges
    makers = [role for role in case.roles if privileges[role].can_create and not privileges[role].trusted]
    maker = case.owner() or next(iter(makers), None)
    actor = Client(maker or case.role)
    case.role = actor.role
    partitioned = bool(case.owner()) and case.can_remake() and case.chance(EVENLY)
    parts = _parts(case, partitioned=partitioned) if maker else (incidents.interrupt, actions.transaction)
    # Half of the time, code does little but write to the table that it interrupts.
    case.bodies = (*parts, actions.write, *[actions.seed] * case.pick((1, 3 * len(parts))))
    if partitioned:
        (layouts.lay_out_whole if case.chance(OFTEN) else layouts.lay_out)(case, actor)
    _run(case, actor, parts)
    if case.chance(OFTEN):
        incidents.inspect(case, actor)
    incidents.aftermath(case, actor, actions.seed)


def _run(case: Case, actor: Client, parts: tuple[Action, ...]) -> None:
    for _ in range(case.pick((1, 1, 3, 0))):
        actions.seed(case, actor)
    for _ in range(case.pick(_SETTINGS)):
        context.tune(case, actor)
    for _ in range(case.pick(_LENGTHS)):
        with case.about(case.table):  # a transaction may turn to another
            options = (actions.seed, actions.seed, actions.write) if case.chance(SOMETIMES) else parts
            case.pick(options)(case, actor)
        if case.chance(SOMETIMES):
            layouts.redefine_constant(case, actor)
        if case.chance(SOMETIMES):
            nesting.arm(case, actor)
    actions.seed(case, actor)
