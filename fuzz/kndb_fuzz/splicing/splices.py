"""Scripts in which a passage runs among generated writes."""

import contextlib
from collections.abc import Sequence
from typing import Any

from hypothesis import strategies as st
from pglast import ast, enums

from kndb_fuzz.generator import actions, layouts, scripts
from kndb_fuzz.generator.case import Case, Client
from kndb_fuzz.generator.odds import NEARLY_ALWAYS, SOMETIMES
from kndb_fuzz.generator.trees import printed
from kndb_fuzz.generator.world import World
from kndb_fuzz.splicing.passages import Passage, Passages
from kndb_fuzz.splicing.retargeting import Retargeting
from kndb_harness.sql.quoting import identifier
from kndb_harness.sql.script import Script, Step

#: Shorter than any wait after which the runner calls a statement hung.
TIME_LIMIT = "SET statement_timeout = '2s'"
_KEYS = (enums.ConstrType.CONSTR_PRIMARY, enums.ConstrType.CONSTR_UNIQUE)


def with_splices(
    others: st.SearchStrategy[Script], world: World, passages: Passages, *, roles: Sequence[str]
) -> st.SearchStrategy[Script]:
    """Half of the scripts are spliced, if there is anything to splice and a role that may send it."""
    if not (passages.packed and _senders(world, roles)):
        return others
    return st.one_of(others, splices(world, passages.unpacked(), roles=roles))


def is_spliced(script: Script) -> bool:
    return bool(script) and script[0].sql == TIME_LIMIT


def _senders(world: World, roles: Sequence[str]) -> list[str]:
    privileges = world.privileges
    return [role for role in roles if not (privileges[role].trusted or privileges[role].only_calls)]


def splices(world: World, passages: Sequence[Passage], *, roles: Sequence[str]) -> st.SearchStrategy[Script]:
    senders = _senders(world, roles)

    def compose(case: Case) -> None:
        actions.aim(case, actor := Client(case.pick(senders)))
        owners = [role for role in senders if case.table.may(role, "OWN")]
        if owners and case.chance(NEARLY_ALWAYS):  # most passages change their table's definition
            actor = Client(owners[0])
        case.role = actor.role
        actions.prepare(case, actor)
        # In digits, as Hypothesis favours the small numbers of a wide range.
        at = sum(case.below(16) << shift for shift in range(0, 24, 4))
        _splice(case, actor, passages[at % len(passages)])
        # Any session may come to run the passage's code, through a trigger or a default.
        connections = dict.fromkeys(step.connection for step in case.steps)
        case.steps[:0] = filter(world.allows, (Step(*connection, TIME_LIMIT) for connection in connections))

    return scripts.built(compose, world, roles)


def _splice(case: Case, actor: Client, passage: Passage) -> None:
    turned = Retargeting(case, actor, passage)
    if passage.definition and case.table.may(actor.role, "OWN"):
        with contextlib.suppress(NotImplementedError):
            _imitate(case, actor, turned.definition(), " ".join(passage.statements).upper())
    for _ in range(2):
        actions.seed(case, actor)
    in_transaction = False
    for statement in turned.statements():
        case.emit(actor, statement)
        if statement.sql.startswith(("BEGIN", "START", "COMMIT", "ROLLBACK")):
            in_transaction = statement.sql.startswith(("BEGIN", "START", "ROLLBACK TO"))
        if not in_transaction and case.chance(SOMETIMES):
            case.pick((actions.seed, actions.write))(case, actor)
    if in_transaction:
        case.emit(actor, "COMMIT")
    for action in (actions.seed, actions.write, actions.write):
        action(case, actor)


def _imitate(case: Case, actor: Client, definition: Any, text: str) -> None:
    """Gives the table what the passage's own had, where the passage would get nowhere without it."""
    table = case.table
    if definition.partspec and case.can_remake():
        layout = f"PARTITION BY {printed(definition.partspec)} {case.world.using}"
        layouts.remake(case, actor, table.definition(), layout)
    if "ON CONFLICT" in text or "REFERENCES" in text:
        for part in definition.tableElts:
            for rule in (part.constraints or ()) if isinstance(part, ast.ColumnDef) else (part,):
                if isinstance(rule, ast.Constraint) and rule.contype in _KEYS:
                    names = [key.sval for key in rule.keys] if rule.keys else [getattr(part, "colname", "")]
                    if all(names):
                        columns = ", ".join(map(identifier, names))
                        case.emit(actor, f"ALTER TABLE {table.name} ADD UNIQUE ({columns})")
