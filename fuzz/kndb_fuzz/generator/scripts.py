"""Whole scripts. A plain one has a few special actions among many writes to a few rows."""

from collections.abc import Callable, Sequence

from hypothesis import strategies as st

from kndb_fuzz.generator import actions, context, incidents, layouts, nested_ddl, traffic
from kndb_fuzz.generator.case import Case, Client, weighted
from kndb_fuzz.generator.odds import EVENLY, RARELY, SELDOM, SOMETIMES
from kndb_fuzz.generator.weights import specials
from kndb_fuzz.generator.world import World
from kndb_harness.sql.incidents import Incident
from kndb_harness.sql.script import Script

_DEEP_PLANS = weighted(
    {traffic.traffic: 30, nested_ddl.script: 14, traffic.small_race: 2, traffic.followed: 1}
)
#: An inspection takes about as long as a script, and each of the others as long as twenty.
_INCIDENTS = {Incident.INSPECT: 60, Incident.STANDBY: 2} | incidents.UPHEAVALS
_BEFORE_INCIDENT, _AFTER_INCIDENT = 16, 4  # steps
_EXAMPLES_RECITED = 8


def _special(case: Case, actor: Client) -> None:
    entry = case.favourite("special", specials(case.world, case.roles), 3)
    if entry.action in (actions.race, actions.transaction) and case.chance(EVENLY):
        case.anchored = case.table.apart(case)
    entry.run(case, actor)
    case.anchored = None


def any_action(case: Case) -> None:
    actor = actions.take_turn(case)
    if case.chance(SELDOM):
        _special(case, actor)
    elif case.objects["later", actor.role] and case.chance(SELDOM):
        context.again(case, actor)
    else:
        (actions.seed if case.chance(SELDOM) else actions.write)(case, actor)


def fill(case: Case, steps: int) -> None:
    # Bounded, as a role with few rights may be allowed nothing that is drawn for it.
    for _ in range(4 * steps):
        if len(case.steps) >= steps:
            return
        any_action(case)


def _plain(case: Case, steps: int | None) -> None:
    mix = case.world.mix
    if case.world.access_methods and case.chance(RARELY):
        actions.by_owner(case, Client(case.role), layouts.lay_out_whole)
    if case.chance(SOMETIMES):
        # The examples as they stand may build the state that the rules are about.
        for role in case.roles:
            for example in case.world.privileges[role].examples[:_EXAMPLES_RECITED]:
                case.resend(example)
    actor = actions.take_turn(case)
    # Some things can be done only to an empty table, or before a session has cached its plans.
    if case.chance(mix.opening):
        _special(case, actor)
    actions.seed(case, actor)
    if case.chance(SOMETIMES):
        context.flip(case, actor)
    fill(case, steps or max(case.pick(mix.lengths), min(len(case.steps) + 6, 2 * max(mix.lengths))))


def _with_incident(case: Case) -> None:
    """A plain script in which the server meets with an incident, and which ends with an inspection."""
    actor, incident = actions.take_turn(case), incidents.choose(case, _INCIDENTS)
    if incident == Incident.STANDBY:  # it has work to do only from here on
        incidents.happen(case, actor, incident)
    actions.seed(case, actor)
    fill(case, _BEFORE_INCIDENT)
    if incident in incidents.UPHEAVALS:
        incidents.happen(case, actor, incident)
        fill(case, len(case.steps) + _AFTER_INCIDENT)
    incidents.inspect(case, actor)


def scripts(world: World, *, roles: Sequence[str], steps: int | None = None) -> st.SearchStrategy[Script]:
    """Scripts in which only `roles` attack. With `steps`, all are plain ones of at least that length."""

    def compose(case: Case) -> None:
        if not steps and case.chance(world.incident_rate):
            _with_incident(case)
        elif not steps and case.chance(world.mix.deep):
            case.pick(_DEEP_PLANS)(case)
        else:
            _plain(case, steps)

    return built(compose, world, roles)


def built(compose: Callable[[Case], None], world: World, roles: Sequence[str]) -> st.SearchStrategy[Script]:
    if not roles or not set(roles) <= world.privileges.keys():
        raise ValueError(f"roles={roles!r} must be one or more of {tuple(world.privileges)}")
    return _built(compose, world, roles)


@st.composite
def _built(draw: st.DrawFn, compose: Callable[[Case], None], world: World, roles: Sequence[str]) -> Script:
    case = Case(draw, world, roles)
    compose(case)
    return tuple(case.steps)
