"""Scripts that keep to a few deep parts: nested code, layouts, dependencies, incidents and pauses.

Each part is one step. What they add up to is left to chance, which is helped only by drawing few of them
for a script, so that those meet.
"""

from kndb_fuzz.generator import context, dependencies, layouts, nesting, rare_objects, schema, scripts
from kndb_fuzz.generator.case import Case, Client, weighted
from kndb_fuzz.generator.world import Action
from kndb_harness.sql.incidents import RESTORES, Incident

_LENGTHS = (6, 10, 16)  # in parts
_WRITE_SHARE = 0.3
_REDEFINED_RATE = 0.2  # after each part, if there is something to redefine
_ARMED_RATE = 0.25
_SETTINGS = (0, 0, 0, 3)  # how many a script begins by changing
_INSPECTED_RATE = 0.4
_AFTERMATH_RATE = 0.03
#: Each takes as long as several whole scripts.
_UPHEAVALS = weighted(
    {Incident.CRASH: 5, Incident.RESTART: 1} | dict.fromkeys(sorted(RESTORES), 1) | {Incident.RESTORE: 4}
)
_INCIDENTS = weighted(
    {
        Incident.DISCONNECT: 24,
        Incident.TERMINATE: 8,
        Incident.CANCEL: 8,
        Incident.CHECKPOINT: 1,
        Incident.CRASH: 1,
    }
)


def incident(case: Case, actor: Client) -> None:
    case.emit(actor, case.pick(_INCIDENTS).sql)


def aftermath(case: Case, actor: Client, write: Action) -> None:
    """What the script has left is put to a slow test, and then used."""
    # Rules that have changed since the rows were written are the likeliest to keep a dump out.
    if case.chance(_AFTERMATH_RATE * (1 + 2 * any(step.role in case.world.helpers for step in case.steps))):
        case.emit(actor, case.pick(_UPHEAVALS).sql)
        for _ in range(4):
            write(case, actor)
        case.emit(actor, Incident.INSPECT.sql)


def _paused(case: Case, actor: Client) -> None:
    def meanwhile(case: Case, other: Client) -> None:
        if case.chance(0.15):
            return incident(case, actor)
        case.pick((scripts.seed, scripts.write, schema.maintain, *case.bodies))(case, other)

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
    *(
        dependencies.collate,
        dependencies.enrol,
        dependencies.enrol,
        dependencies.move,
        dependencies.tie_index,
    ),
    *(dependencies.drop, nesting.interrupt_self, incident),
)
_GENERAL = (
    *(schema.alter_several, schema.rewrite, scripts.as_a_dump, rare_objects.rare_object),
    schema.alter_table,
    schema.define,
    schema.attach,
    schema.maintain,
    scripts.transaction,
    _paused,
    incident,
)


def _parts(case: Case, *, partitioned: bool) -> tuple[Action, ...]:
    """Most of one family, a little of the others, and usually some way to nest them."""
    families = (_LIFETIMES, _GENERAL, _GENERAL, _CONVERSIONS, *[_PARTITIONS] * 3 * partitioned)
    parts = [part for part in case.pick(families) if case.chance(0.75)]
    parts += (case.pick(case.pick(families)) for _ in range(1 + case.below(2)))
    return (*parts, *(case.pick(_NESTING) for _ in range(case.pick((0, 1, 2, 2)))))


def delve(case: Case) -> None:
    """The owner's script, among honest writes. Without an owner, a role works on tables of its own."""
    makers = [role for role in case.roles if not case.world.privileges[role].trusted]
    owners = [role for role in makers if case.table.may(role, "OWN")]
    actor = Client((owners or makers or case.roles)[0])
    case.role = actor.role
    partitioned = bool(owners) and case.world.remakes_tables and case.chance(0.55)
    parts = _parts(case, partitioned=partitioned) if makers else (incident, scripts.transaction)
    # Half of the time, code does little but write to the table that it interrupts.
    case.bodies = (*parts, scripts.write, *[scripts.seed] * case.pick((1, 3 * len(parts))))
    if partitioned:
        (layouts.lay_out_whole if case.chance(0.4) else layouts.lay_out)(case, actor)
    for _ in range(case.pick((1, 1, 3, 0))):
        scripts.seed(case, actor)
    for _ in range(case.pick(_SETTINGS)):
        context.tune(case, actor)
    for _ in range(case.pick(_LENGTHS)):
        if case.chance(_WRITE_SHARE):
            case.pick((scripts.seed, scripts.seed, scripts.write))(case, actor)
        else:
            case.pick(parts)(case, actor)
        if case.chance(_REDEFINED_RATE):
            layouts.redefine_constant(case, actor)
        if case.chance(_ARMED_RATE):
            nesting.arm(case, actor)
    scripts.seed(case, actor)
    if case.chance(_INSPECTED_RATE):
        case.emit(actor, Incident.INSPECT.sql)
    aftermath(case, actor, scripts.seed)
